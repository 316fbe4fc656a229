"""The compiled Bellman sweep over one cycle, back in time.

Where every transition leads one level on or back to level 0, as between two queries, the values
at level 0 determine all others. Only those and the last two levels are stored. A row is one
joint state and number of tokens, and runs over `ages`.

`ages` may skip: the value of an age between two of them is then interpolated. The true values are
concave in the age, so this errs low, and what it gives is a lower bound.

On a clock, the sweep leaps over the slots in which nothing happens and nothing is worth sending.
"""

import numpy as np
from numpy import uint64 as unsigned

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Levels

TIE, _ROUNDING = 1e-10, 1e-14
"""A send is not made if it saves fewer slots of age than this, plus this share of the value."""


@compiled
def sweep(
    dynamics: Dynamics,
    levels: Levels,
    quiet_slots: Ints,
    discount: float,
    cost_rate: float,
    ages: Floats,
    start: Floats,
    held: Floats,
    fresh: Floats,
    points: Ints,
) -> tuple[Floats, int]:
    """The rows of level 0, given those in `start` for when it comes round again.

    `fresh` gets the values at age 1, by joint state and tokens. The sweep goes on with those in
    `held` instead, where they are not NaN.

    Unless `points` is empty, ties wait, the (row, age) of each switch point is written there if it
    fits, and their number is returned too.
    """
    _, width, count = start.shape
    block = levels.widest * width
    # Level 0, then odd and even levels in turn, then room for `_expect`. A last entry pads each.
    rows = np.zeros((3 * block + 1, count + 1))
    onward = np.zeros(count)  # The share of the way to the next of `ages` that one slot goes.
    for i in range(count - 1):
        onward[i] = 1 / (ages[i + 1] - ages[i])
    for row in range(len(start) * width):
        for i in range(count):
            rows[row, i] = start[row // width, row % width, i]
    for place in range(len(start)):
        _exchange(held, fresh, levels.states[place], place * width, rows)
    wait, below = np.zeros(count), np.zeros(count)
    found, fresh_below, ties_wait = int(np.int64(0)), 0.0, len(points) > 0
    level, one_age = len(levels.offsets) - 2, int(np.int64(1))
    while level >= 0:
        now, later, sending = (1 + level % 2) * block, (2 - level % 2) * block, 0
        for state in levels.states[levels.offsets[level] : levels.offsets[level + 1]]:
            chance, weight = dynamics.success[state], dynamics.weight[state]
            fee = dynamics.price * (chance if dynamics.loss_is_free else 1.0)
            for tokens in range(width):
                source = _expect(dynamics, levels, state, tokens, width, later, rows)
                expected = rows[source]
                out = rows[now + levels.place[state] * width + tokens]
                lost, won = wait if dynamics.loss_is_free else below, chance * fresh_below + fee
                if tokens == 0 or chance == 0:
                    won = np.inf
                sends = 0
                for i in range(unsigned(count)):
                    near = expected[i]
                    waiting = discount * (near + onward[i] * (expected[i + unsigned(1)] - near))
                    send = (1 - chance) * (waiting if dynamics.loss_is_free else below[i]) + won
                    is_sent = _sends(waiting, send)
                    sends += is_sent
                    wait[i] = waiting
                    best = send if (is_sent if ties_wait else send < waiting) else waiting
                    out[i] = best + weight * ages[i] - cost_rate
                if sends and ties_wait:
                    row = state * (width - 1) + tokens - 1
                    found = _switches(wait, lost, 1 - chance, won, ages, row, found, points)
                sending += sends
                wait, below, fresh_below = below, wait, discount * expected[0]
            _exchange(held, fresh, state, now + levels.place[state] * width, rows)
        state, may_leap = levels.states[level], levels.widest == 1 and not sending
        idle = _idle_slots(dynamics, quiet_slots, state) if may_leap else 0
        if idle:
            level -= idle
            target = (1 + level % 2) * block
            later_rows, earlier_rows = rows[now : now + width], rows[target : target + width]
            for slots in range(1, idle):
                _wait(
                    ages,
                    one_age,
                    slots,
                    discount,
                    cost_rate,
                    later_rows,
                    fresh[state - slots].reshape(width, 1),
                )
            _wait(ages, count, idle, discount, cost_rate, later_rows, earlier_rows)
            _exchange(held, fresh, state - idle, target, rows)
        level -= 1
    return rows[block : block + len(start) * width, :count], found


@piece
def _exchange(held: Floats, fresh: Floats, state: int, first: int, rows: Floats) -> None:
    for tokens in range(held.shape[1]):
        fresh[state, tokens] = rows[first + tokens, 0]
        if not np.isnan(held[state, tokens]):
            rows[first + tokens, 0] = held[state, tokens]


@piece
def _idle_slots(dynamics: Dynamics, quiet_slots: Ints, state: int) -> int:
    """How many slots before `state`, in which nothing is worth sending, are alike in that.

    Until a query or a token comes, an earlier send over a link that is no better only delivers
    older data.
    """
    if dynamics.weight[state] > 0:
        return 0
    first = state
    while first and quiet_slots[first - 1] and dynamics.weight[first - 1] == 0:
        if dynamics.success[first - 1] > dynamics.success[state]:
            break
        first -= 1
    return state - first


@piece
def _wait(
    ages: Floats,
    count: int,
    slots: int,
    discount: float,
    cost_rate: float,
    later: Floats,
    out: Floats,
) -> None:
    """The rows' first `count` ages, so many slots of waiting earlier. `out` may be `later`."""
    factor = discount**slots
    charged = cost_rate * (slots if discount == 1 else (1 - factor) / (1 - discount))
    place = np.searchsorted(ages, ages[0] + slots, "right") - 1
    for i in range(count):
        while place < len(ages) - 1 and ages[place + 1] <= ages[i] + slots:
            place += 1
        share = 0.0
        if place < len(ages) - 1 and ages[i] + slots > ages[place]:
            share = (ages[i] + slots - ages[place]) / (ages[place + 1] - ages[place])
        for row in range(len(later)):
            near, far = later[row, unsigned(place)], later[row, unsigned(place + 1)]
            out[row, unsigned(i)] = factor * (near + share * (far - near)) - charged


@piece
def _expect(
    dynamics: Dynamics,
    levels: Levels,
    state: int,
    tokens: int,
    width: int,
    later: int,
    rows: Floats,
) -> int:
    """The row that holds, by next age, the value after the token's arrival and the transition."""
    first_edge, end, arrival = (
        dynamics.offsets[state],
        dynamics.offsets[state + 1],
        dynamics.arrival[state],
    )
    out = unsigned(len(rows) - 1)
    for edge in range(first_edge, end):
        successor, chance = dynamics.successors[edge], dynamics.probabilities[edge]
        first: int = levels.place[successor] * width + (later if levels.level[successor] else 0)
        if end == first_edge + 1 and arrival == 0:
            return first + tokens
        unchanged, refilled = unsigned(first + tokens), unsigned(first + min(tokens + 1, width - 1))
        more = chance * arrival
        same = chance - more
        if edge == first_edge:
            for i in range(unsigned(rows.shape[1])):
                rows[out, i] = same * rows[unchanged, i] + more * rows[refilled, i]
        else:
            for i in range(unsigned(rows.shape[1])):
                rows[out, i] += same * rows[unchanged, i] + more * rows[refilled, i]
    return len(rows) - 1


@piece
def _sends(waiting: float, send: float) -> bool:
    return waiting - send > TIE + _ROUNDING * abs(waiting)


@piece
def _switches(
    wait: Floats,
    lost: Floats,
    loss: float,
    won: float,
    ages: Floats,
    row: int,
    found: int,
    points: Ints,
) -> int:
    """Blocks without a switch are skipped as vectors."""
    is_sending = False
    for first in range(0, len(ages), 128):
        last, changes = min(first + 128, len(ages)), 0
        for i in range(unsigned(first), unsigned(last)):
            changes += _sends(wait[i], loss * lost[i] + won) != is_sending
        for index in range(first, last if changes else first):
            if _sends(wait[index], loss * lost[index] + won) != is_sending:
                if found < len(points):
                    points[found, 0], points[found, 1] = row, int(ages[index])
                found, is_sending = found + 1, not is_sending
    return found
