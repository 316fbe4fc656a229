"""Which slots a test plays, divided into runs."""

import math
from datetime import UTC, datetime

from qaoi_hil.context import Context
from qaoi_hil.hardware.radios import PLAYED
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.radios import RADIOS
from qaoi_offline.solver.model import Model

MAX_SLOTS = 5_000_000
MAX_RUNS = 10_000

# A plan without dates is played at a present-day time, as it would be deployed.
_PRESENT = datetime(2026, 7, 1, tzinfo=UTC)
# A default test lasts seconds. What takes time is sends, wake-ups, and a watchdog's short naps.
_DEFAULT_SLOTS = 200_000
_DEFAULT_WAKE_UPS = 50_000
_DEFAULT_NAPS = 200_000
_LONGEST_NAP_S = 1_800
_DEFAULT_RUNS = 20
_LONGEST_STRETCH_SLOTS = 50_000


def stretches(context: Context, slots: int | None) -> list[tuple[int, int]]:
    """Each run's first slot and length. The last run of a calendar goes on past its end."""
    if slots is not None and not 1 <= slots <= MAX_SLOTS:
        raise InputError(f"--slots {slots}: test from 1 to {MAX_SLOTS:,} slots")
    scenario, total = context.policy.scenario, slots or _affordable_slots(context)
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


def room_slots(context: Context, first_slot: int) -> int:
    """From that slot to the last date that the node can tell."""
    last = RADIOS[context.node.radio].time_span[1]
    return context.policy.model.timeline.slots_until(last) // 1 - first_slot


def _sampled(timeline: Timeline, total: int) -> list[tuple[int, int]]:
    """The whole of a short calendar, or the start, middle and end of a long one; then a day on."""
    horizon = timeline.slots
    runs = [(0, horizon)] * min(max(total // horizon, 1), _DEFAULT_RUNS)
    if horizon > 3 * total or horizon > _DEFAULT_SLOTS:
        length = min(total, _LONGEST_STRETCH_SLOTS)
        runs = [((horizon - length) * half // 2, length) for half in range(3)]
    beyond = min(max(round(timeline.slots_per_day), 100), total)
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


def _affordable_slots(context: Context) -> int:
    node, manifest, policy = context.node, context.bundle.manifest, context.policy
    watchdog_s = context.traits.longest_watchdog_ms / 1000
    nap_s = min(watchdog_s / 2, _LONGEST_NAP_S) if node.watchdog else _LONGEST_NAP_S
    by_naps = _DEFAULT_NAPS * nap_s / manifest.slot_s
    by_sends = PLAYED[node.radio].default_sends / max(manifest.predicted.tx_rate, 1e-9)
    by_samples = PLAYED["custom"].default_sends * (node.sample_every or math.inf)
    by_wake_ups = _DEFAULT_WAKE_UPS * policy.rules.positions / max(policy.rules.can_send.sum(), 1)
    if policy.layout.size > policy.layout.period:
        by_wake_ups = _DEFAULT_WAKE_UPS  # A node that must listen may wake in every slot.
    slots = min(_DEFAULT_SLOTS, by_naps, by_sends, by_samples, by_wake_ups)
    # Rounded, since people will read it.
    return max(int(float(f"{slots:.1g}")), 1)
