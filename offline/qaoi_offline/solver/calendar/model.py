"""A model of dated slots."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.model import Conditions, Layout, Model


class Reads(NamedTuple):
    """The slots whose age counts, in rising order, and how much each counts."""

    slots: Ints
    weights: Floats

    def whole_queries(self) -> Ints:
        """A random query is taken to come where half of it is expected to have come."""
        return self.slots[np.diff(np.floor(np.cumsum(self.weights) + 0.5), prepend=0) > 0]


class HiddenChain(NamedTuple):
    """The states of the link that the node cannot see: clear, and with outages also blocked."""

    shares: Floats
    """By state, its share of the time, which is also its chance in the first slot."""
    least_loss: Floats
    """By state."""
    memory_slots: float
    """The time in which the correlation of the state falls by a factor e."""


@dataclass(frozen=True, eq=False)
class CalendarModel(Model):
    """`loss` is for slots 0 to T-1 (1 without a link), and queries for slots 0 to T.

    `loss` holds outside outages. A query in slot 0 cannot be influenced and is not counted, so its
    probability is 0.
    """

    loss: Floats
    query_probability: Floats

    @classmethod
    def of(cls, scenario: Scenario, loss: Floats, query_probability: Floats) -> Self:
        settings = scenario.settings
        common = scenario.timeline, Energy.of(scenario), settings.policy.max_age
        latency, outages = settings.channel.latency, settings.channel.outages
        return cls(*common, loss, query_probability, latency=latency, outages=outages)

    @classmethod
    def from_arrays(cls, scenario: Scenario, arrays: Mapping[str, Any]) -> Self:
        return cls.of(scenario, arrays["loss"], arrays["query_probability"])

    def arrays(self) -> dict[str, Any]:
        return {"query_probability": self.query_probability, "loss": self.loss}

    @property
    def horizon(self) -> int:
        return len(self.loss)

    @property
    def passes(self) -> int:
        has_link = (self.loss < 1).astype(np.int8)
        return int((np.diff(has_link, prepend=0) == 1).sum())

    def shape(self, scenario: Scenario) -> Hashable:
        return self.horizon

    @property
    def period(self) -> int:
        return self.horizon

    @property
    def clocked_loss(self) -> Floats:
        return self.loss

    @property
    def mean_loss(self) -> float:
        loss, share = float(self.loss.mean()), self.outages.share if self.outages else 0.0
        return loss + (1 - loss) * share

    @property
    def hidden_chain(self) -> HiddenChain:
        if not self.outages:
            return HiddenChain(np.ones(1), np.zeros(1), 1.0)
        share, memory_slots = self.outages.share, self.outages.memory_s / self.timeline.slot_s
        return HiddenChain(np.array([1 - share, share]), np.array([0.0, 1.0]), memory_slots)

    @cached_property
    def links(self) -> Ints:
        return np.flatnonzero(self.loss < 1)

    @cached_property
    def arrival(self) -> Floats:
        """By slot, the chance that a token arrives at its end."""
        return self.energy.arrival_probability(np.arange(self.horizon))

    @cached_property
    def query_reads(self) -> Reads:
        asked = self.query_slots(0, self.horizon)
        return self.reads(asked, self.query_probability[asked])

    def query_slots(self, first: int, end: int) -> Ints:
        """Those after `first` and up to `end` in which a query can fall."""
        return first + 1 + np.flatnonzero(self.query_probability[first + 1 : end + 1])

    def reads(self, slots: Ints, weights: Floats, first: int = 0) -> Reads:
        """Each of `slots` gets the age of `latency` slots before, but of none before `first`."""
        return Reads(np.maximum(slots - self.latency, first), weights)

    def ignoring_outages(self) -> "CalendarModel":
        """The same mean loss in each slot, with every attempt independent of the last."""
        share = self.outages.share if self.outages else 0.0
        return replace(self, loss=self.loss + (1 - self.loss) * share, outages=None)

    def first(self, slots: int) -> "CalendarModel":
        """The same with a shorter horizon."""
        return replace(
            self, loss=self.loss[:slots], query_probability=self.query_probability[: slots + 1]
        )

    def conditions(self, slots: Ints, channel_draws: Floats, query_draws: Floats) -> Conditions:
        """Slot T is only read, so it has no link."""
        unobserved = np.zeros_like(slots)
        is_clear = (slots < self.horizon) & ~self.in_outage(channel_draws)
        loss = np.where(is_clear, self.loss.take(slots, mode="clip"), 1.0)
        return Conditions(unobserved, unobserved, loss, self.query_probability[slots])

    def position(
        self, layout: Layout, channel: int | None, query: int | None, slot: int | None
    ) -> int:
        if slot is None:
            raise InputError("this policy is for a calendar; pass slot=")
        if not 0 <= slot < layout.period:
            raise InputError(f"slot={slot}: this calendar has slots 0 to {layout.period - 1}")
        return slot
