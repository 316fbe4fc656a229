"""The processes that a node lives in, as arrays. See docs/model.md for the order of events."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.timeline import Timeline

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Index = TypeVar("Index", int, Ints)


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain in compressed rows.

    State s moves to `successors[i]` with `probabilities[i]`, for i from `offsets[s]` up to
    `offsets[s + 1]`.
    """

    offsets: Ints
    successors: Ints
    probabilities: Floats
    start: int = 0

    @classmethod
    def cycle(cls, period: int, start: int = 0) -> "Chain":
        return cls(np.arange(period + 1), np.arange(1, period + 1) % period, np.ones(period), start)

    @classmethod
    def from_edges(cls, sources: Ints, successors: Ints, probabilities: Floats) -> "Chain":
        """Edges of probability 0 are dropped. Every state needs an edge that remains."""
        kept = np.flatnonzero(probabilities > 0)
        kept = kept[np.argsort(sources[kept], kind="stable")]
        offsets = np.concatenate(([0], np.cumsum(np.bincount(sources[kept]))))
        return cls(offsets, successors[kept], probabilities[kept])

    @classmethod
    def from_matrix(cls, rows: list[list[float]]) -> "Chain":
        matrix = np.array(rows, dtype=float)
        sources, successors = np.nonzero(matrix)
        return cls.from_edges(sources, successors, matrix[sources, successors])

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sources(self) -> Ints:
        return np.repeat(np.arange(self.size), np.diff(self.offsets))

    @cached_property
    def is_clocked(self) -> bool:
        """Whether the state in slot t is always (start + t) % size, so a clock can tell it."""
        return np.array_equal(self.successors, (self.sources + 1) % self.size)

    @cached_property
    def is_memoryless(self) -> bool:
        """Whether the next state is independent of this one."""
        width = self.offsets[1]
        return bool((np.diff(self.offsets) == width).all()) and all(
            (column.reshape(-1, width) == column[:width]).all()
            for column in (self.successors, self.probabilities)
        )

    def distributions(self) -> Iterator[Floats]:
        """The chance of each state in slot 0, 1, and so on."""
        chances: Floats = np.zeros(self.size)
        chances[self.start] = 1
        while True:
            yield chances
            flow = chances[self.sources] * self.probabilities
            chances = np.bincount(self.successors, flow, self.size).astype(float)


@dataclass(frozen=True)
class Energy:
    """The token bucket. `rate` is in tokens per slot."""

    rate: Fraction
    bucket: int
    steady: bool

    @property
    def period(self) -> int:
        """Slots after which the pattern of arrivals repeats."""
        return self.rate.denominator if self.steady else 1

    def arrival_probability(self, slots: Ints) -> Floats:
        """The chance that a token arrives at the end of each of `slots`: 0 or 1 if steady."""
        if not self.steady:
            return np.full(len(slots), float(self.rate))
        tokens, period = self.rate.as_integer_ratio()
        return (slots % period * tokens % period + tokens >= period).astype(float)

    def wait_slots(self, link_share: float, success: float) -> int:
        """Roughly the time in which the chance of still having no delivery falls by a factor e.

        This is for a node that uses every token and link. It is 1 where there are none.
        """
        # Attempts at regular times leave a thinner tail than attempts at random times.
        regular = -math.log1p(-min(success, 0.95))
        decay = min(float(self.rate) * (regular if self.steady else success), link_share * regular)
        return math.ceil(1 / decay) if decay else 1


@dataclass(frozen=True, eq=False)
class StationaryModel:
    """The paper's model: `loss` is by channel state and `is_query` by query state."""

    timeline: Timeline
    energy: Energy
    max_age: int | None
    channel: Chain
    loss: Floats
    queries: Chain
    is_query: NDArray[np.bool_]

    def without_queries(self) -> "StationaryModel":
        """The model of a node that is blind to queries: every slot counts alike."""
        return replace(self, queries=Chain.cycle(1), is_query=np.array([True]))


@dataclass(frozen=True, eq=False)
class CalendarModel:
    """Dated slots: `loss` for slots 0 to T-1 (1 without a link), queries for slots 0 to T.

    A query in slot 0 cannot be influenced and is not counted, so its probability is 0.
    """

    timeline: Timeline
    energy: Energy
    max_age: int | None
    loss: Floats
    query_probability: Floats


Model = StationaryModel | CalendarModel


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
