"""The part of the state that the node cannot influence: channel, queries and refill phase."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Levels, Lookup
from qaoi_offline.solver.stationary.model import StationaryModel

_MOST_LANES = 32
"""Enough to fill the vector units. More only lengthen the ramp at each end of a block."""
_WORKING_STATES = 2_000_000
"""Of one array with all its lanes: 16 MB, so that the three of a sweep stay near the cache."""


@dataclass(frozen=True, eq=False)
class RulesInModel:
    """What an evaluation needs of a policy. The scenario only words its errors."""

    scenario: Scenario
    model: StationaryModel
    layout: Layout
    rules: Rules


@dataclass(frozen=True, eq=False)
class Environment:
    """The joint states that can be reached, with the parts that each is made of."""

    chain: Chain
    dynamics: Dynamics
    phase: Ints
    channel: Ints
    query: Ints

    @classmethod
    def of(cls, scenario: Scenario, model: StationaryModel, period: int = 1) -> "Environment":
        """`period` is that of a policy with a clock of its own."""
        layout = Layout.of(model.channel, model.queries, model.energy, period)
        factors = model.size_factors(scenario, layout.size)
        limits.require_at_most(scenario, limits.MAX_LAYER_STATES, "states of one age", factors)
        channel, queries = (
            Chain.cycle(1) if each.is_clocked else each for each in (model.channel, model.queries)
        )
        edges = layout.period * len(channel.successors) * len(queries.successors)
        factors = {next(iter(factors)): edges}
        limits.require_at_most(scenario, limits.MAX_TRANSITIONS, "transitions", factors)

        joint = _product(_product(Chain.cycle(layout.period), channel), queries)
        positions, groups = _cyclic_order(joint)
        chain = _restrict(joint, positions)
        phase, *observed = np.unravel_index(positions, (layout.period, channel.size, queries.size))
        channel_state, query_state = (
            (each.start + phase) % each.size if each.is_clocked else state
            for each, state in zip((model.channel, model.queries), observed, strict=True)
        )
        dynamics = Dynamics(
            groups,
            chain.offsets,
            chain.successors,
            chain.probabilities,
            success=1 - model.loss[channel_state],
            arrival=model.energy.arrival_probability(phase),
            weight=model.weight[query_state],
            loss_is_free=model.energy.loss_is_free,
        )
        return cls(chain, dynamics, phase, channel_state, query_state)

    @property
    def size(self) -> int:
        return self.chain.size

    def positions(self, layout: Layout) -> Ints:
        """Each joint state's position in a policy's rules."""
        return layout.position(self.phase, self.channel, self.query)

    def lookup(self, policy: RulesInModel, cap: int) -> Lookup:
        rules = policy.rules.up_to_age(cap)
        first_rows = self.positions(policy.layout) * rules.bucket
        return Lookup(rules.bucket, first_rows, rules.offsets, rules.switches)

    @cached_property
    def quiet_slots(self) -> Ints:
        """By state, for how many slots the state with the next number follows, without a token."""
        chain, states = self.chain, np.arange(self.size)
        is_certain = (np.diff(chain.offsets) == 1) & (
            chain.successors[chain.offsets[:-1]] == states + 1
        )
        ends = np.flatnonzero(~is_certain | (self.dynamics.arrival > 0))
        return ends[np.searchsorted(ends, states)] - states

    @cached_property
    def levels(self) -> Levels | None:
        """By the phase or by the time since a query, whichever makes the longer cycles."""
        groups = self.dynamics.groups
        phase = np.repeat(np.arange(len(groups) - 1), np.diff(groups))
        by_query = self._as_levels(self.query) if self.query.max() > phase.max() else None
        return by_query or self._as_levels(phase)

    def _as_levels(self, level: Ints) -> Levels | None:
        chain = self.chain
        after = level[chain.successors]
        if level[chain.start] or not ((after == 0) | (after == level[chain.sources] + 1)).all():
            return None
        # All cycles must be alike, so that one cost rate and one length hold for all.
        returns = np.bincount(chain.sources, chain.probabilities * (after == 0))
        states, counts = np.argsort(level, kind="stable"), np.bincount(level)
        offsets = np.append(0, np.cumsum(counts))
        if self.classes.max() > 0 or not np.allclose(returns, returns[states[offsets[level]]]):
            return None
        place = np.argsort(states) - offsets[level]
        return Levels(states, offsets, np.ascontiguousarray(level), place, int(counts.max()))

    @property
    def is_periodic(self) -> bool:
        """Whether the levels are the phases of a clock, so that all cycles last as long."""
        return self.levels is not None and len(self.levels.offsets) == len(self.dynamics.groups)

    @cached_property
    def cycle_slots(self) -> float:
        """The mean time until level 0 comes round again; 0 without levels."""
        return 1 / float(self.occupancy[self.levels.level == 0].sum()) if self.levels else 0.0

    @cached_property
    def classes(self) -> Ints:
        """The recurrent class of each state, from 0, or -1 for a transient state."""
        if self.chain.is_clocked:
            return np.zeros(self.size, dtype=np.int64)
        return recurrent_classes(as_matrix(self.chain))

    @cached_property
    def absorption(self) -> Floats:
        """By state and class, the probability of ending in that class."""
        if self.classes.max() == 0:
            return np.ones((self.size, 1))
        from scipy.sparse import identity
        from scipy.sparse.linalg import splu

        absorbed: Floats = (self.classes[:, None] == np.arange(self.classes.max() + 1)).astype(
            float
        )
        transient = self.classes < 0
        leaving = as_matrix(self.chain)[transient]
        staying = identity(leaving.shape[0]) - leaving[:, transient]
        absorbed[transient] = splu(staying.tocsc()).solve(leaving @ absorbed)
        return absorbed

    @cached_property
    def occupancy(self) -> Floats:
        """The long-run share of slots in each state."""
        if self.chain.is_clocked:
            return np.full(self.size, 1 / self.size)
        matrix, shares = as_matrix(self.chain), np.zeros(self.size)
        for label, weight in enumerate(self.absorption[self.chain.start]):
            members = self.classes == label
            shares[members] = weight * stationary_distribution(matrix[members][:, members])
        return shares

    def wait_slots(self, energy: Energy) -> int:
        """Roughly the time between deliveries. Only the speed of a solve depends on it."""
        success = self.dynamics.success
        link_share = float(self.occupancy[success > 0].sum())
        if link_share == 0:
            return 1
        wait_slots = energy.wait_slots(link_share, (self.occupancy * success).sum() / link_share)
        return min(wait_slots, limits.MAX_AGE_SLOTS)

    def lanes(self, bucket: int) -> int:
        """How many slots of the period a sweep takes side by side."""
        period = len(self.dynamics.groups) - 1
        most = max(1, min(_MOST_LANES, _WORKING_STATES // (self.size * (bucket + 1))))
        return math.ceil(period / math.ceil(period / most))

    def every_class_has(self, values: Floats) -> bool:
        return set(self.classes[values > 0].tolist()) >= set(range(self.classes.max() + 1))


def as_matrix(chain: Chain) -> Any:
    from scipy.sparse import csr_matrix

    return csr_matrix((chain.probabilities, chain.successors, chain.offsets), (chain.size,) * 2)


def is_ergodic(chain: Chain) -> bool:
    """Whether the chain is irreducible and aperiodic."""
    return not recurrent_classes(as_matrix(chain)).any() and len(_cyclic_order(chain)[1]) == 2


def recurrent_classes(matrix: Any) -> Ints:
    """Label the closed communicating classes of a sparse transition matrix; -1 elsewhere."""
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(matrix, connection="strong")
    sources, targets = (component[ends] for ends in matrix.nonzero())
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != targets]] = False
    labels: Ints = np.where(closed, np.cumsum(closed) - 1, -1)[component]
    return labels


def stationary_distribution(matrix: Any) -> Floats:
    """Of an irreducible sparse chain: the visits to each state between two visits to state 0."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    visits = np.ones(matrix.shape[0])
    if len(visits) > 1:
        others = identity(len(visits) - 1) - matrix[1:, 1:].T
        visits[1:] = splu(others.tocsc()).solve(matrix[0, 1:].toarray().ravel())
    shares: Floats = visits / visits.sum()
    return shares


def _product(first: Chain, second: Chain) -> Chain:
    """Two independent chains as one, whose state is `first * second.size + second`."""
    if second.size == 1:
        return first
    chain = Chain.from_edges(
        np.add.outer(first.sources * second.size, second.sources).ravel(),
        np.add.outer(first.successors * second.size, second.successors).ravel(),
        np.outer(first.probabilities, second.probabilities).ravel(),
    )
    return replace(chain, start=first.start * second.size + second.start)


def _cyclic_order(chain: Chain) -> tuple[Ints, Ints]:
    """The reachable states sorted into cyclic groups, the start first; and the groups' offsets."""
    if chain.is_clocked:
        return (chain.start + np.arange(chain.size)) % chain.size, np.arange(chain.size + 1)
    from scipy.sparse.csgraph import dijkstra

    distance = dijkstra(as_matrix(chain), indices=chain.start, unweighted=True)
    steps = np.where(np.isfinite(distance), distance, -1).astype(np.int64)
    live = steps[chain.sources] >= 0
    period = np.gcd.reduce(steps[chain.sources[live]] + 1 - steps[chain.successors[live]])
    states = np.flatnonzero(steps >= 0)
    group = steps[states] % period
    offsets = np.concatenate(([0], np.cumsum(np.bincount(group))))
    return states[np.lexsort((steps[states], group))], offsets


def _restrict(chain: Chain, states: Ints) -> Chain:
    """The chain on a closed set of `states`, numbered in that order."""
    number = np.full(chain.size, -1)
    number[states] = np.arange(len(states))
    kept = number[chain.sources] >= 0
    return Chain.from_edges(
        number[chain.sources[kept]], number[chain.successors[kept]], chain.probabilities[kept]
    )
