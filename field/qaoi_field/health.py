"""Whether a node needs attention: from its silences, its flags, and holes in its series."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from qaoi_field.history import History
from qaoi_field.plans import Plan
from qaoi_field.series import series
from qaoi_field.silences import Silence
from qaoi_field.traffic import Traffic
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.base.units import format_seconds

RECENT = timedelta(days=7)
"""Trouble that ended longer ago than this needs no attention."""
_RECURRING_FLAGS = 0.25
_TOLERATED_LOSS = 0.02
_CLOCK_ERROR = timedelta(minutes=10)
_FLAG_TROUBLES = {
    "sensor_failed": ("its sensor fails", "Check the sensor, and that qaoi_sensor.py is flashed."),
    "tables_damaged": ("a table is damaged", "Flash the bundle again."),
    "state_lost": ("it loses its saved state", "Check its power and its flash."),
    "time_lost": ("it loses the time", "Check its power, or fit a DS3231."),
    "plan_doubted": (
        "it doubts its plan",
        "Check the antenna and min_elevation, and run `qaoi drift`.",
    ),
    "fallback": ("it is outside its plan's dates", "Build a plan for today, and flash or send it."),
}
_UPDATE_TROUBLES = {
    "went_back": (
        "it went back from an update that delivered nothing",
        "Check the new plan's site and mask, and then run `qaoi update --again`.",
    ),
    "no_room": (
        "it declined an update, for lack of room",
        "Build the update for a shorter horizon, or with a policy.tolerance.",
    ),
    "unfit": (
        "it declined an update that it could not build",
        "`qaoi update --again` sends the plan whole.",
    ),
}


@dataclass(frozen=True)
class Problem:
    kind: str
    """A flag's name, "silent", "silences", "no_delivery", "wrong_clock", "readings_missing",
    or "update_" and the phase in which one failed."""
    since: datetime
    text: str
    """What is wrong and since when, as a clause."""
    advice: str

    def summary(self) -> dict[str, Any]:
        return vars(self) | {"since": iso_utc(self.since)}


@dataclass(frozen=True)
class Health:
    as_of: datetime
    problems: list[Problem]
    """The gravest comes first."""
    readings_missing: int | None
    """Of those on the timer, between the first and the last that arrived."""
    failed_update: Problem | None = None
    """The latest, however long ago it was."""

    @classmethod
    def of(
        cls, history: History, silences: Sequence[Silence], plan: Plan, as_of: datetime
    ) -> "Health":
        """Under the plan that the node runs now, to which the silences belong."""
        latest, failure = history.stretches[-1], _failed_update(history)
        traffic = latest.traffic
        holes = _holes(traffic, None if history.is_of_another_plan(latest) else plan, latest.since)
        problems = [
            *_of_silence(traffic, silences, as_of),
            *_of_flags(traffic),
            *_of_clock(traffic),
            *([failure] if failure and as_of - failure.since < RECENT else ()),
            *_of_past_silences(silences, as_of),
            *(_of_holes(holes) if holes else ()),
        ]
        return cls(as_of, problems, sum(holes.missing.values()) if holes else None, failure)

    def summary(self) -> dict[str, Any]:
        return {
            "healthy": not self.problems,
            "as_of": iso_utc(self.as_of),
            "problems": [each.summary() for each in self.problems],
            "readings_missing": self.readings_missing,
        }


def minute(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}"


def _of_silence(
    traffic: Traffic, silences: Sequence[Silence], as_of: datetime
) -> Iterator[Problem]:
    advice = "Check that the log is up to date, and then the node's power, antenna and credits."
    arrived = [each.has_come_through for each in traffic.received]
    if not any(arrived + [each.delivered for each in traffic.attempts]):
        first = min(traffic.times)
        yield Problem("no_delivery", first, f"no message has come since {minute(first)}", advice)
    starts = [each.start for each in silences if each.is_ongoing]
    heard = [each.time for each in traffic.ours if each.time]
    if heard and (not starts or starts[0] < heard[-1]):
        # It goes on sending, with no reading. The flag tells of that, unless it has stopped too.
        longest = max([timedelta(days=1), *(later - earlier for earlier, later in pairwise(heard))])
        is_mute = starts or all("sensor_failed" in flags for _, flags in _flags(traffic))
        starts = heard[-1:] if is_mute and as_of - heard[-1] > 2 * longest else []
    for start in starts:
        lasted = format_seconds((as_of - start).total_seconds())
        yield Problem("silent", start, f"silent since {minute(start)}, for {lasted}", advice)


def _of_past_silences(silences: Sequence[Silence], as_of: datetime) -> Iterator[Problem]:
    if recent := [each for each in silences if not each.is_ongoing and as_of - each.end < RECENT]:
        since, longest = min(each.start for each in recent), format_seconds(recent[0].seconds)
        text = f"was silent for {longest} from {minute(since)}"
        if len(recent) > 1:
            text = f"{len(recent):,} silent spells since {minute(since)}, of up to {longest}"
        advice = "If silences recur, check the node's power and the antenna's view of the sky."
        yield Problem("silences", since, text, advice)


def _flags(traffic: Traffic) -> list[tuple[datetime, set[str]]]:
    """By message. The fallback is left out where another flag explains it."""
    found = [
        (each.time, {*each.message.flags}) for each in traffic.ours if each.time and each.message
    ]
    explaining = {"time_lost", "tables_damaged", "plan_doubted"}
    return [(time, flags - {"fallback"} if flags & explaining else flags) for time, flags in found]


def _of_flags(traffic: Traffic) -> Iterator[Problem]:
    """Those of the latest message, and those that keep coming back."""
    messages = _flags(traffic)
    recent = [(time, flags) for time, flags in messages if messages[-1][0] - time < RECENT]
    for flag, (trouble, advice) in _FLAG_TROUBLES.items():
        clear = (at for at in range(len(messages), 0, -1) if flag not in messages[at - 1][1])
        run = messages[next(clear, 0) :]
        times = [time for time, flags in recent if flag in flags]
        if run and len(run) >= len(times):
            since = run[0][0]
            yield Problem(flag, since, f"{trouble} ({flag}) since {minute(since)}", advice)
        elif run or (flag != "fallback" and len(times) > max(_RECURRING_FLAGS * len(recent), 1)):
            text = f"{trouble} ({flag} in {len(times)} of {len(recent)} messages)"
            yield Problem(flag, times[0], f"{text} since {minute(times[0])}", advice)


def _failed_update(history: History) -> Problem | None:
    reports = history.reports
    if not reports or (last := reports[-1][1]).phase not in _UPDATE_TROUBLES:
        return None
    since = min(
        at for at, each in reports if (each.phase, each.number) == (last.phase, last.number)
    )
    trouble, advice = _UPDATE_TROUBLES[last.phase]
    return Problem(f"update_{last.phase}", since, f"{trouble}, by {minute(since)}", advice)


def _of_clock(traffic: Traffic) -> Iterator[Problem]:
    """A message may be late on the ground, but it cannot arrive before it is sent."""
    wrong = []
    for each in reversed(traffic.ours):
        if each.message and (arrival := each.delivery.time):
            ahead = each.message.sampled_at - arrival
            if "time_lost" in each.message.flags or (each.has_true_time and ahead < _CLOCK_ERROR):
                break
            wrong.append((arrival, ahead.total_seconds()))
    if wrong:
        (since, _), (_, ahead_s) = wrong[-1], wrong[0]
        error = f"{format_seconds(abs(ahead_s))} {'ahead' if ahead_s > 0 else 'behind'}"
        advice = "Check the log's time zone and order of dates, and then the node's clock."
        yield Problem("wrong_clock", since, f"its clock is {error}, since {minute(since)}", advice)


@dataclass(frozen=True)
class _Holes:
    step: timedelta
    first: datetime
    last: datetime
    missing: dict[datetime, int]
    """By the time of the first reading that each hole lacks."""


def _holes(traffic: Traffic, plan: Plan | None, since: datetime | None) -> _Holes | None:
    """Readings after the last that arrived may still be in the backlog.

    Those before `since` were taken under another plan, perhaps at another step.
    """
    samples = [each for each in series([traffic]) if not since or each.sampled_at >= since]
    times = [each.sampled_at for each in samples if each.source == "timer"]
    steps = Counter(later - earlier for earlier, later in pairwise(times) if later > earlier)
    if not steps:
        return None
    step = steps.most_common(1)[0][0]
    if plan and plan.bundle and (slots := plan.scenario.settings.node.sample_every):
        step = timedelta(seconds=float(slots * plan.scenario.timeline.slot_s))
    # A node that has lost the time cannot date its readings, so they may lie anywhere.
    lost = {each.sampled_at for each in samples if each.time_guessed}
    times = [each for each in times if each not in lost] or times
    guesses = sorted(lost & {each.sampled_at for each in samples if each.source == "timer"})
    missing = {}
    for earlier, later in pairwise(times):
        within = bisect_left(guesses, later) - bisect_right(guesses, earlier)
        if (count := round((later - earlier) / step) - 1 - within) > 0:
            missing[earlier + step] = count
    return _Holes(step, times[0], times[-1], missing)


def _of_holes(holes: _Holes) -> Iterator[Problem]:
    start = max(holes.last - RECENT, holes.first)
    recent = {at: n for at, n in holes.missing.items() if at + n * holes.step > start}
    if not recent:
        return
    since, count = min(recent), sum(recent.values())
    if count > max(_TOLERATED_LOSS * ((holes.last - start) / holes.step), 1):
        due = round((holes.last - since) / holes.step) + 1
        yield Problem(
            "readings_missing",
            since,
            f"{count:,} of {due:,} readings are missing since {minute(since)}",
            "Readings go missing where the log lacks messages, the sensor or the power fails, or "
            "the backlog overflows; `qaoi solve` says whether the messages have room for them.",
        )
