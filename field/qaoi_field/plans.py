"""The plans that a log is compared with: the node's own, and one on as many messages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

from qaoi_codegen.bundle import Bundle
from qaoi_field.ages import has_timed_queries
from qaoi_field.traffic import Traffic
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.units import YEAR_S
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel
from qaoi_offline.site.scenario.schema import UNIX_EPOCH
from qaoi_offline.site.scenario.stationary import PeriodicQueries
from qaoi_offline.solver.fallback import Fallback, fallback_for
from qaoi_offline.solver.metrics import PERCENTILES, AgeDistribution
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.solve import solve

# Plans that are only compared need no more than this, which is five weeks of minutes.
_OUTLOOK_SLOTS = 50_000
_LEAST_ALLOWED, _MOST_ALLOWED = 0.9, 1.01  # How far "as many" may be rounded.
_LEAST_SPAN = timedelta(days=7)


@dataclass(frozen=True)
class Promise:
    """What a policy promises for the queries that a log can be asked about."""

    ages: AgeDistribution
    messages_per_day: float
    attempts_per_day: float

    @classmethod
    def of(cls, policy: Policy, is_flown: bool = False) -> "Promise":
        metrics, scenario = policy.metrics, policy.scenario
        # A node may aim at random queries that it hears. Its log lacks them, so all slots compare.
        is_comparable = not is_flown or scenario.is_calendar or has_timed_queries(scenario)
        ages = metrics.qaoi_distribution if is_comparable else metrics.aoi_distribution
        slots = scenario.timeline.slots_per_day
        return cls(ages, metrics.delivery_rate * slots, metrics.tx_rate * slots)

    def summary(self) -> dict[str, Any]:
        return {
            "qaoi": self.ages.mean,
            "qaoi_percentiles": {f"p{p}": self.ages.percentile(p) for p in PERCENTILES},
            "messages_per_day": self.messages_per_day,
            "attempts_per_day": self.attempts_per_day,
        }


@dataclass(frozen=True, eq=False)
class Plan:
    """A bundle's policy, or a scenario's over the dates of a log."""

    policy: Policy
    given: Scenario = field(repr=False)
    """The scenario with its own dates."""
    bundle: Bundle | None = field(repr=False)
    first: datetime
    last: datetime
    """Those of the log."""

    @classmethod
    def of(cls, source: Bundle | Scenario, traffic: Sequence[Traffic]) -> "Plan":
        """The traffic must have at least one time."""
        times = [time for each in traffic for time in each.times]
        first, last = min(times), max(times)
        if isinstance(source, Bundle):
            return cls(source.policy, source.policy.scenario, source, first, last)
        on_plan = [
            each.time
            for modem in traffic
            for each in modem.ours
            if each.time and each.message and "fallback" not in each.message.flags
        ]
        timeline = source.timeline
        is_within = [timeline.start <= time < timeline.end for time in on_plan or times]
        has_dates = source.settings.clock.start and 2 * sum(is_within) > len(is_within)
        if source.is_calendar and not has_dates:
            try:
                span = (min(on_plan), max(on_plan)) if on_plan else _shortened(source, first, last)
                return cls(solve(covering(source, *span)), source, None, first, last)
            except InputError as error:
                log.warning(f"the prediction is for the scenario's dates, not the log's: {error}")
        return cls(solve(source), source, None, first, last)

    @property
    def scenario(self) -> Scenario:
        return self.policy.scenario

    @cached_property
    def fallback(self) -> Fallback:
        return self.bundle.fallback if self.bundle else fallback_for(self.policy)

    @cached_property
    def outlook(self) -> Policy:
        """The plan, over dates that are few enough to solve again quickly."""
        scenario, timeline = self.scenario, self.scenario.timeline
        if scenario.dated_slots <= _OUTLOOK_SLOTS:
            return self.policy
        first = self.first if timeline.start < self.first < timeline.end else timeline.start
        return solve(covering(scenario, *_shortened(scenario, first, timeline.end)))

    def on_as_many(self, messages_per_day: float, channel: dict[str, Any]) -> Policy:
        """The best plan that pays for as many deliveries, with these `channel` keys set."""
        scenario = self.outlook.scenario
        per_slot = min(messages_per_day / scenario.timeline.slots_per_day, 1)
        energy = _allowance(scenario, per_slot) | {"charge": "delivery"}
        values = {"energy": energy, "battery": None, "policy": None}
        return solve(scenario.with_values(values | channel))


def covering(scenario: Scenario, first: datetime, last: datetime) -> Scenario:
    """The same sky and the same grid of slots, over whole days from `first` to `last`."""
    timeline, channel = scenario.timeline, scenario.settings.channel
    day_slots = math.ceil(timeline.slots_per_day)
    origin = timeline.slots_until(scenario.settings.clock.start or UNIX_EPOCH)
    start = int(origin + (timeline.slots_until(first) - origin) // day_slots * day_slots)
    days = (timeline.slots_until(max(last, first + _LEAST_SPAN)) - start) // day_slots + 1
    values: dict[str, Any] = {
        "clock.start": timeline.time_of(start),
        "clock.horizon": days * day_slots,
    }
    # Designed orbits without an epoch count from the start, and must not move with it.
    if isinstance(channel, OrbitChannel) and scenario.settings.clock.start:
        table, epoch = scenario.document["channel"], {"epoch": timeline.start}
        if channel.walker:
            values["channel.walker"] = epoch | table["walker"]
        if channel.kepler:
            values["channel.kepler"] = [epoch | orbit for orbit in table["kepler"]]
    return scenario.with_values(values)


def _allowance(scenario: Scenario, per_slot: float) -> dict[str, Any]:
    """An [energy] table with that many tokens."""
    slots, bucket = scenario.timeline.slots, scenario.settings.energy.bucket
    if scenario.is_calendar:
        # The bucket starts full, and what it holds is part of the allowance.
        bucket = max(min(bucket, int(per_slot * slots / 2)), 1)
        return {"rate": max(per_slot - bucket / slots, 0), "bucket": bucket, "refill": "steady"}
    # Steady refill multiplies a stationary model, unless it keeps step with the queries.
    if isinstance(queries := scenario.settings.queries, PeriodicQueries):
        cycle = 2 * queries.period
        in_step = min(math.floor(per_slot * cycle * _MOST_ALLOWED) / cycle, 1)
        if in_step >= per_slot * _LEAST_ALLOWED:
            return {"rate": in_step, "bucket": bucket, "refill": "steady"}
    return {"rate": per_slot, "bucket": bucket, "refill": "random"}


def _shortened(scenario: Scenario, first: datetime, last: datetime) -> tuple[datetime, datetime]:
    longest = timedelta(seconds=min(_OUTLOOK_SLOTS * float(scenario.timeline.slot_s), YEAR_S))
    return first, min(last, first + longest - timedelta(days=2))
