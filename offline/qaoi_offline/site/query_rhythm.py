"""When queries come, in a form that holds beyond a calendar's end: a cycle, and clock changes."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.timeline import Timeline, utc_offsets
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import ScheduleQueries
from qaoi_offline.site.scenario.stationary import PeriodicQueries

_DAY_S = 86_400
_MONDAY_UNIX_S = 4 * _DAY_S
_CLOCK_CHANGES_AFTER_END_S = 3653 * _DAY_S
# A longer cycle is ignored: its table would be large, and all but empty.
_MOST_POSITIONS, _MOST_ROWS = 100_000, 20_000_000

_Spans = frozenset[tuple[float, float]]
"""Where queries may come: from and until, in seconds from the start of a cycle."""


@dataclass(frozen=True)
class Rhythm:
    """A slot's position is its time in a cycle of `period_s`, counted in slots."""

    slot_s: int
    period_s: int
    shifts: tuple[tuple[int, int], ...] = ((0, 0),)
    """From each slot on, the seconds to add: for the wall clock's changes, and for the season."""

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


class Aims(NamedTuple):
    """The positions before which a delivery is worth most, in a cycle such as a day or a week.

    The rhythm has a block of whole cycles for each season, and a shift leads each month into the
    block of its season. So the node needs no calendar.
    """

    rhythm: Rhythm
    cycle: int
    by_season: list[Ints]


def aims_of(scenario: Scenario, deliveries_per_slot: float) -> Aims:
    """Where no clock can tell the queries, every slot is as good: the cycle is one slot."""
    settings, queries = scenario.settings, scenario.settings.queries
    slot_s = math.ceil(scenario.timeline.slot_s)
    aims = anywhere = Aims(Rhythm(slot_s, slot_s), 1, [np.zeros(1, np.int64)])
    if not scenario.is_calendar or settings.policy.objective != "qaoi":
        return anywhere
    most_positions = _MOST_ROWS // settings.energy.bucket
    if isinstance(queries, PeriodicQueries):
        first = np.array([scenario.first_periodic_query(queries)])
        aims = Aims(Rhythm(slot_s, queries.period * slot_s), queries.period, [first])
    elif isinstance(queries, ScheduleQueries) and slot_s == scenario.timeline.slot_s:
        aims = _on_the_wall_clock(scenario, queries, deliveries_per_slot, most_positions)
    if aims.cycle > min(_MOST_POSITIONS, most_positions):
        return anywhere
    sooner = [np.unique((each - settings.channel.latency) % aims.cycle) for each in aims.by_season]
    return aims._replace(by_season=sooner)


def _on_the_wall_clock(
    scenario: Scenario, queries: ScheduleQueries, deliveries_per_slot: float, most_positions: int
) -> Aims:
    timeline, zone = scenario.timeline, queries.timezone
    slot_s, start_s = int(timeline.slot_s), int(timeline.start.timestamp())
    last_s = int(timeline.end.timestamp()) + _CLOCK_CHANGES_AFTER_END_S
    offsets = utc_offsets(zone, start_s, last_s)
    shifts = [(-((start_s - at_s) // slot_s), now - offsets[0][1]) for at_s, now in offsets]
    cycle_s = _DAY_S * (1 if all(len(each.days) == 7 for each in queries.schedules) else 7)
    origin_s = start_s + offsets[0][1] - _MONDAY_UNIX_S
    # Where slots do not divide the cycle, they start anywhere within a position.
    slides = any(seconds % slot_s for seconds in (cycle_s, *(shift for _, shift in shifts)))

    def aims_at(spans: _Spans) -> Ints:
        # A query may come anywhere in a span, so a span gets as many aims as the budget fills.
        parts = max(int(deliveries_per_slot * cycle_s / slot_s / len(spans)), 1)
        times_s = np.concatenate([np.linspace(*span, parts, endpoint=False) for span in spans])
        aims: Ints = ((times_s - origin_s) % cycle_s // slot_s).astype(np.int64) - slides
        return aims

    by_month = [_spans_in(month, queries, cycle_s, timeline.start.year) for month in range(1, 13)]
    # A month without reads aims at the next that has some, so that their first finds fresh data.
    by_month = [next(filter(None, by_month[month:] + by_month)) for month in range(12)]
    seasons, cycle = list(dict.fromkeys(by_month)), -(-cycle_s // slot_s)
    # A month starts anywhere in a block's first cycle, and may gain an hour.
    block_s = math.ceil(1 + 32 * _DAY_S / cycle_s) * cycle_s
    rhythm = Rhythm(slot_s, cycle_s, tuple(shifts))
    if len(seasons) == 1 or cycle_s % slot_s or len(seasons) * block_s > most_positions * slot_s:
        return Aims(rhythm, cycle, [aims_at(frozenset().union(*seasons))])

    period_s, clock_shifts_s, in_blocks, leap_s = len(seasons) * block_s, dict(shifts), [], 0
    months = dict(_month_starts(timeline, zone, last_s))
    clock_s = 0
    for slot in sorted({*months, *clock_shifts_s}):
        clock_s = clock_shifts_s.get(slot, clock_s)
        if slot in months:
            whole_cycles_s = (slot * slot_s + clock_s) // cycle_s * cycle_s
            leap_s = seasons.index(by_month[months[slot] - 1]) * block_s - whole_cycles_s
        in_blocks.append((slot, (clock_s + leap_s) % period_s))
    return Aims(Rhythm(slot_s, period_s, tuple(in_blocks)), cycle, list(map(aims_at, seasons)))


def _spans_in(month: int, queries: ScheduleQueries, cycle_s: int, year: int) -> _Spans:
    """On the first schedule's clock. Another zone's lead on it is that of the month's middle."""
    spans, middle = set(), datetime(year, month, 15)
    for schedule in queries.schedules:
        lead = middle.replace(tzinfo=schedule.timezone) - middle.replace(tzinfo=queries.timezone)
        days = [0] if cycle_s == _DAY_S else schedule.days
        for day, span in itertools.product(days, schedule.times * (month in schedule.months)):
            first, end = (timedelta(days=day) + at + lead for at in (span.start, span.end))
            spans.add((first.total_seconds(), end.total_seconds()))
    return frozenset(spans)


def _month_starts(timeline: Timeline, zone: tzinfo, last_unix_s: int) -> Iterator[tuple[int, int]]:
    """From slot 0, the first slot in each month, and that month."""
    first = timeline.start.astimezone(zone)
    yield 0, first.month
    for number in itertools.count(first.year * 12 + first.month):
        start = datetime(number // 12, number % 12 + 1, 1, tzinfo=zone)
        if start.timestamp() > last_unix_s:
            return
        yield math.ceil(timeline.slots_until(start)), start.month
