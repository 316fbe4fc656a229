"""The processes that a node lives in. docs/reference/model.md has the order of events in a slot.

`stationary.model` and `calendar.model` are the two kinds. A model describes a problem, and knows
no solver. What only one kind has, such as a sentence on a plan's end, asks `Scenario.is_calendar`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.channel import Outages
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.energy import Energy

Index = TypeVar("Index", int, Ints)


@dataclass(frozen=True)
class Layout:
    """Numbers all that a stationary policy looks at, age and tokens apart, as one position.

    What a clock can tell is folded into the slot's phase in `period`. A channel or query
    process that must be observed has its number of states here; any other has 1.
    """

    period: int = 1
    channel_states: int = 1
    query_states: int = 1

    @classmethod
    def of(cls, channel: Chain, queries: Chain, energy: Energy, period: int = 1) -> "Layout":
        """`period` is that of a policy with a clock of its own."""
        clocked = [chain.size for chain in (channel, queries) if chain.is_clocked]
        observed = [1 if chain.is_clocked else chain.size for chain in (channel, queries)]
        return cls(math.lcm(period, energy.period, *clocked), *observed)

    @property
    def size(self) -> int:
        return self.period * self.channel_states * self.query_states

    def position(self, slot: Index, channel: Index, query: Index) -> Index:
        """States that are not observed are ignored."""
        by_channel = slot % self.period * self.channel_states + channel % self.channel_states
        return by_channel * self.query_states + query % self.query_states


class Conditions(NamedTuple):
    """By slot of one run, all that the node cannot influence."""

    channel: Ints
    query: Ints
    loss: Floats
    query_probability: Floats


@dataclass(frozen=True, eq=False)
class Model(ABC):
    timeline: Timeline
    energy: Energy
    max_age: int | None
    latency: int = field(default=0, kw_only=True)
    """Slots from a delivery until it can be read."""
    outages: Outages | None = field(default=None, kw_only=True)
    """A stationary model with them has them in its channel's chain too, and is never solved."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, scenario: Scenario, arrays: Mapping[str, Any]) -> Self:
        """The model that gave these `arrays`, with no need to find its passes again."""

    @abstractmethod
    def arrays(self) -> dict[str, Any]:
        """Channel and queries, the first with a "loss". Bundles store them under these names."""

    @property
    @abstractmethod
    def horizon(self) -> int | None:
        """The slots that a plan covers; None if it has no end."""

    def covers(self, slots: Ints) -> Flags:
        """Whether a plan decides in each of these."""
        if self.horizon is None:
            return np.ones(len(slots), bool)
        return (slots >= 0) & (slots < self.horizon)

    def slots_covered(self, first: int, slots: int) -> int:
        """How many of that many slots, from `first` on, come before a plan ends."""
        return slots if self.horizon is None else min(slots, self.horizon - first)

    @property
    @abstractmethod
    def passes(self) -> int | None:
        """The spells with a link; None if they have no end."""

    @property
    def has_refill_cycle(self) -> bool:
        """Whether the slots after which steady refill repeats multiply the states."""
        return self.energy.steady and self.horizon is None

    @abstractmethod
    def shape(self, scenario: Scenario) -> Hashable:
        """Equal for two models if a plan that was made for one can be followed in the other."""

    @property
    @abstractmethod
    def period(self) -> int:
        """Slots after which all that a clock can tell has come round: a calendar's horizon."""

    @property
    def layout(self) -> Layout:
        """All that a policy can look at, age and tokens apart."""
        return Layout(self.period)

    @property
    @abstractmethod
    def clocked_loss(self) -> Floats | None:
        """The loss by slot outside outages, to be repeated; None where no clock can tell it."""

    @property
    @abstractmethod
    def mean_loss(self) -> float:
        """Over all slots, those without a link or in an outage too."""

    def in_outage(self, draws: Floats) -> Flags:
        """For successive slots, given a draw from [0, 1) for each."""
        if not self.outages:
            return np.zeros(len(draws), bool)
        # Each slot keeps the state of the one before, or else takes one from the long-run mix.
        renewal = -math.expm1(-float(self.timeline.slot_s) / self.outages.memory_s)
        chances = np.where(np.arange(len(draws)) == 0, 1.0, renewal)
        renewed = np.maximum.accumulate(np.where(draws < chances, np.arange(len(draws)), 0))
        blocked: Flags = (draws < chances * self.outages.share)[renewed]
        return blocked

    @abstractmethod
    def conditions(self, slots: Ints, channel_draws: Floats, query_draws: Floats) -> Conditions:
        """For successive `slots`, given draws from [0, 1). The first begins a period."""

    @abstractmethod
    def position(
        self, layout: Layout, channel: int | None, query: int | None, slot: int | None
    ) -> int:
        """The position in `layout` that these tell, or an InputError if they tell none."""
