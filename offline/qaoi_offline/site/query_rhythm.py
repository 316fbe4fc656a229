"""When queries come, in a form that holds beyond a calendar's end: a cycle, and clock changes."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.timeline import utc_offsets
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import ScheduleQueries
from qaoi_offline.site.scenario.stationary import PeriodicQueries

_DAY_S = 86_400
_MONDAY_UNIX_S = 4 * _DAY_S
_CLOCK_CHANGES_AFTER_END_S = 3653 * _DAY_S
# A longer cycle is ignored: its table would be large, and all but empty.
_MOST_POSITIONS, _MOST_ROWS = 100_000, 20_000_000


@dataclass(frozen=True)
class Rhythm:
    """A slot's position is its time in a cycle of `period_s`, counted in slots."""

    slot_s: int
    period_s: int
    shifts: tuple[tuple[int, int], ...] = ((0, 0),)
    """From each slot on, the seconds by which the wall clock is ahead of where it began."""

    @property
    def positions(self) -> int:
        return -(-self.period_s // self.slot_s)

    def position(self, slot: int) -> int:
        _, shift_s = self.shifts[max(bisect_right(self.shifts, (slot, math.inf)), 1) - 1]
        return (slot * self.slot_s + shift_s) % self.period_s // self.slot_s

    def positions_of(self, slots: Ints) -> Ints:
        firsts, shifts_s = np.transpose(self.shifts)
        shift_s = shifts_s[np.searchsorted(firsts, slots, "right").clip(1) - 1]
        positions: Ints = (slots * self.slot_s + shift_s) % self.period_s // self.slot_s
        return positions


def aims_of(scenario: Scenario, deliveries_per_slot: float) -> tuple[Rhythm, Ints]:
    """The positions, in order, before which a delivery is worth most.

    Where no clock can tell the queries, every slot is as good: the cycle is one slot.
    """
    settings, queries = scenario.settings, scenario.settings.queries
    slot_s = math.ceil(scenario.timeline.slot_s)
    rhythm, aims = Rhythm(slot_s, slot_s), np.zeros(1, np.int64)
    if not scenario.is_calendar or settings.policy.objective != "qaoi":
        return rhythm, aims
    if isinstance(queries, PeriodicQueries):
        rhythm = Rhythm(slot_s, queries.period * slot_s)
        aims = np.array([scenario.first_periodic_query(queries)])
    elif isinstance(queries, ScheduleQueries) and slot_s == scenario.timeline.slot_s:
        rhythm, aims = _on_the_wall_clock(scenario, queries, deliveries_per_slot)
    if rhythm.positions > min(_MOST_POSITIONS, _MOST_ROWS // settings.energy.bucket):
        return Rhythm(slot_s, slot_s), np.zeros(1, np.int64)
    return rhythm, np.unique((aims - settings.channel.latency) % rhythm.positions)


def _on_the_wall_clock(
    scenario: Scenario, queries: ScheduleQueries, deliveries_per_slot: float
) -> tuple[Rhythm, Ints]:
    timeline = scenario.timeline
    slot_s, start_s = int(timeline.slot_s), int(timeline.start.timestamp())
    last_s = int(timeline.end.timestamp()) + _CLOCK_CHANGES_AFTER_END_S
    offsets = utc_offsets(queries.timezone, start_s, last_s)
    shifts = tuple((-((start_s - at_s) // slot_s), now - offsets[0][1]) for at_s, now in offsets)
    days = [0] if len(queries.days) == 7 else queries.days
    period_s = _DAY_S if len(queries.days) == 7 else 7 * _DAY_S

    # A query may come anywhere in a span, so a span gets as many aims as the budget fills.
    spans = [(day, span) for day in days for span in dict.fromkeys(queries.times)]
    parts = max(int(deliveries_per_slot * period_s / slot_s / len(spans)), 1)
    times_s = []
    for day, span in spans:
        first_s, end_s = (day * _DAY_S + at / timedelta(seconds=1) for at in (span.start, span.end))
        times_s.append(np.linspace(first_s, end_s, parts, endpoint=False))
    origin_s = start_s + offsets[0][1] - _MONDAY_UNIX_S
    aims = ((np.concatenate(times_s) - origin_s) % period_s // slot_s).astype(np.int64)
    # Where slots do not divide the cycle, they start anywhere within a position.
    slides = any(seconds % slot_s for seconds in (period_s, *(shift for _, shift in shifts)))
    return Rhythm(slot_s, period_s, shifts), aims - slides
