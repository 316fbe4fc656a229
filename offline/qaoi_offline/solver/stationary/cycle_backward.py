"""The compiled Bellman sweep over one cycle, back in time.

Where every transition leads one level on or back to level 0, as between two queries, the values
at level 0 determine all others. Only those and the last two levels are stored. A row is one
joint state and number of tokens, and runs over `ages`.

`ages` may skip: the value of an age between two of them is then interpolated. The true values are
concave in the age, so this errs low, and what it gives is a lower bound.
"""

import numpy as np
from numpy import uint64 as unsigned

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Levels


@compiled
def sweep(
    dynamics: Dynamics,
    levels: Levels,
    discount: float,
    ages: Floats,
    start: Floats,
    tie: float,
    points: Ints,
) -> tuple[Floats, int]:
    """The rows of level 0, given those in `start` for when it comes round again.

    Unless `points` is empty, sending must win by more than `tie`, the (row, age) of each switch
    point is written there if it fits, and their number is returned too.
    """
    _, width, count = start.shape
    block = levels.widest * width
    rows = np.empty((3 * block, count))  # Level 0, then odd and even levels in turn.
    onward = np.zeros(count)  # The share of the way to the next of `ages` that one slot goes.
    for i in range(count - 1):
        onward[i] = 1 / (ages[i + 1] - ages[i])
    for row in range(len(start) * width):
        for i in range(count):
            rows[row, i] = start[row // width, row % width, i]
    expected, wait, below = np.zeros(count + 1), np.empty(count), np.empty(count)
    saving, found, fresh_below = np.zeros(count + 1), 0, 0.0
    for level in range(len(levels.offsets) - 2, -1, -1):
        now, later = (1 + level % 2) * block, (2 - level % 2) * block
        for state in levels.states[levels.offsets[level] : levels.offsets[level + 1]]:
            chance, weight = dynamics.success[state], dynamics.weight[state]
            fee = dynamics.price * (chance if dynamics.loss_is_free else 1.0)
            for tokens in range(width):
                _expect(dynamics, levels, discount, state, tokens, width, later, rows, expected)
                for i in range(unsigned(count)):
                    wait[i] = expected[i] + onward[i] * (expected[i + unsigned(1)] - expected[i])
                out = unsigned(now + levels.place[state] * width + tokens)
                lost, won = wait if dynamics.loss_is_free else below, chance * fresh_below + fee
                if tokens == 0 or chance == 0:
                    for i in range(unsigned(count)):
                        rows[out, i] = wait[i] + weight * ages[i]
                elif len(points) == 0:
                    for i in range(unsigned(count)):
                        send = (1 - chance) * lost[i] + won
                        rows[out, i] = (send if send < wait[i] else wait[i]) + weight * ages[i]
                else:
                    for i in range(unsigned(count)):
                        saved = wait[i] - (1 - chance) * lost[i] - won
                        saved = saved if saved > tie + 1e-14 * abs(wait[i]) else 0.0  # Rounding.
                        saving[i + unsigned(1)] = saved
                        rows[out, i] = wait[i] - saved + weight * ages[i]
                    found = _switches(saving, ages, state * (width - 1) + tokens - 1, found, points)
                wait, below, fresh_below = below, wait, expected[0]
    return rows[block : block + len(start) * width], found


@piece
def _expect(
    dynamics: Dynamics,
    levels: Levels,
    discount: float,
    state: int,
    tokens: int,
    width: int,
    later: int,
    rows: Floats,
    out: Floats,
) -> None:
    """By next age, the discounted value after the token's arrival and the transition."""
    for edge in range(dynamics.offsets[state], dynamics.offsets[state + 1]):
        successor, chance = dynamics.successors[edge], discount * dynamics.probabilities[edge]
        first = levels.place[successor] * width + (later if levels.level[successor] else 0)
        unchanged, refilled = unsigned(first + tokens), unsigned(first + min(tokens + 1, width - 1))
        more = chance * dynamics.arrival[state]
        same = chance - more
        if edge == dynamics.offsets[state]:
            for i in range(unsigned(rows.shape[1])):
                out[i] = same * rows[unchanged, i] + more * rows[refilled, i]
        else:
            for i in range(unsigned(rows.shape[1])):
                out[i] += same * rows[unchanged, i] + more * rows[refilled, i]


@piece
def _switches(saving: Floats, ages: Floats, row: int, found: int, points: Ints) -> int:
    """`saving[i + 1]` is that of `ages[i]`. Blocks without a switch are skipped as vectors."""
    for first in range(0, len(ages), 64):
        last, changes = min(first + 64, len(ages)), 0
        for i in range(unsigned(first), unsigned(last)):
            changes += (saving[i] > 0) != (saving[i + unsigned(1)] > 0)
        for index in range(first, last if changes else first):
            if (saving[index] > 0) != (saving[index + 1] > 0):
                if found < len(points):
                    points[found, 0], points[found, 1] = row, int(ages[index])
                found += 1
    return found
