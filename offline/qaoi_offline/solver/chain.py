"""Markov chains: a channel, a process of queries, or both at once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled

_AT_REST = 1e-16
"""A step that changes no chance by more than this is rounding, and so are all later ones."""
_ARRAYS = ("offsets", "successors", "probabilities")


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

    @classmethod
    def from_arrays(cls, name: str, arrays: Mapping[str, Any]) -> "Chain":
        offsets, successors, probabilities = (arrays[f"{name}_{part}"] for part in _ARRAYS)
        return cls(offsets, successors, probabilities, int(arrays[f"{name}_start"]))

    def arrays(self, name: str) -> dict[str, Any]:
        """For storing, under keys that begin with `name`."""
        return {f"{name}_{part}": getattr(self, part) for part in (*_ARRAYS, "start")}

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

    def expected(self, values: Floats, slots: int) -> Floats:
        """By state, the mean of `values` that many slots later."""
        if self.is_clocked:
            return np.roll(values, -slots)
        for _ in range(slots):
            later = values
            values = np.add.reduceat(self.probabilities * later[self.successors], self.offsets[:-1])
            if np.abs(values - later).max() < _AT_REST:
                break
        return values

    def path(self, draws: Floats) -> Ints:
        """The state in each slot from the start, given a draw from [0, 1) for each."""
        return _walk(self.offsets, self.successors, self.probabilities, self.start, draws)


@compiled
def _walk(
    offsets: Ints, successors: Ints, probabilities: Floats, state: int, draws: Floats
) -> Ints:
    states = np.empty(len(draws), dtype=np.int64)
    for slot, draw in enumerate(draws):
        states[slot] = state
        edge, last = offsets[state], offsets[state + 1] - 1
        while edge < last and draw >= probabilities[edge]:
            draw -= probabilities[edge]
            edge += 1
        state = successors[edge]
    return states
