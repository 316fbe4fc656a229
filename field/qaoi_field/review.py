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
from qaoi_field.ages import QueryAges, Updates, check_span, has_timed_queries
from qaoi_field.attempts import counted
from qaoi_field.chance import Chance
from qaoi_field.health import Health
from qaoi_field.history import History
from qaoi_field.message import FLAGS
from qaoi_field.plans import Plan, Promise
from qaoi_field.silences import Silence, find_silences
from qaoi_field.traffic import Traffic, counts
from qaoi_offline.base.errors import QaoiError, log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.base.units import MONTH_DAYS
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.airtime import Airtime
from qaoi_offline.solver.lasting import Lasting

_DAY_S = 86400


@dataclass(frozen=True, eq=False)
class ModemReview:
    """Of the stretch of a log that is compared. Only `health` and `history` go beyond it."""

    traffic: Traffic
    updates: Updates
    reads: QueryAges
    advice: Advice
    plan: Plan
    silences: list[Silence]
    health: Health
    history: History

    @classmethod
    def of(
        cls, history: History, plan: Plan, promise: Promise, until: datetime | None, as_of: datetime
    ) -> "ModemReview":
        """Ages count up to `until` or else the modem's last session, and silence up to `as_of`."""
        scenario, latest = plan.scenario, history.stretches[-1]
        is_planned = not history.is_of_another_plan(latest)
        updates = Updates.of(traffic := latest.traffic, scenario)
        silences = find_silences(traffic, updates, plan, promise, as_of, is_planned)
        health = Health.of(history, silences, plan, as_of)
        if history.compared is not latest:
            updates = Updates.of(traffic := history.compared.traffic, scenario)
            until = max(each.time for each in traffic.ours if each.time)
            silences = find_silences(traffic, updates, plan, promise, until)
        reads = QueryAges.of(updates, scenario, until or max(traffic.times))
        advice = advise(traffic, plan)
        return cls(traffic, updates, reads, advice, plan, silences, health, history)

    @cached_property
    def chance(self) -> Chance:
        return Chance.of(self.reads, self.messages, self.plan.policy if self.traffic.ours else None)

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
    def credits_per_month(self) -> float | None:
        """From the first session to the last, or None if that is under a day."""
        times = self.traffic.times
        if (days := (max(times) - min(times)).total_seconds() / _DAY_S) < 1:
            return None
        return (self.credits - self.update_credits) * MONTH_DAYS / days

    @property
    def update_credits(self) -> int:
        """Those among `credits` that paid for an update, which does not come every month."""
        listed = (each.credits for each in self.traffic.received if each.delivery.is_downlink)
        return sum(listed) if self.history.reports else 0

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
            "health": self.health.summary(),
            **self.reads.summary(),
            **self.chance.summary(),
            "queries": float(self.reads.weights.sum()) if is_timed else None,
            "messages": self.messages,
            "messages_per_day": self.messages_per_day,
            "credits": self.credits,
            **self.history.summary(),
            "counts": counts([self.traffic]),
            "flags": self.flags,
            "delay_s": self.delay_s,
            "silences": [each.summary() for each in self.silences],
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
    def of(
        cls, source: Bundle | Scenario, traffic: Sequence[Traffic], until: datetime | None = None
    ) -> "Review":
        """Each modem's traffic must have a time in it. The log is whole up to `until`."""
        scenario = source.policy.scenario if isinstance(source, Bundle) else source
        spans = [(min(times), max(times)) for times in (each.times for each in traffic)]
        for first, last in spans:
            check_span(scenario, first.timestamp(), (until or last).timestamp())
        plan_id = source.plan_id if isinstance(source, Bundle) else None
        histories = [History.of(each, plan_id) for each in traffic]
        plan = Plan.of(source, [each.compared.traffic for each in histories])
        promise = Promise.of(plan.policy, any(each.ours for each in traffic))
        # A modem's silence shows against those that were running beside it, and went on.
        ends = [until or max(b for a, b in spans if a <= last) for _, last in spans]
        modems = [
            ModemReview.of(each, plan, promise, until, end)
            for each, end in zip(histories, ends, strict=True)
        ]
        return cls(plan, promise, modems)

    @property
    def needs_attention(self) -> bool:
        return any(each.health.problems for each in self.modems)

    @cached_property
    def airtime(self) -> Airtime:
        return Airtime.of(Lasting.unchanged(self.plan.policy))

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
            "healthy": not self.needs_attention,
            "slot_s": self.slot_s,
            "messages": sum(each.messages for each in self.modems),
            "messages_per_day": sum(rates) / len(rates) if rates else None,
            "credits": sum(each.credits for each in self.modems),
            "predicted_qaoi": self.predicted.ages.mean,
            "predicted": self.predicted.summary(),
            "plan_id": self.plan.bundle and self.plan.bundle.plan_id,
            "modems": [each.summary() for each in self.modems],
        }
