"""Silent spells: gaps between messages that are very unlikely, and cost queries their fresh data.

A node may plan to sleep for a day, so the length of a gap says nothing. What counts is how long the
last query in it had waited.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from qaoi_field.ages import MAX_SLOTS, Updates, moment, query_times
from qaoi_field.plans import Plan, Promise
from qaoi_field.traffic import Received, Traffic
from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.base.units import MONTH_DAYS

FALSE_ALARMS_A_MONTH = 0.01
_MOST_CHANCE = 1e-3
# Without a plan, a gap is held against the median one, and against the long ones that recur.
_MEDIAN_GAPS, _RECURRING_GAPS, _LEAST_RECURRENCES = 4, 2.5, 4
_FEW_GAPS = 10
_DAY_S = 86400
_CAUSES = {
    "sensor_failed": "the sensor failed",
    "state_lost": "the node lost its state",
    "time_lost": "the node lost the time, as in a power cut",
    "tables_damaged": "a table was damaged",
    "plan_doubted": "attempts kept failing where the plan promised a satellite",
}


@dataclass(frozen=True)
class Silence:
    start: datetime
    end: datetime
    is_ongoing: bool
    """Whether it lasts to the end of what is known."""
    cause: str | None
    """What the messages in it and after it tell."""

    @property
    def seconds(self) -> float:
        return (self.end - self.start).total_seconds()

    def summary(self) -> dict[str, Any]:
        known = {"ongoing": self.is_ongoing, "cause": self.cause}
        times = {"from": iso_utc(self.start), "to": iso_utc(self.end), "seconds": self.seconds}
        return times | {key: value for key, value in known.items() if value}


def find_silences(
    traffic: Traffic,
    updates: Updates,
    plan: Plan,
    promise: Promise,
    end: datetime,
    runs_plan: bool = True,
) -> list[Silence]:
    """Longest first. The last gap runs to `end`."""
    if not len(arrived_s := updates.arrived_s):
        return []
    scenario, slot_s = plan.scenario, float(plan.scenario.timeline.slot_s)
    last_s = min(end.timestamp(), arrived_s[-1] + MAX_SLOTS // 10 * slot_s)
    queries_s, _ = query_times(scenario, arrived_s[0], last_s)
    gaps = np.searchsorted(arrived_s, queries_s) - 1
    ends_s = np.append(arrived_s[1:], end.timestamp())
    waited_s = queries_s - arrived_s[gaps]
    slots = np.rint((queries_s - scenario.timeline.start.timestamp()) / slot_s).astype(np.int64)
    by_plan = waited_s > _longest_wait(plan, promise, slots) * slot_s
    by_habit = _is_unusual(arrived_s, (ends_s - arrived_s)[gaps], waited_s)
    if len(arrived_s) <= _FEW_GAPS:
        by_habit &= by_plan
    is_planned = plan.policy.model.covers(slots - 1) & bool(traffic.ours and runs_plan)
    is_late = np.where(is_planned, by_plan, by_habit)
    timed = [each for each in traffic.received if each.time]
    times_s = [each.time.timestamp() for each in timed if each.time]
    silences = []
    for gap in np.unique(gaps[is_late]):
        first, last = (bisect_right(times_s, each) for each in (arrived_s[gap], ends_s[gap]))
        is_ongoing = bool(gap == len(arrived_s) - 1)
        cause = _cause(timed[first - 1], timed[first:last], is_ongoing) if first else None
        silences.append(Silence(moment(arrived_s[gap]), moment(ends_s[gap]), is_ongoing, cause))
    return sorted(silences, key=lambda each: -each.seconds)


def _longest_wait(plan: Plan, promise: Promise, slots: Ints) -> Floats:
    """For a query in each of these, the slots that it is very unlikely to have waited."""
    policy, ages = plan.policy, promise.ages
    metrics, slots_a_month = policy.metrics, MONTH_DAYS * plan.scenario.timeline.slots_per_day
    # Queries in one gap fail together.
    chances = slots_a_month * min(metrics.query_rate or 1, metrics.delivery_rate)
    rare = min(FALSE_ALARMS_A_MONTH / max(chances, 1), _MOST_CHANCE)
    wait = np.full(len(slots), float(np.argmax(ages.ccdf <= rare)))
    if policy.model.max_age and ages.pmf[-1] > rare:
        # The prediction stops counting there. Each such stretch is taken to be as likely.
        wait *= 1 + math.log(rare) / math.log(min(ages.pmf[-1], 0.99))
    elif metrics.expected_age is not None:
        # A lean season must not excuse a rich one. This is Markov's inequality.
        expected = metrics.expected_age.take(slots, mode="clip")
        wait = np.where(expected > 0, np.minimum(wait, expected / rare), wait)
    # Data that is some minutes older than promised was not lost to a silence.
    return wait.clip(min=1 / max(metrics.delivery_rate, 1e-9))


def _is_unusual(arrived_s: Floats, gaps_s: Floats, waited_s: Floats) -> Flags:
    """By query. Another firmware may rest every night: gaps that keep coming are its habit."""
    if len(arrived_s) < 3:
        return np.ones(len(gaps_s), bool)
    longest_s = np.sort(np.diff(arrived_s))[::-1]
    rank = max(int(np.ptp(arrived_s) / (2 * _DAY_S)), _LEAST_RECURRENCES)
    median_s, recurring_s = np.median(longest_s), longest_s[min(rank - 1, len(longest_s) // 2)]
    is_long: Flags = gaps_s > max(_MEDIAN_GAPS * median_s, _RECURRING_GAPS * recurring_s)
    return is_long & (waited_s > median_s)


def _cause(before: Received, after: list[Received], is_ongoing: bool) -> str | None:
    messages = [each.message for each in after if each.message]
    flags = {flag for each in messages for flag in each.flags}
    causes = [f"{text} ({flag})" for flag, text in _CAUSES.items() if flag in flags]
    failed = sum(each.kind == "failed" for each in after)
    if before.message and messages and "state_lost" not in flags:
        failed = (messages[-1].sequence - before.message.sequence - len(messages)) % 2**16
        if not (causes or failed or is_ongoing):
            causes.append("the node made no attempt")
    if 0 < failed < 2**15:
        causes.append(f"{failed:,} attempt{'s' * (failed != 1)} failed")
    return "; ".join(causes) or None
