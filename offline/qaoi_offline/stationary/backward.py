"""The compiled Bellman sweep.

The age grows by one or resets to 1. So the values at age 1 and at the age cap determine all
others, by one pass down the ages, and only those two layers are ever stored:
`values[FRESH]` and `values[CAPPED]`, each by joint state and tokens.
"""

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.compiled import compiled
from qaoi_offline.model import Floats, Ints
from qaoi_offline.stationary.environment import Dynamics

FRESH, CAPPED = 0, 1
ROUNDING = 1e-12


@compiled
def _expect(
    dynamics: Dynamics, discount: float, first: int, last: int, later: Floats, out: Floats
) -> None:
    """For states `first` up to `last`: the discounted value after the token and the transition."""
    _, offsets, successors, probabilities, _, arrival, _ = dynamics
    full = later.shape[1] - 1
    for state in range(np.uint64(first), np.uint64(last)):
        gain = discount * arrival[state]
        keep = discount - gain
        begin, end = np.uint64(offsets[state]), np.uint64(offsets[state + np.uint64(1)])
        successor, chance = np.uint64(successors[begin]), probabilities[begin]
        for tokens in range(full):
            out[state, tokens] = chance * (
                keep * later[successor, tokens] + gain * later[successor, tokens + 1]
            )
        out[state, np.uint64(full)] = chance * discount * later[successor, np.uint64(full)]
        for edge in range(begin + np.uint64(1), end):
            successor, chance = np.uint64(successors[edge]), probabilities[edge]
            for tokens in range(full):
                out[state, tokens] += chance * (
                    keep * later[successor, tokens] + gain * later[successor, tokens + 1]
                )
            out[state, np.uint64(full)] += chance * discount * later[successor, np.uint64(full)]


@compiled
def sweep(
    dynamics: Dynamics, discount: float, gain: Floats, cap: int, cap_steps: int, values: Floats
) -> None:
    """Improve `values` in place. A slot costs `queries * age - gain`.

    A periodic chain takes each cyclic group's age-1 states in turn, latest first, and follows
    them through the ages. Each uses the values just found, so one sweep carries information
    around the whole period. Each path first takes `cap_steps` steps at the cap.
    """
    groups, _, _, _, success, _, queries = dynamics
    period, width = len(groups) - 1, values.shape[2]
    fresh, capped = values[FRESH], values[CAPPED]
    later, missed, delivered = np.empty_like(fresh), np.empty_like(fresh), np.empty_like(fresh)
    _expect(dynamics, discount, 0, len(fresh), fresh, delivered)
    for origin in range(period - 1, -1, -1):
        group = (origin + cap - 1 + cap_steps) % period
        _copy(capped, later, groups[group], groups[group + 1])
        for step in range(cap - 1 + cap_steps, 0, -1):
            group = group - 1 if group else period - 1
            first, last = groups[group], groups[group + 1]
            _expect(dynamics, discount, first, last, later, missed)
            for state in range(np.uint64(first), np.uint64(last)):
                cost, chance = queries[state] * min(step, cap) - gain[state], success[state]
                later[state, 0] = cost + missed[state, 0]
                for left in range(width - 1):
                    send = missed[state, left] + chance * (
                        delivered[state, left] - missed[state, left]
                    )
                    later[state, left + 1] = cost + min(send, missed[state, left + 1])
            if step == cap:
                _copy(later, capped, first, last)
        _copy(later, fresh, groups[origin], groups[origin + 1])
        group = (origin - 1) % period
        _expect(dynamics, discount, groups[group], groups[group + 1], fresh, delivered)


@compiled
def settle_cap(
    dynamics: Dynamics, discount: float, gain: Floats, cap: int, steps: int, values: Floats
) -> None:
    """Improve the capped values alone, by `steps` slots back in time."""
    groups, _, _, _, success, _, queries = dynamics
    period, width = len(groups) - 1, values.shape[2]
    capped = values[CAPPED]
    missed, delivered = np.empty_like(capped), np.empty_like(capped)
    _expect(dynamics, discount, 0, len(capped), values[FRESH], delivered)
    for step in range(steps, 0, -1):
        first, last = groups[step % period], groups[step % period + 1]
        _expect(dynamics, discount, first, last, capped, missed)
        for state in range(first, last):
            cost, chance = queries[state] * cap - gain[state], success[state]
            capped[state, 0] = cost + missed[state, 0]
            for left in range(width - 1):
                send = missed[state, left] + chance * (delivered[state, left] - missed[state, left])
                capped[state, left + 1] = cost + min(send, missed[state, left + 1])


@compiled
def _copy(source: Floats, target: Floats, first: int, last: int) -> None:
    for state in range(first, last):
        for tokens in range(source.shape[1]):
            target[state, tokens] = source[state, tokens]


@compiled
def decide(
    dynamics: Dynamics,
    discount: float,
    gain: Floats,
    cap: int,
    tie: float,
    values: Floats,
    points: Ints,
) -> int:
    """One plain Bellman sweep in place, which also finds where the best decision changes.

    Writes (state, tokens, age) of the switch points that fit in `points`; returns their number.
    Sending must win by more than `tie`, and by more than rounding.
    """
    _, _, _, _, success, _, queries = dynamics
    states, width = values.shape[1:]
    later, missed = values[CAPPED].copy(), np.empty((states, width))
    delivered = np.empty((states, width))
    _expect(dynamics, discount, 0, states, values[FRESH], delivered)
    sending = np.zeros((states, width), dtype=np.bool_)
    count = 0
    for age in range(cap, 0, -1):
        _expect(dynamics, discount, 0, states, later, missed)
        for state in range(states):
            cost, chance = queries[state] * age - gain[state], success[state]
            later[state, 0] = cost + missed[state, 0]
            for left in range(width - 1):
                wait = missed[state, left + 1]
                send = missed[state, left] + chance * (delivered[state, left] - missed[state, left])
                later[state, left + 1] = cost + min(send, wait)
                sends = (wait - send > tie + ROUNDING * abs(wait)) & (chance > 0)
                if sends != sending[state, left + 1]:
                    sending[state, left + 1] = sends
                    if age < cap:
                        count = _record(points, count, state, left + 1, age + 1)
        if age == cap:
            _copy(later, values[CAPPED], 0, states)
    _copy(later, values[FRESH], 0, states)
    return _record_from_age_one(sending, points, count)


@compiled
def _record(points: Ints, count: int, state: int, tokens: int, age: int) -> int:
    if count < len(points):
        points[count, 0], points[count, 1], points[count, 2] = state, tokens, age
    return count + 1


@compiled
def _record_from_age_one(sending: NDArray[np.bool_], points: Ints, count: int) -> int:
    for state in range(sending.shape[0]):
        for tokens in range(sending.shape[1]):
            if sending[state, tokens]:
                count = _record(points, count, state, tokens, 1)
    return count
