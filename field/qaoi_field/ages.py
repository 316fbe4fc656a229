"""The age of the data as it really was, from the times in a log."""

import math
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from qaoi_field.traffic import Traffic
from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.contacts import schedule_probabilities
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import ScheduleQueries
from qaoi_offline.site.scenario.stationary import PeriodicQueries
from qaoi_offline.solver.metrics import PERCENTILES

MAX_SLOTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Updates:
    """The deliveries that brought a reading, in order of arrival. Times are in Unix seconds."""

    arrived_s: Floats
    sampled_s: Floats

    @classmethod
    def of(cls, traffic: Traffic, scenario: Scenario) -> "Updates":
        """Our readings date from the start of their slot, as in the model; others from arrival."""
        timeline, pairs = scenario.timeline, []
        for each in traffic.received:
            if not each.time or not each.has_come_through:
                continue
            sampled = each.time
            if each.message and "sensor_failed" in each.message.flags:
                continue
            if each.message and each.has_true_time:
                slot = math.floor(timeline.slots_until(each.message.sampled_at))
                sampled = min(timeline.time_of(slot), each.time)
            pairs.append((each.time.timestamp(), sampled.timestamp()))
        pairs = pairs or [(a.time.timestamp(),) * 2 for a in traffic.attempts if a.delivered]
        return cls(*np.array(sorted(pairs)).reshape(-1, 2).T)

    @property
    def span_s(self) -> float:
        return float(np.ptp(self.arrived_s)) if len(self.arrived_s) else 0.0


@dataclass(frozen=True, eq=False)
class QueryAges:
    """What the queries read. A weight is the chance that a query came then."""

    times_s: Floats = field(repr=False)
    ages: Floats = field(repr=False)
    """In slots, which need not be whole."""
    weights: Floats = field(repr=False)

    @classmethod
    def of(cls, updates: Updates, scenario: Scenario, end: datetime) -> "QueryAges":
        """The scenario's queries from the first reading that could be read, up to `end`."""
        if not len(updates.arrived_s):
            return cls(*np.empty((3, 0)))
        slot_s = float(scenario.timeline.slot_s)
        latency_s = scenario.settings.channel.latency * slot_s
        # A delay that the log's times already show is part of the latency, and is not added to it.
        readable_s = np.maximum(updates.arrived_s, updates.sampled_s + latency_s)
        order = np.argsort(readable_s)
        readable_s, newest_s = readable_s[order], np.maximum.accumulate(updates.sampled_s[order])
        times_s, weights = query_times(
            scenario, readable_s[0], max(readable_s[-1], end.timestamp())
        )
        ages_s = times_s - newest_s[np.searchsorted(readable_s, times_s) - 1]
        return cls(times_s, ages_s / slot_s, weights)

    @classmethod
    def pooled(cls, several: "list[QueryAges]") -> "QueryAges":
        return cls(*np.concatenate([(r.times_s, r.ages, r.weights) for r in several], axis=1))

    @property
    def mean(self) -> float | None:
        return float(np.average(self.ages, weights=self.weights)) if len(self.ages) else None

    def percentile(self, percent: float) -> float:
        """The least age that `percent` in 100 of the queries did not exceed."""
        return float(np.percentile(self.ages, percent, weights=self.weights, method="inverted_cdf"))

    def summary(self) -> dict[str, Any]:
        percentiles = {f"p{p}": self.percentile(p) for p in PERCENTILES if len(self.ages)}
        return {"qaoi": self.mean, "qaoi_percentiles": percentiles or None}


def moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)


def has_timed_queries(scenario: Scenario) -> bool:
    """Whether the scenario says when the queries came. A log never does."""
    return isinstance(scenario.settings.queries, PeriodicQueries | ScheduleQueries)


def check_span(scenario: Scenario, first_s: float, last_s: float) -> None:
    if last_s - first_s > MAX_SLOTS * scenario.timeline.slot_s:
        raise InputError(
            f"the time from {iso_utc(moment(first_s))} to {iso_utc(moment(last_s))} is over the "
            f"limit of {MAX_SLOTS:,} slots; choose a part with --since and --until"
        )


def query_times(scenario: Scenario, after_s: float, until_s: float) -> tuple[Floats, Floats]:
    """The times at which a query may have come, and their weights."""
    start_s, slot_s = scenario.timeline.start.timestamp(), float(scenario.timeline.slot_s)
    first, last = (math.floor((each - start_s) / slot_s) for each in (after_s, until_s))
    if last <= first:
        return np.empty(0), np.empty(0)
    slots, weights = _queries(scenario, first, last)
    return start_s + slots * slot_s, weights


def _queries(scenario: Scenario, first: int, last: int) -> tuple[Ints, Floats]:
    """The slots after `first` and up to `last` that may hold a query, and their weights."""
    queries, timeline = scenario.settings.queries, scenario.timeline
    if isinstance(queries, ScheduleQueries):
        span = replace(timeline, start=timeline.time_of(first), slots=last - first)
        try:
            chances = schedule_probabilities(replace(scenario, timeline=span))[1:]
        except InputError:  # None falls in the span.
            chances = np.empty(0)
        return first + 1 + np.flatnonzero(chances), chances[chances > 0]
    slots = np.arange(first + 1, last + 1)
    if isinstance(queries, PeriodicQueries):
        slots = slots[(scenario.first_periodic_query(queries) - first - 1) % queries.period :]
        slots = slots[:: queries.period]
    return slots, np.ones(len(slots))
