"""A policy's chain as seen at deliveries, as a sparse matrix.

A node of it is a joint state and a number of tokens in which the age is 1. Building it costs
several sweeps, and it pays where sweeps stall because the tokens change slowly: in a large
bucket, or under steady refill and low loss.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as unsigned
from scipy import sparse

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.environment import Environment, as_matrix
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Lookup

_MOST_ENTRIES = 40_000_000
"""Half a gigabyte. A chain with more is left to the sweeps."""
_MOST_ENTRIES_A_NODE = 1000
"""Past this, one product with the matrix costs as much as a sweep."""
_LONGEST_CAPS = 30
"""A policy that has not delivered after so many times the age cap is taken to have given up."""
_BATCH_NODES = 2000
"""Few enough that progress is reported, and Ctrl-C heard, about once a second."""


class _Found(NamedTuple):
    """Nodes in the order found. A node's cell is `state * (bucket + 1) + tokens`."""

    cells: Ints
    numbers: Ints
    """By cell, the node's place in `cells`, or -1."""
    total: Ints


class _Front(NamedTuple):
    """The mass of one slot. `states[1 : states[0] + 1]` lists those that hold any."""

    states: Ints
    mass: Floats


class _Batch(NamedTuple):
    """Some rows of the matrix: each one's length and time, then all their entries."""

    lengths: Ints
    slots: Floats
    columns: Any
    chances: Floats


@dataclass(frozen=True)
class DeliveryChain:
    cells: Ints
    """By node, `state * width + tokens`."""
    width: int
    transitions: Any
    """The discounted chance of each next delivery."""
    slots: Floats
    """By node, the discounted time to the next delivery."""

    @classmethod
    def of_every_send(
        cls, environment: Environment, rules: Rules, discount: float, negligible: float, cap: int
    ) -> "DeliveryChain | None":
        """With every node that any send can lead to. `rules` are by joint state."""
        states, left = np.divmod(np.flatnonzero(np.diff(rules.offsets)), rules.bucket)
        sends = np.zeros((environment.size, rules.bucket + 1))
        sends[states, left] = 1
        arrival = environment.dynamics.arrival[:, None]
        after = sends * (1 - arrival) + np.roll(sends, 1, axis=1) * arrival
        seeds = np.flatnonzero(as_matrix(environment.chain).T @ after)
        first_rows = np.arange(environment.size) * rules.bucket
        lookup = Lookup(rules.bucket, first_rows, rules.offsets, rules.switches)
        return cls.of(environment, lookup, seeds, discount, negligible, cap) if len(seeds) else None

    @classmethod
    def of(
        cls,
        environment: Environment,
        lookup: Lookup,
        seeds: Ints,
        discount: float,
        negligible: float,
        cap: int,
    ) -> "DeliveryChain | None":
        """The part that the cells `seeds` lead to, with `negligible` chances dropped.

        None if it is too dense to be of use, or if the policy can give up delivering.
        """
        width, size = lookup.bucket + 1, environment.size * (lookup.bucket + 1)
        found = _Found(np.empty(size, np.int64), np.full(size, -1), np.array([len(seeds)]))
        found.cells[: len(seeds)], found.numbers[seeds] = seeds, np.arange(len(seeds))
        fronts = tuple(
            _Front(np.zeros(environment.size + 1, np.int64), np.zeros((environment.size, width)))
            for _ in range(2)
        )
        rule = environment.dynamics, lookup, discount, negligible, _LONGEST_CAPS * (cap + 100)
        batches, row = [], np.zeros(size)
        room = tuple(np.empty(_BATCH_NODES * _MOST_ENTRIES_A_NODE, kind) for kind in ("i4", "f8"))
        done = entries = 0
        with stage("deliveries") as report:
            while done < found.total[0]:
                batch = _Batch(np.zeros(_BATCH_NODES, np.int64), np.zeros(_BATCH_NODES), *room)
                rows = _rows(*rule, done, found, fronts, row, batch)
                used = int(batch.lengths.sum())
                done, entries = done + rows, entries + used
                if rows == 0 or entries > _MOST_ENTRIES:
                    return None
                kept = (part[:used].copy() for part in room)
                batches.append((batch.lengths[:rows], batch.slots[:rows], *kept))
                report(done, int(found.total[0]))
        lengths, slots, columns, chances = map(np.concatenate, zip(*batches, strict=True))
        offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
        matrix = sparse.csr_matrix((chances, columns, offsets), (done, done))
        # What was dropped stays where it is, so that the chain neither gains nor loses mass.
        dropped = 1 - (1 - discount) * slots - matrix @ np.ones(done)
        return cls(found.cells[:done], width, matrix + sparse.diags(dropped), slots)


@compiled
def _rows(
    dynamics: Dynamics,
    lookup: Lookup,
    discount: float,
    negligible: float,
    longest_slots: int,
    first: int,
    found: _Found,
    fronts: tuple[_Front, ...],
    row: Floats,
    batch: _Batch,
) -> int:
    """Fills `batch` from node `first` on. Returns its rows, or 0 if there is no use in it."""
    (here, ahead), width = fronts, lookup.bucket + 1
    lengths, slots, columns, chances = batch
    touched, entries, rows = np.empty(len(row) + 1, np.int64), 0, 0
    while rows < len(lengths) and first + rows < found.total[0]:
        cell, touched[0] = found.cells[first + rows], 0
        low, high = cell % width, cell % width + 1  # The token counts that hold any mass.
        here.states[0], here.states[1], here.mass[cell // width, low] = 1, cell // width, 1.0
        age = 1
        while low < high:
            if age > longest_slots:
                return 0
            lowest, ahead.states[0] = max(low - 1, 0), 0
            for entry in range(1, here.states[0] + 1):
                state = here.states[entry]
                for tokens in range(unsigned(low), unsigned(high)):
                    slots[rows] += here.mass[unsigned(state), tokens]
                _send(dynamics, lookup, discount, state, low, high, age, here.mass, row, touched)
                _advance(dynamics, discount, state, lowest, high, here.mass, ahead)
            here, ahead, age = ahead, here, age + 1
            low, high = lowest, min(high + 1, width)
            while low < high and _drop(here, low, negligible):
                low += 1
            while low < high and _drop(here, high - 1, negligible):
                high -= 1
        for entry in range(1, touched[0] + 1):
            cell = touched[entry]
            if row[cell] > negligible:
                if entries == len(columns):
                    return 0
                if found.numbers[cell] < 0:
                    found.numbers[cell], found.cells[found.total[0]] = found.total[0], cell
                    found.total[0] += 1
                columns[entries], chances[entries] = found.numbers[cell], row[cell]
                entries, lengths[rows] = entries + 1, lengths[rows] + 1
            row[cell] = 0.0
        rows += 1
    return rows


@piece
def _send(
    dynamics: Dynamics,
    lookup: Lookup,
    discount: float,
    state: int,
    low: int,
    high: int,
    age: int,
    mass: Floats,
    row: Floats,
    touched: Ints,
) -> None:
    """Spend a token where the policy sends, and add what is delivered to `row`, by cell."""
    first, width = lookup.first_rows[state] - 1, lookup.bucket + 1
    if lookup.offsets[first + max(low, 1)] == lookup.offsets[first + high]:
        return
    for tokens in range(max(low, 1), high):
        sends = False
        for switch in range(lookup.offsets[first + tokens], lookup.offsets[first + tokens + 1]):
            sends ^= lookup.switches[switch] <= age
        if not sends:
            continue
        sent, mass[state, tokens] = mass[state, tokens], 0.0
        delivered = sent * dynamics.success[state]
        mass[state, tokens if dynamics.loss_is_free else tokens - 1] += sent - delivered
        for edge in range(dynamics.offsets[state], dynamics.offsets[state + 1]):
            moved = discount * delivered * dynamics.probabilities[edge]
            for arrived in range(2):
                cell = dynamics.successors[edge] * width + tokens - 1 + arrived
                share = dynamics.arrival[state] if arrived else 1 - dynamics.arrival[state]
                if row[cell] == 0 and moved * share > 0:
                    touched[0] += 1
                    touched[touched[0]] = cell
                row[cell] += moved * share


@piece
def _advance(
    dynamics: Dynamics,
    discount: float,
    state: int,
    low: int,
    high: int,
    mass: Floats,
    ahead: _Front,
) -> None:
    """Move the mass of `state` through the token's arrival and the transition."""
    source, one, top = unsigned(state), unsigned(1), min(high, mass.shape[1] - 1)
    for edge in range(dynamics.offsets[state], dynamics.offsets[state + 1]):
        successor, chance = dynamics.successors[edge], discount * dynamics.probabilities[edge]
        entry = 1
        while entry <= ahead.states[0] and ahead.states[entry] != successor:
            entry += 1
        ahead.states[entry], ahead.states[0] = successor, max(ahead.states[0], entry)
        more, target = chance * dynamics.arrival[state], unsigned(successor)
        same = chance - more
        ahead.mass[target, low] += same * mass[source, low]
        for tokens in range(unsigned(low + 1), unsigned(high)):
            ahead.mass[target, tokens] += (
                same * mass[source, tokens] + more * mass[source, tokens - one]
            )
        ahead.mass[target, top] += more * mass[source, high - 1]
    for tokens in range(unsigned(low), unsigned(high)):
        mass[source, tokens] = 0.0


@piece
def _drop(front: _Front, tokens: int, negligible: float) -> bool:
    """Clear the mass with this many tokens, if it is negligible."""
    total = 0.0
    for entry in range(1, front.states[0] + 1):
        total += front.mass[front.states[entry], tokens]
    if total > negligible:
        return False
    for entry in range(1, front.states[0] + 1):
        front.mass[front.states[entry], tokens] = 0.0
    return True
