"""What really happened to each modem of a log, beside what was predicted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from qaoi_codegen.bundle import Bundle
from qaoi_field.advice import Advice, advise
from qaoi_field.ages import QueryAges, Updates, has_timed_queries
from qaoi_field.attempts import counted
from qaoi_field.message import FLAGS
from qaoi_field.plans import Plan
from qaoi_field.traffic import Traffic, counts
from qaoi_offline.base.errors import QaoiError, log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.metrics import PERCENTILES, AgeDistribution
from qaoi_offline.solver.policy import Policy

_DAY_S = 86400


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
class ModemReview:
    traffic: Traffic
    updates: Updates
    reads: QueryAges
    advice: Advice
    plan: Plan

    @property
    def days(self) -> float:
        """From the first delivery to the last."""
        return self.updates.span_s / _DAY_S

    @property
    def messages(self) -> int:
        return len(self.updates.arrived_s)

    @property
    def messages_per_day(self) -> float | None:
        return (self.messages - 1) / self.days if self.days else None

    @property
    def credits(self) -> int:
        return sum(each.credits for each in self.traffic.received)

    @property
    def flags(self) -> dict[str, int]:
        found = Counter(f for each in self.traffic.ours if each.message for f in each.message.flags)
        return {flag: found[flag] for flag in FLAGS if found[flag]}

    @property
    def delay_s(self) -> float | None:
        """The median time from one of our readings to its arrival."""
        delays_s = [
            (each.delivery.time - each.message.sampled_at).total_seconds()
            for each in self.traffic.ours
            if each.message and each.delivery.time and each.has_true_time
        ]
        return float(np.median(delays_s)) if delays_s else None

    @cached_property
    def on_as_many(self) -> Promise | None:
        """What qaoi would reach in place of another firmware."""
        if self.traffic.ours or not self.messages_per_day or self.reads.mean is None:
            return None
        try:
            return Promise.of(self.plan.on_as_many(self.messages_per_day, self.advice.settings))
        except QaoiError as error:
            log.warning(f"there is no plan on as many messages to compare with: {error}")
            return None

    def summary(self) -> dict[str, Any]:
        times, (attempts, delivered) = self.traffic.times, counted(self.traffic)
        is_timed = has_timed_queries(self.plan.scenario)
        return {
            "modem": self.traffic.modem or None,
            "first": iso_utc(min(times)),
            "last": iso_utc(max(times)),
            **self.reads.summary(),
            "queries": float(self.reads.weights.sum()) if is_timed else None,
            "messages": self.messages,
            "messages_per_day": self.messages_per_day,
            "credits": self.credits,
            "counts": counts([self.traffic]),
            "flags": self.flags,
            "delay_s": self.delay_s,
            "silences": [_silence(*each) for each in self.updates.silences()],
            "attempts": attempts or None,
            "failed_attempts": attempts - delivered if attempts else None,
            "on_as_many": self.on_as_many and self.on_as_many.summary(),
            "fit": self.advice.summary(),
        }


@dataclass(frozen=True, eq=False)
class Review:
    plan: Plan
    predicted: Promise
    modems: list[ModemReview]

    @classmethod
    def of(cls, source: Bundle | Scenario, traffic: Sequence[Traffic]) -> "Review":
        """Each modem's traffic must have a time in it."""
        scenario = source.policy.scenario if isinstance(source, Bundle) else source
        updates = [Updates.of(each, scenario) for each in traffic]
        reads = [QueryAges.of(each, scenario) for each in updates]
        plan = Plan.of(source, traffic)
        modems = [
            ModemReview(each, its_updates, its_reads, advise(each, plan), plan)
            for each, its_updates, its_reads in zip(traffic, updates, reads, strict=True)
        ]
        return cls(plan, Promise.of(plan.policy, any(each.ours for each in traffic)), modems)

    @property
    def slot_s(self) -> float:
        return float(self.plan.scenario.timeline.slot_s)

    @cached_property
    def reads(self) -> QueryAges:
        return QueryAges.pooled([each.reads for each in self.modems])

    def summary(self) -> dict[str, Any]:
        rates = [each.messages_per_day for each in self.modems if each.messages_per_day]
        return {
            **self.reads.summary(),
            "slot_s": self.slot_s,
            "messages": sum(each.messages for each in self.modems),
            "messages_per_day": sum(rates) / len(rates) if rates else None,
            "credits": sum(each.credits for each in self.modems),
            "predicted_qaoi": self.predicted.ages.mean,
            "predicted": self.predicted.summary(),
            "plan_id": self.plan.bundle and self.plan.bundle.plan_id,
            "modems": [each.summary() for each in self.modems],
        }


def _silence(start: datetime, end: datetime) -> dict[str, Any]:
    return {"from": iso_utc(start), "to": iso_utc(end), "seconds": (end - start).total_seconds()}
