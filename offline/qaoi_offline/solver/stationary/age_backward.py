"""The compiled Bellman sweep.

The age grows by one or resets to 1. So the values at age 1 and at the age cap determine all
others, by one pass down the ages, and only those two layers are ever stored:
`values[FRESH]` and `values[CAPPED]`, each by joint state and tokens.

On a periodic chain, readings taken in neighbouring slots pass through the same states at
neighbouring ages. They are swept side by side, as `lanes` of one vector: a working row holds
`tokens * lanes + lane`, and the age rises with the lane.

Indices are unsigned where that spares a check for negative ones in an inner loop.
"""

from typing import cast

import numpy as np
from numpy import uint64 as unsigned

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.stationary.kernel_types import Dynamics

FRESH, CAPPED = 0, 1
ROUNDING = 1e-12
"""The share of a value that a sweep over thousands of ages can lose to rounding."""
# With plain numbers, Numba would compile each piece a second time.
ONE_LANE, _FIRST_LANE = cast(int, np.int64(1)), cast(int, np.int64(0))
Span = tuple[int, int]
"""The states from the first number up to the second."""


@piece
def _expect(
    dynamics: Dynamics, discount: float, group: Span, lanes: int, later: Floats, out: Floats
) -> None:
    """For the states of `group`: the discounted value after the token and the transition."""
    width, step = unsigned(later.shape[1]), unsigned(lanes)
    for state in range(unsigned(group[0]), unsigned(group[1])):
        refilled = discount * dynamics.arrival[state]
        unchanged = discount - refilled
        first = unsigned(dynamics.offsets[state])
        for edge in range(first, unsigned(dynamics.offsets[state + unsigned(1)])):
            successor, chance = unsigned(dynamics.successors[edge]), dynamics.probabilities[edge]
            same, more = chance * unchanged, chance * refilled
            if edge == first:
                for i in range(width - step):
                    out[state, i] = same * later[successor, i] + more * later[successor, i + step]
                for i in range(width - step, width):
                    out[state, i] = chance * discount * later[successor, i]
            else:
                for i in range(width - step):
                    out[state, i] += same * later[successor, i] + more * later[successor, i + step]
                for i in range(width - step, width):
                    out[state, i] += chance * discount * later[successor, i]


@piece
def _choose(
    dynamics: Dynamics,
    cost_rate: Floats,
    group: Span,
    lanes: int,
    missed: Floats,
    delivered: Floats,
    out: Floats,
) -> None:
    """For the states of `group`: the better of waiting and sending, less the cost rate."""
    width, step = unsigned(out.shape[1]), unsigned(lanes)
    kept = step if dynamics.loss_is_free else unsigned(0)
    for state in range(unsigned(group[0]), unsigned(group[1])):
        chance, rate = dynamics.success[state], cost_rate[state]
        fee = dynamics.price * (chance if dynamics.loss_is_free else 1.0)
        for i in range(step):
            out[state, i] = missed[state, i] - rate
        for i in range(width - step):
            wait, lost = missed[state, i + step], missed[state, i + kept]
            send = lost + chance * (delivered[state, i] - lost) + fee
            out[state, i + step] = (send if send < wait else wait) - rate


@piece
def _charge(
    dynamics: Dynamics, group: Span, age: int, cap: int, lanes: Floats, out: Floats
) -> None:
    """Add the age where a query may read it. `lanes` holds the lane of each entry of a row."""
    for state in range(unsigned(group[0]), unsigned(group[1])):
        weight = dynamics.weight[state]
        if weight > 0:
            for i in range(len(lanes)):
                out[state, i] += weight * min(age + lanes[i], float(cap))


@piece
def _spread(source: Floats, group: Span, lanes: int, target: Floats) -> None:
    for state in range(*group):
        for tokens in range(source.shape[1]):
            for lane in range(lanes):
                target[state, tokens * lanes + lane] = source[state, tokens]


@piece
def _pick(source: Floats, group: Span, lanes: int, lane: int, target: Floats) -> None:
    for state in range(*group):
        for tokens in range(target.shape[1]):
            target[state, tokens] = source[state, tokens * lanes + lane]


@compiled
def sweep(
    dynamics: Dynamics, discount: float, cost_rate: Floats, cap: int, lanes: int, values: Floats
) -> None:
    """Improve `values` in place. A slot costs `weight * age - cost_rate`.

    Blocks of lanes are swept latest first, and each uses the values just found, so one sweep
    carries information around the whole period.
    """
    groups = dynamics.groups
    period, (_, states, width) = len(groups) - 1, values.shape
    fresh, capped, every = values[FRESH], values[CAPPED], (groups[0], groups[period])
    later, missed = np.empty((states, width * lanes)), np.empty((states, width * lanes))
    delivered, after_delivery = np.empty((states, width * lanes)), np.empty((states, width))
    _expect(dynamics, discount, every, ONE_LANE, fresh, after_delivery)
    _spread(after_delivery, every, lanes, delivered)
    lane_numbers = np.empty(width * lanes)
    for i in range(width * lanes):
        lane_numbers[i] = i % lanes
    for newest in range(period - 1, -1, -lanes):
        index = (newest + cap) % period
        _spread(capped, (groups[index], groups[index + 1]), lanes, later)
        for age in range(cap, 1 - min(lanes, newest + 1), -1):  # Of lane 0.
            index = index - 1 if index else period - 1
            group = groups[index], groups[index + 1]
            _expect(dynamics, discount, group, lanes, later, missed)
            _choose(dynamics, cost_rate, group, lanes, missed, delivered, later)
            _charge(dynamics, group, age, cap, lane_numbers, later)
            if 0 <= cap - age < lanes:
                _pick(later, group, lanes, cap - age, capped)
            if age <= 1:
                _pick(later, group, lanes, 1 - age, fresh)
                senders = groups[(index - 1) % period], groups[(index - 1) % period + 1]
                _expect(dynamics, discount, senders, ONE_LANE, fresh, after_delivery)
                _spread(after_delivery, senders, lanes, delivered)


@compiled
def settle_cap(
    dynamics: Dynamics, discount: float, cost_rate: Floats, cap: int, steps: int, values: Floats
) -> None:
    """Improve the capped values alone, by `steps` slots back in time."""
    groups, capped, lane_numbers = dynamics.groups, values[CAPPED], np.zeros(values.shape[2])
    period, every = len(groups) - 1, (groups[0], groups[-1])
    missed, delivered = np.empty(capped.shape), np.empty(capped.shape)
    _expect(dynamics, discount, every, ONE_LANE, values[FRESH], delivered)
    for step in range(steps, 0, -1):
        group = groups[step % period], groups[step % period + 1]
        _expect(dynamics, discount, group, ONE_LANE, capped, missed)
        _choose(dynamics, cost_rate, group, ONE_LANE, missed, delivered, capped)
        _charge(dynamics, group, cap, cap, lane_numbers, capped)


@compiled
def decide(
    dynamics: Dynamics,
    discount: float,
    cost_rate: Floats,
    cap: int,
    tie: float,
    values: Floats,
    points: Ints,
) -> int:
    """One plain Bellman sweep in place, which also finds where the best decision changes.

    Writes (row, age) of the switch points that fit in `points`; returns their number.
    Sending must win by more than `tie`, and by more than rounding.
    """
    (_, states, width), every = values.shape, (dynamics.groups[0], dynamics.groups[-1])
    later, missed, delivered = values[CAPPED].copy(), values[FRESH].copy(), values[FRESH].copy()
    _expect(dynamics, discount, every, ONE_LANE, values[FRESH], delivered)
    # A layer is one vector here, in which spending a token leads from entry i + 1 to entry i.
    size = states * width
    value, miss, hit = later.reshape(size), missed.reshape(size), delivered.reshape(size)
    weight, rate, chance = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        weight[i], rate[i] = dynamics.weight[i // width], cost_rate[i // width]
        chance[i] = dynamics.success[i // width] if (i + 1) % width else 0.0
    lost = miss[1:] if dynamics.loss_is_free else miss[:-1]
    fee = dynamics.price * (chance if dynamics.loss_is_free else np.ones(size))
    saving, sending = np.zeros(size), np.zeros(size)
    count = 0
    for age in range(cap, -1, -1):  # Age 0 waits, so that sending at age 1 shows as a switch.
        if age > 0:
            _expect(dynamics, discount, every, ONE_LANE, later, missed)
            _savings(miss, lost, hit, chance, fee, saving)
            _settle(miss, saving, weight, age, rate, value)
        else:
            saving[:] = 0
        if age == cap:
            _pick(later, every, ONE_LANE, _FIRST_LANE, values[CAPPED])
        if _any_switch(saving, miss, tie, sending):
            for i in range(size):
                if _sends(saving[i], miss[i], tie) != sending[i]:
                    sending[i] = 1 - sending[i]
                    if age < cap and count < len(points):
                        points[count, 0], points[count, 1] = i - i // width - 1, age + 1
                    count += age < cap
    _pick(later, every, ONE_LANE, _FIRST_LANE, values[FRESH])
    return count


# Each of these loops vectorises on its own, and would not as part of a larger one.
@piece
def _savings(
    miss: Floats, lost: Floats, hit: Floats, chance: Floats, fee: Floats, saving: Floats
) -> None:
    for i in range(len(miss) - 1):
        saved = miss[i + 1] - lost[i] - chance[i] * (hit[i] - lost[i]) - fee[i]
        saving[i + 1] = saved if (chance[i] > 0) & (saved > 0) else 0.0


@piece
def _settle(
    miss: Floats, saving: Floats, weight: Floats, age: int, rate: Floats, value: Floats
) -> None:
    for i in range(len(value)):
        value[i] = miss[i] - saving[i] + weight[i] * age - rate[i]


@piece
def _sends(saving: float, wait: float, tie: float) -> float:
    return 1.0 if saving > tie + ROUNDING * abs(wait) else 0.0


@piece
def _any_switch(saving: Floats, miss: Floats, tie: float, sending: Floats) -> bool:
    switches = 0.0
    for i in range(len(saving)):
        switches += abs(_sends(saving[i], miss[i], tie) - sending[i])
    return switches > 0
