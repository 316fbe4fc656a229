"""The value V by tokens, hidden state and birth, for compiled code.

V is piecewise linear in the birth, so it is kept only at its *knots*, which all token counts share.
Where tokens and state are treated alike, the values come as `rows`: one for each pair of them.
"""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import piece

ROUNDING = 1e-12
"""The share of a value that may be the error of floating point."""
# The chance of an age falls exponentially past the usual, so the slack may grow by a power.
_SLACK_POWER = 4


class Curves(NamedTuple):
    """The oldest knot comes first."""

    births: Ints
    values: Floats
    """By tokens, hidden state and knot."""


class Slack(NamedTuple):
    """The error in V that one step may make."""

    cost: float
    usual_age: int


@piece
def slack_at(slack: Slack, age: int) -> float:
    return slack.cost * max(age / slack.usual_age, 1.0) ** _SLACK_POWER


@piece
def knot_at(births: Ints, knots: int, birth: int) -> int:
    """The youngest knot that is at least as old, or -1."""
    low, high = 0, knots
    while low < high:
        middle = (low + high) // 2
        if births[middle] <= birth:
            low = middle + 1
        else:
            high = middle
    return low - 1


@piece
def trim(births: Ints, rows: Floats, knots: int, birth: int) -> int:
    """Make `birth` the youngest knot."""
    while births[knots - 2] >= birth:
        knots -= 1
    last = knots - 1
    if births[last] > birth:
        share = (births[last] - birth) / (births[last] - births[last - 1])
        for row in range(len(rows)):
            rows[row, last] += share * (rows[row, last - 1] - rows[row, last])
        births[last] = birth
    return knots


@piece
def refill(values: Floats, knots: int, arrivals: Floats) -> None:
    full = len(values) - 1
    for tokens in range(full if len(arrivals) > 1 else 0):
        # A running mean needs no second array, and leaves equal values exactly as they are.
        so_far = arrivals[0]
        for gained in range(1, len(arrivals)):
            so_far += arrivals[gained]
            richer, share = min(tokens + gained, full), arrivals[gained] / so_far
            for state in range(values.shape[1] if arrivals[gained] > 0 else 0):
                for knot in range(knots):
                    value = values[tokens, state, knot]
                    values[tokens, state, knot] += share * (values[richer, state, knot] - value)


@piece
def change_state(values: Floats, knots: int, to_blocked: float, to_clear: float) -> None:
    for tokens in range(len(values)):
        for knot in range(knots):
            worse = values[tokens, 1, knot] - values[tokens, 0, knot]
            values[tokens, 0, knot] += to_blocked * worse
            values[tokens, 1, knot] -= to_clear * worse


@piece
def insert(
    births: Ints, rows: Floats, knots: int, wanted: Ints, wanted_count: int, scratch: Floats
) -> int:
    """Add a knot at each of the `wanted` births that has none."""
    new = 0
    for entry in range(wanted_count):
        birth = wanted[entry]
        at = knot_at(wanted, new, birth) + 1
        if births[knot_at(births, knots, birth)] != birth and not (at and wanted[at - 1] == birth):
            for later in range(new, at, -1):
                wanted[later] = wanted[later - 1]
            wanted[at] = birth
            new += 1
    if not new:
        return knots

    # Each new knot lies before the old one at `places`, by `shares` of the way to the one before.
    places, shares = np.empty(new, np.int64), np.empty(new)
    for entry in range(new):
        place = places[entry] = knot_at(births, knots, wanted[entry]) + 1
        shares[entry] = (births[place] - wanted[entry]) / (births[place] - births[place - 1])
    for row in range(len(rows)):
        for knot in range(np.uint64(places[0] - 1), np.uint64(knots)):
            scratch[knot] = rows[row, knot]
        for entry in range(new):
            first, shift = np.uint64(places[entry]), np.uint64(entry + 1)
            near, far = scratch[first], scratch[first - np.uint64(1)]
            rows[row, first + np.uint64(entry)] = near + shares[entry] * (far - near)
            for knot in range(first, np.uint64(places[entry + 1] if entry + 1 < new else knots)):
                rows[row, knot + shift] = scratch[knot]
    end = knots
    for entry in range(new - 1, -1, -1):
        for knot in range(end - 1, places[entry] - 1, -1):
            births[knot + entry + 1] = births[knot]
        births[places[entry] + entry], end = wanted[entry], places[entry]
    return knots + new


@piece
def prune(
    births: Ints,
    rows: Floats,
    knots: int,
    slot: int,
    slack: Slack,
    shares: Floats,
    bends: Floats,
    kept_knots: Ints,
) -> int:
    """Remove the knots that lie on the line between their neighbours, within the slack."""
    for knot in range(knots - 2):
        shares[knot] = (births[knot + 2] - births[knot + 1]) / (births[knot + 2] - births[knot])
        bends[knot] = 0
    for row in range(len(rows)):
        for knot in range(knots - 2):
            near, value = rows[row, knot + 2], rows[row, knot + 1]
            bend = abs(near + shares[knot] * (rows[row, knot] - near) - value)
            bend -= ROUNDING * abs(value)
            bends[knot] = bend if bend > bends[knot] else bends[knot]
    kept_knots[0], kept = 0, 1
    for knot in range(1, knots):
        may_go = kept_knots[kept - 1] == knot - 1 and knot < knots - 1
        if not may_go or bends[knot - 1] > slack_at(slack, slot + 1 - births[knot + 1]):
            kept_knots[kept] = knot
            kept += 1
    for knot in range(kept):
        births[knot] = births[kept_knots[knot]]
    for row in range(len(rows) if kept < knots else 0):
        for knot in range(kept):
            rows[row, knot] = rows[row, np.uint64(kept_knots[knot])]
    return kept
