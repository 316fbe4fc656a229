"""The compiled forward sweep: where the probability mass goes under a given policy.

As in the backward sweep, only the layers at age 1 and at the age cap are stored, and readings
from neighbouring slots travel as lanes of one vector. Mass is followed up the ages until it is
delivered or too small to matter. The bucket fills while it waits, so only token counts from
`fewest` up are looked at.
"""

from typing import cast

import numpy as np
from numpy import uint64 as unsigned

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.stationary.backward import CAPPED, FRESH, ONE_LANE, Span
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Lookup, Tally

_NONE = cast(int, np.int64(0))
_SLOTS_BETWEEN_CHECKS = 8
"""For negligible mass. A check costs about as much as a slot."""


@piece
def _advance(
    dynamics: Dynamics, group: Span, lanes: int, fewest: int, source: Floats, target: Floats
) -> None:
    """Move the mass of `group` from `source` to `target`, through token and transition."""
    width, step, low = unsigned(source.shape[1]), unsigned(lanes), unsigned(fewest * lanes)
    for state in range(unsigned(group[0]), unsigned(group[1])):
        first, last = dynamics.offsets[state], dynamics.offsets[state + unsigned(1)]
        for edge in range(unsigned(first), unsigned(last)):
            successor, chance = unsigned(dynamics.successors[edge]), dynamics.probabilities[edge]
            more = chance * dynamics.arrival[state]
            same = chance - more
            for i in range(low, low + step):
                target[successor, i] += same * source[state, i]
            for i in range(low, width - step):
                target[successor, i + step] += (
                    same * source[state, i + step] + more * source[state, i]
                )
            for i in range(width - step, width):
                target[successor, i] += more * source[state, i]
        for i in range(low, width):
            source[state, i] = 0.0


@piece
def _send(
    dynamics: Dynamics,
    lookup: Lookup,
    group: Span,
    lanes: int,
    age: int,
    here: Floats,
    won: Floats,
    sends: Floats,
) -> bool:
    """Spend a token where the policy sends, and move what is delivered to `won`.

    Returns whether anything was sent.
    """
    is_sent = False
    full, step = won.shape[1] - 1, unsigned(lanes)
    kept = step if dynamics.loss_is_free else unsigned(0)
    for state in range(unsigned(group[0]), unsigned(group[1])):
        row, chance = unsigned(lookup.first_rows[state]), dynamics.success[state]
        if lookup.offsets[row] == lookup.offsets[row + unsigned(full)]:
            continue
        for left in range(unsigned(full)):
            end, sent = lookup.offsets[row + left + unsigned(1)], 0.0
            index = lookup.offsets[row + left]
            while index < end:
                low = min(max(lookup.switches[unsigned(index)] - age, 0), lanes)
                high = lookup.switches[unsigned(index + 1)] - age if index + 1 < end else lanes
                high = min(max(high, 0), lanes)
                for i in range(left * step + unsigned(low), left * step + unsigned(high)):
                    share = here[state, i + step]
                    here[state, i + step] = 0.0
                    here[state, i + kept] += share * (1 - chance)
                    sent += share
                index += 2
            won[state, left] += sent * chance
            sends[0] += sent
            sends[1] += sent * chance
            is_sent |= sent != 0
    return is_sent


@compiled
def sweep(
    dynamics: Dynamics,
    lookup: Lookup,
    cap: int,
    cap_steps: int,
    lanes: int,
    is_chained: bool,
    negligible: float,
    mass: Floats,
    tally: Tally,
) -> Floats:
    """Carry `mass` to its first delivery in a later period, or to the cap; return what arrives.

    A block of lanes is dropped once its mass is `negligible`.
    Unless `is_chained`, any delivery ends its way, also one in the same period.
    Mass that is at the cap already goes first, in one lane, for `cap_steps` slots past the period.
    An empty `tally.slots` is left alone.
    """
    groups = dynamics.groups
    period, (_, states, width) = len(groups) - 1, mass.shape
    mass, arrived = mass.copy(), np.zeros(mass.shape)
    here, ahead = np.zeros((states, width * lanes)), np.zeros((states, width * lanes))
    # Deliveries by sending state: those that this sweep will still follow, and the rest.
    won_now, won_later = np.zeros((states, width)), np.zeros((states, width))
    for oldest in range(-lanes, period, lanes):
        is_capped, newest = oldest < 0, oldest + lanes - 1
        start, joining = max(oldest, 0), period if is_capped else min(newest + 1, period)
        index, fewest = start, _NONE
        for slot in range(start, period + cap_steps if is_capped else newest + cap):
            group = groups[index], groups[index + 1]
            age = cap if is_capped else slot - newest + 1  # Of lane 0.
            if slot < joining:
                fewest = _NONE
                if slot > 0 and not is_capped:
                    _advance(
                        dynamics,
                        (groups[index - 1], group[0]),
                        ONE_LANE,
                        _NONE,
                        won_now,
                        mass[FRESH],
                    )
                layer, lane = (CAPPED, 0) if is_capped else (FRESH, 1 - age)
                for state in range(*group):
                    for tokens in range(width):
                        here[state, tokens * lanes + lane] += mass[layer, state, tokens]
            elif (slot - joining) % _SLOTS_BETWEEN_CHECKS == 0:
                fewest = _dropping(here, group, lanes, fewest, negligible)
                if fewest == width:
                    break
            if len(tally.slots):
                _count(dynamics, here, group, lanes, fewest, age, tally)
            won = won_now if is_chained and slot + 1 < period else won_later
            if _send(dynamics, lookup, group, lanes, age, here, won, tally.sends):
                fewest = max(fewest - 1, 0)
            _advance(dynamics, group, lanes, fewest, here, ahead)
            here, ahead = ahead, here
            index = index + 1 if index + 1 < period else 0
        for state in range(groups[index], groups[index + 1]):
            for i in range(width * lanes):
                arrived[CAPPED, state, i // lanes] += here[state, i]
                here[state, i] = 0.0
    _advance(dynamics, (groups[0], groups[period]), ONE_LANE, _NONE, won_later, arrived[FRESH])
    return arrived


@piece
def _dropping(here: Floats, group: Span, lanes: int, fewest: int, negligible: float) -> int:
    """Clear all the mass if it is negligible, or else its lowest token counts if they are.

    Returns the fewest tokens that are left. Accelerated iterates can hold negative mass.
    """
    size, kept, width = 0.0, fewest, here.shape[1] // lanes
    for tokens in range(fewest, width):
        for state in range(unsigned(group[0]), unsigned(group[1])):
            for i in range(unsigned(tokens * lanes), unsigned((tokens + 1) * lanes)):
                size += abs(here[state, i])
        if size >= negligible:
            break
        # Parts are dropped again and again, so each must be far smaller.
        if size < negligible / 1000 or tokens == width - 1:
            kept = tokens + 1
    for state in range(unsigned(group[0]), unsigned(group[1])):
        for i in range(unsigned(fewest * lanes), unsigned(kept * lanes)):
            here[state, i] = 0.0
    return kept


@piece
def _count(
    dynamics: Dynamics, here: Floats, group: Span, lanes: int, fewest: int, age: int, tally: Tally
) -> None:
    last = tally.slots.shape[1] - 1
    if lanes == 1:
        for state in range(unsigned(group[0]), unsigned(group[1])):
            total, cell = 0.0, (unsigned(tally.labels[state]), unsigned(min(age, last)))
            for i in range(unsigned(fewest), unsigned(here.shape[1])):
                total += here[state, i]
            tally.slots[cell] += total
            tally.read[cell] += total * dynamics.weight[state]
        return
    low = min(max(0, 1 - age), lanes)
    high = min(max(last - age, low), lanes)  # Lanes from here on are at the cap.
    for state in range(*group):
        label, weight = unsigned(tally.labels[state]), dynamics.weight[state]
        for first in range(fewest * lanes, here.shape[1], lanes):
            source, target = unsigned(first + low), unsigned(age + low)
            for i in range(unsigned(high - low)):
                tally.slots[label, target + i] += here[state, source + i]
            for i in range(unsigned(high - low if weight else 0)):
                tally.read[label, target + i] += weight * here[state, source + i]
            for lane in range(high, lanes):
                tally.slots[label, last] += here[state, first + lane]
                tally.read[label, last] += weight * here[state, first + lane]
