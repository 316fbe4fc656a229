"""A policy's chain as seen at deliveries: one step of it for any mass, or all of it as a matrix.

The matrix pays where steps stall because the tokens change slowly, as in a large bucket or under
steady refill; and on a clock, where it is small and sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.stationary.delivery_forward import (
    Front,
    Leaps,
    Limits,
    Rows,
    Sources,
    follow,
)
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.kernel_types import Lookup, Tally

_MOST_ENTRIES = 40_000_000
"""Half a gigabyte. A chain with more is left to the sweeps."""
_MOST_ENTRIES_A_NODE = 1000
"""Past this, one product with the matrix costs as much as a sweep."""
MOST_STATES_TO_LEAP = 8
"""Of one phase. A leap costs their square, and a step only their transitions."""
_BATCH_ROWS, _BATCH_ENTRIES = 5000, 500_000


@dataclass(frozen=True)
class DeliveryChain:
    """Its nodes are cells, as `delivery_forward` numbers them."""

    cells: Ints
    width: int
    """Token counts, so that a cell's tokens are `cell % width`."""
    transitions: Any
    """The discounted chance of each next node."""
    slots: Floats
    """By node, the discounted time to the next."""

    def among(self, nodes: Ints) -> "DeliveryChain":
        """The chain on a closed set of nodes."""
        if len(nodes) == len(self.cells):
            return self
        transitions = self.transitions[nodes][:, nodes]
        return DeliveryChain(self.cells[nodes], self.width, transitions, self.slots[nodes])


class Deliveries:
    def __init__(self, environment: Environment, lookup: Lookup, limits: Limits) -> None:
        self._environment, self._lookup, self._limits = environment, lookup, limits
        self._width = lookup.bucket + 1
        self._cells = 2 * environment.size * self._width
        here, ahead = (Front.empty(environment.size, self._width) for _ in range(2))
        self._fronts = here, ahead, Front.empty(self._cells, 1)
        self._leaps = _leaps(environment, lookup)

    def step(self, mass: Floats, tally: Tally | None = None) -> Floats:
        """Where `mass`, by layer, joint state and tokens, is next delivered or stopped."""
        cells = np.flatnonzero(mass)
        # The mass of one layer and one phase travels together, and never meets any other.
        groups = self._environment.dynamics.groups
        first_cells = np.append(groups[:-1], groups[-1] + groups) * self._width
        starts = np.unique(np.searchsorted(cells, first_cells))
        sources = self._sources(cells)._replace(starts=starts, masses=mass.ravel()[cells])
        limits = self._limits._replace(negligible=self._limits.negligible / len(starts))
        arrived = np.zeros(self._cells)
        for rows in self._batches(sources, limits, tally):
            np.add.at(arrived, sources.cells[rows.places], rows.masses)
        return arrived.reshape(mass.shape)

    def chain(self, cells: Ints) -> DeliveryChain | None:
        """All that `cells` lead to, which come first. None if it is too dense to be of use."""
        from scipy import sparse

        sources, batches, nodes, entries = self._sources(cells), [], 0, 0
        with stage("deliveries") as report:
            for rows in self._batches(sources, self._limits):
                nodes, entries = nodes + len(rows.lengths), entries + len(rows.places)
                if entries > min(_MOST_ENTRIES, _MOST_ENTRIES_A_NODE * nodes):
                    return None
                batches.append(rows)
                report(nodes, int(sources.total[0]))
        lengths, slots, places, chances = map(np.concatenate, zip(*batches, strict=True))
        offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
        matrix = sparse.csr_matrix((chances, places, offsets), (nodes, nodes))
        # What was dropped stays where it is, so that the chain neither gains nor loses mass.
        dropped = 1 - (1 - self._limits.discount) * slots - matrix @ np.ones(nodes)
        matrix += sparse.csr_matrix((dropped, np.arange(nodes), np.arange(nodes + 1)))
        return DeliveryChain(sources.cells[:nodes], self._width, matrix, slots)

    def _sources(self, cells: Ints) -> Sources:
        room, numbers = np.empty(self._cells, np.int64), np.full(self._cells, -1)
        room[: len(cells)], numbers[cells] = cells, np.arange(len(cells))
        return Sources(room, np.array([len(cells)]), numbers, np.zeros(0, np.int64), np.zeros(0))

    def _batches(
        self, sources: Sources, limits: Limits, tally: Tally | None = None
    ) -> Iterator[Rows]:
        entries = self._cells + _BATCH_ENTRIES
        sizes = (_BATCH_ROWS, "i8"), (_BATCH_ROWS, "f8"), (entries, "i4"), (entries, "f8")
        room, done = Rows(*(np.empty(*size) for size in sizes)), 0
        inputs = self._environment.dynamics, self._lookup, self._leaps, limits, sources
        while count := follow(*inputs, done, self._fronts, room, tally or Tally.none()):
            used = int(room.lengths[:count].sum())
            lengths, slots, places, masses = room
            yield Rows(
                lengths[:count].copy(),
                slots[:count].copy(),
                places[:used].copy(),
                masses[:used].copy(),
            )
            done += count


def _leaps(environment: Environment, lookup: Lookup) -> Leaps:
    """Mass can leap where a clock tells all but the state of a small channel."""
    chain, dynamics = environment.chain, environment.dynamics
    period = len(dynamics.groups) - 1
    states = chain.size // period
    is_even = states <= MOST_STATES_TO_LEAP and (np.diff(dynamics.groups) == states).all()
    if (
        not is_even
        or dynamics.arrival.all()
        or np.ptp(environment.query.reshape(period, -1), axis=1).any()
    ):
        return Leaps(np.zeros(chain.size, np.int64), np.zeros((0, 0), np.int32), np.ones((1, 1, 1)))
    moves, phases = np.zeros((period, states, states)), np.arange(period)
    moves[chain.sources // states, chain.sources % states, chain.successors % states] = (
        chain.probabilities
    )
    powers = [moves[period // 2]]
    for _ in range(period.bit_length()):
        powers.append(np.einsum("ab,bc->ac", powers[-1], powers[-1]))
    is_loud = (moves != powers[0]).any(axis=(1, 2)) | (dynamics.arrival[::states] > 0)
    ends = np.flatnonzero(is_loud | (phases == period - 1))
    first_sends = _first_sends(lookup).reshape(lookup.bucket, period, states).min(axis=2)
    return Leaps(ends[np.searchsorted(ends, phases)] - phases, first_sends, np.array(powers))


def _first_sends(lookup: Lookup) -> Any:
    rows = lookup.first_rows + np.arange(lookup.bucket)[:, None]
    firsts = lookup.offsets[rows]
    ages = np.append(lookup.switches, 0)[firsts]
    return np.where(lookup.offsets[rows + 1] > firsts, ages, 2**31 - 1).astype(np.int32)
