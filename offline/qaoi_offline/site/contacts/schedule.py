"""The `schedule` queries: times on a wall clock."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta
from fractions import Fraction

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import log
from qaoi_offline.base.timeline import Timeline, iso_utc
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import ScheduleQueries


def schedule_probabilities(scenario: Scenario) -> Floats:
    """The probability of a query in each of the slots 0 to T. A slot holds at most one.

    A time that the clocks skip is taken as they would have shown it without the change, and a
    time that they repeat is taken the first time.
    """
    queries, timeline = scenario.settings.queries, scenario.timeline
    assert isinstance(queries, ScheduleQueries)
    probabilities = np.zeros(timeline.slots + 1)
    # A read that two schedules list is one query.
    spans = (span for schedule in queries.schedules for span in _spans(schedule, timeline))
    for start, end in dict.fromkeys(spans):
        _add_query(probabilities, start, end)
    if len({"timezone" in each.model_fields_set for each in queries.schedules}) > 1:
        problem = "only some of the schedules have one, and the others are in UTC; give it in each"
        log.warning(str(scenario.error("queries.timezone", problem)))
    if not probabilities[1:].any():
        raise scenario.error(
            "queries.times",
            f"no query falls after {iso_utc(timeline.start)} and up to {iso_utc(timeline.end)}; "
            "check times, days and months, or lengthen clock.horizon",
        )
    return np.minimum(probabilities, 1)


def _spans(schedule: ScheduleQueries, timeline: Timeline) -> Iterator[tuple[Fraction, Fraction]]:
    """The start and the end of each query's span, in slots."""
    zone = schedule.timezone
    # A span may reach in from the day before, and slot T lies beyond the horizon's end.
    first_day = timeline.start.astimezone(zone).date() - timedelta(days=1)
    last_day = timeline.time_of(timeline.slots + 1).astimezone(zone).date()
    for later in range((last_day - first_day).days + 1):
        midnight = datetime.combine(first_day + timedelta(days=later), time(), zone)
        if midnight.weekday() in schedule.days and midnight.month in schedule.months:
            for span in schedule.times:
                yield (
                    timeline.slots_until((midnight + span.start).astimezone(UTC)),
                    timeline.slots_until((midnight + span.end).astimezone(UTC)),
                )


def _add_query(probabilities: Floats, start: Fraction, end: Fraction) -> None:
    """Spread one query evenly from `start` to `end`, which are in slots."""
    first, stop = math.floor(start), max(math.ceil(end), math.floor(start) + 1)
    slots = np.arange(max(first, 0), min(stop, len(probabilities)))
    if stop - first == 1:
        probabilities[slots] += 1
    else:
        shares = np.minimum(slots + 1, float(end)) - np.maximum(slots, float(start))
        probabilities[slots] += shares / float(end - start)
