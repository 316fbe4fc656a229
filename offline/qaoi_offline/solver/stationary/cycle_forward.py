"""The compiled forward sweep over one cycle: from level 0 until it comes round again.

A row is one joint state and number of tokens, and holds the mass at age a in entry a - 1. Only
its first `lengths[row]` entries count; what little is older is added to the last of them.
"""

import numpy as np
from numpy import uint64 as unsigned

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Levels, Lookup, Tally


@compiled
def sweep(
    dynamics: Dynamics,
    levels: Levels,
    lookup: Lookup,
    negligible: float,
    mass: Floats,
    fresh: Floats,
    tally: Tally,
) -> Floats:
    """`mass` is by state of level 0, tokens and age.

    Unless `tally.slots` is empty, it is filled, and so is `fresh`: the mass of age 1, by joint
    state and tokens.
    """
    _, width, cap = mass.shape
    block, first_rows = levels.widest * width, len(mass) * width
    rows = np.zeros((3 * block, cap + 1))  # Level 0 again, then even and odd levels in turn.
    lengths, won = np.zeros(3 * block, np.int64), np.zeros(width)
    for row in range(first_rows):
        lengths[block + row] = cap
        for i in range(cap):
            rows[block + row, i] = mass[row // width, row % width, i]
    for level in range(len(levels.offsets) - 1):
        now, later = (1 + level % 2) * block, (2 - level % 2) * block
        for state in levels.states[levels.offsets[level] : levels.offsets[level + 1]]:
            first = now + levels.place[state] * width
            for row in range(first, first + width):
                while lengths[row] > 1 and abs(rows[row, lengths[row] - 1]) <= negligible:
                    lengths[row] -= 1
                    rows[row, lengths[row] - 1] += rows[row, lengths[row]]
                if len(tally.slots) and lengths[row]:
                    fresh[state, row - first] = rows[row, 0]
                    _count(rows, row, lengths[row], dynamics.weight[state], state, tally)
            _send(dynamics, lookup, state, first, rows, lengths, won, tally.sends)
            for edge in range(dynamics.offsets[state], dynamics.offsets[state + 1]):
                successor, chance = dynamics.successors[edge], dynamics.probabilities[edge]
                target = levels.place[successor] * width + (later if levels.level[successor] else 0)
                more = chance * dynamics.arrival[state]
                for tokens in range(width):
                    row, fewer = first + tokens, max(tokens - 1, 0)
                    same, refill = chance if tokens == width - 1 else chance - more, more
                    if tokens == 0:
                        refill = 0.0
                    born = same * won[tokens] + refill * won[fewer]
                    _age(rows, lengths, target + tokens, row, same, first + fewer, refill, born)
            for row in range(first, first + width):
                lengths[row] = 0
    arrived = np.zeros(mass.shape)
    for row in range(first_rows):
        for i in range(lengths[row]):
            arrived[row // width, row % width, i] = rows[row, i]
    return arrived


@piece
def _lengthen(rows: Floats, lengths: Ints, row: int, length: int) -> None:
    for i in range(unsigned(lengths[row]), unsigned(length)):
        rows[unsigned(row), i] = 0.0
    lengths[row] = max(lengths[row], length)


@piece
def _age(
    rows: Floats,
    lengths: Ints,
    target: int,
    one: int,
    share: float,
    other: int,
    other_share: float,
    fresh: float,
) -> None:
    """Add to `target` shares of two rows, a slot older, and `fresh` at age 1."""
    if share == 0:
        one, share, other_share = other, other_share, 0.0
    if other_share == 0:
        other = one
    if lengths[one] < lengths[other]:
        one, other, share, other_share = other, one, other_share, share
    longest = lengths[one] if share else 0
    both, length = unsigned(lengths[other]), unsigned(longest)
    out, long, short, step = unsigned(target), unsigned(one), unsigned(other), unsigned(1)
    if lengths[target] == 0:
        rows[target, 0], lengths[target] = fresh, longest + 1
        for i in range(min(both, length)):
            rows[out, i + step] = share * rows[long, i] + other_share * rows[short, i]
        for i in range(both, length):
            rows[out, i + step] = share * rows[long, i]
    else:
        _lengthen(rows, lengths, target, longest + 1)
        rows[target, 0] += fresh
        for i in range(min(both, length)):
            rows[out, i + step] += share * rows[long, i] + other_share * rows[short, i]
        for i in range(both, length):
            rows[out, i + step] += share * rows[long, i]
    cap = rows.shape[1] - 1
    if lengths[target] > cap:
        rows[target, cap - 1] += rows[target, cap]
        lengths[target] = cap


@piece
def _send(
    dynamics: Dynamics,
    lookup: Lookup,
    state: int,
    first: int,
    rows: Floats,
    lengths: Ints,
    won: Floats,
    sends: Floats,
) -> None:
    """Spend a token where the policy sends; `won` gets what is delivered, by the tokens left."""
    chance = dynamics.success[state]
    for left in range(lookup.bucket):
        rule, row, sent = lookup.first_rows[state] + left, first + left + 1, 0.0
        after_loss = row if dynamics.loss_is_free else row - 1
        source, lost = unsigned(row), unsigned(after_loss)
        end = lookup.offsets[rule + 1]
        for index in range(lookup.offsets[rule], end, 2):
            low = lookup.switches[index] - 1
            high = min(lookup.switches[index + 1] - 1, lengths[row]) if index + 1 < end else -1
            high = lengths[row] if high < 0 else high
            if low >= high:
                break
            _lengthen(rows, lengths, after_loss, high)
            for i in range(unsigned(low), unsigned(high)):
                share = rows[source, i]
                rows[source, i] = 0.0
                rows[lost, i] += share * (1 - chance)
                sent += share
        won[left] = sent * chance
        sends[0] += sent
        sends[1] += sent * chance


@piece
def _count(rows: Floats, row: int, length: int, weight: float, state: int, tally: Tally) -> None:
    label = unsigned(tally.labels[state])
    for i in range(unsigned(length)):
        tally.slots[label, i + unsigned(1)] += rows[unsigned(row), i]
    for i in range(unsigned(length if weight else 0)):
        tally.read[label, i + unsigned(1)] += weight * rows[unsigned(row), i]
