"""Which slots a test plays, divided into runs."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

from qaoi_codegen.bundle import Bundle
from qaoi_field.downlink.update import Update, refuse_unless_possible
from qaoi_hil.context import Context
from qaoi_hil.hardware.radios import PLAYED
from qaoi_node.update_format import DATA_BYTES
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.radios import RADIOS
from qaoi_offline.site.scenario.schema import UNIX_EPOCH
from qaoi_offline.solver.model import Model

MAX_SLOTS = 5_000_000
MAX_RUNS = 10_000

# A plan without dates is played at a present-day time, as it would be deployed.
_PRESENT = datetime(2026, 7, 1, tzinfo=UTC)
_DEFAULT_SLOTS = 200_000
_LONGEST_NAP_S = 1_800
_DEFAULT_RUNS = 20
_LONGEST_STRETCH_SLOTS = 50_000
_SHARE_BEFORE_DRILLS = 0.25
_CALLS_A_WAKE_UP, _CALLS_A_SAMPLE, _CALLS_A_BOOT, _CALLS_FOR_A_DS3231 = 2, 3, 7, 8
_NAPS_A_CALL = 20
_SPARE_SESSIONS, _UPDATE_MARGIN, _UPDATE_MARGIN_WITH_FAULTS = 8, 1.5, 4
_FEWEST_SENDS = 10
_SENDS_A_DRILL = 5, 12
_DRILLS_WORTH = 60  # A default test takes as long as about this many short drills.


@dataclass(frozen=True)
class Pace:
    """What a board's calls and boots are taken to cost, and the time for a default test.

    None is measured as the test runs, so that a seed gives the same test on any day.
    """

    call_s: float
    boot_s: float
    most_s: float


VIRTUAL, SERIAL = Pace(0.001, 0.02, 40), Pace(0.04, 0.3, 270)


def stretches(context: Context, slots: int | None, pace: Pace) -> list[tuple[int, int]]:
    """Each run's first slot and length. The last run of a calendar goes on past its end."""
    if slots is not None and not 1 <= slots <= MAX_SLOTS:
        raise InputError(f"--slots {slots}: test from 1 to {MAX_SLOTS:,} slots")
    scenario, total = context.policy.scenario, slots or _affordable_slots(context, pace)
    if not scenario.is_calendar:
        runs = [(_first_slot_of_the_present(context.policy.model), total)]
    elif slots is None:
        runs = _sampled(scenario.timeline, total)
    else:
        runs = _repeated(scenario.timeline.slots, slots)
    first, length = runs[-1]
    if length > (room := room_slots(context, first)) and slots is not None:
        raise InputError(
            f"--slots {slots}: that passes the last date that this node can tell; "
            f"give at most {room}"
        )
    return [*runs[:-1], (first, max(min(length, room), 1))]


def stretch_for_update(
    context: Context, new: Bundle, slots: int | None, has_faults: bool
) -> tuple[int, int]:
    """One run, by default for as long as the update and its trial should take."""
    old, timeline = context.bundle, context.policy.model.timeline
    is_dated = context.policy.scenario.is_calendar
    first = 0 if is_dated else _first_slot_of_the_present(context.policy.model)
    refuse_unless_possible(old, new, timeline.time_of(first) if is_dated else UNIX_EPOCH)
    update = Update(old, new, round(timeline.time_of(first).timestamp()))
    sessions = len(update.data) / DATA_BYTES + _SPARE_SESSIONS
    sending = sessions / max(context.policy.metrics.delivery_rate, 1e-9) + timeline.slots_per_day
    sending = math.ceil(sending * (_UPDATE_MARGIN_WITH_FAULTS if has_faults else _UPDATE_MARGIN))
    start = math.ceil(timeline.slots_until(new.valid_from)) if new.valid_from else first
    if not is_dated and new.valid_from:
        first = (start - sending) // context.policy.model.period * context.policy.model.period
    elif slots is None:
        first = max(start - sending, first)
    if slots is None:
        slots = max(start - first, sending) + math.ceil(2 * update.trial_s / timeline.slot_s)
    if not 1 <= slots <= (most := min(MAX_SLOTS, room_slots(context, first))):
        raise InputError(f"--slots {slots}: test this update in 1 to {most:,} slots")
    return first, slots


def room_slots(context: Context, first_slot: int) -> int:
    """From that slot to the last date that the node can tell."""
    last = RADIOS[context.node.radio].time_span[1]
    return context.policy.model.timeline.slots_until(last) // 1 - first_slot


def _sampled(timeline: Timeline, total: int) -> list[tuple[int, int]]:
    """The whole of a short calendar, or the start, middle and end of a long one; then a day on."""
    horizon = timeline.slots
    runs = [(0, horizon)] * min(total // horizon, _DEFAULT_RUNS)
    if not runs:
        length = min(math.ceil(total / 3), _LONGEST_STRETCH_SLOTS)
        runs = [((horizon - length) * half // 2, length) for half in range(3)]
    beyond = min(max(round(timeline.slots_per_day), 100), math.ceil(total / 3))
    return [*runs[:-1], (runs[-1][0], runs[-1][1] + beyond)]


def _repeated(horizon: int, slots: int) -> list[tuple[int, int]]:
    """A calendar from its start, as often as it fits. The last run takes what is left over."""
    if slots // horizon > MAX_RUNS:
        raise InputError(
            f"--slots {slots}: that repeats the plan over {MAX_RUNS:,} times; "
            f"give at most {MAX_RUNS * horizon}"
        )
    earlier = max(slots // horizon - 1, 0)
    return [(0, horizon)] * earlier + [(0, slots - earlier * horizon)]


def _first_slot_of_the_present(model: Model) -> int:
    """The first in which every phase is 0."""
    behind_s = max((_PRESENT - model.timeline.start).total_seconds(), 0)
    return math.ceil(behind_s / model.timeline.slot_s / model.period) * model.period


def seconds_a_slot(context: Context, pace: Pace) -> float:
    """Roughly how long a slot takes to play."""
    node, manifest, policy = context.node, context.bundle.manifest, context.policy
    traits, tx_rate = context.traits, manifest.predicted.tx_rate
    sample_rate = 1 / (node.sample_every or math.inf)
    wake_rate = tx_rate + sample_rate
    if policy.layout.size > policy.layout.period or not policy.model.energy.steady:
        wake_rate += sum(context.can_send) / len(context.can_send)  # It must wake and look.
    wake_calls = _CALLS_A_WAKE_UP + _CALLS_FOR_A_DS3231 * bool(node.rtc)
    boot_rate = 0.0
    if node.sleep == "deep" and traits.can_sleep_deeply(node.watchdog):
        boot_rate = min(wake_rate, manifest.slot_s / 600) * (1 + 1.5 * bool(node.rtc))
    nap_s = min(traits.longest_watchdog_ms / 2000, _LONGEST_NAP_S) if node.watchdog else math.inf
    calls = (
        tx_rate * PLAYED[node.radio].calls_a_send
        + sample_rate * _CALLS_A_SAMPLE
        + min(wake_rate, 1) * wake_calls
        + boot_rate * _CALLS_A_BOOT
        + manifest.slot_s / nap_s / _NAPS_A_CALL
        + 1e-3
    )
    return calls * pace.call_s + boot_rate * pace.boot_s


def sends_a_drill(context: Context, pace: Pace) -> int:
    """As many as leave time for every drill, within limits."""
    send_s = seconds_a_slot(context, pace) / max(context.bundle.manifest.predicted.tx_rate, 1e-9)
    fewest, most = _SENDS_A_DRILL
    return min(max(int(pace.most_s / _DRILLS_WORTH / send_s), fewest), most)


def _affordable_slots(context: Context, pace: Pace) -> int:
    affordable = pace.most_s / seconds_a_slot(context, pace)
    needed = _FEWEST_SENDS / max(context.bundle.manifest.predicted.tx_rate, 1e-9)
    slots = min(max(_SHARE_BEFORE_DRILLS * affordable, needed), affordable / 2, _DEFAULT_SLOTS)
    # Rounded, since people will read it.
    return max(int(float(f"{slots:.1e}")), 1)
