"""The compiled kernel that follows probability mass up the ages, until it is delivered.

Mass rests in *cells*: a joint state and a number of tokens, either at age 1 or at the age cap.
A cell's number is its place in an array by layer, joint state and tokens. Between cells, only the
states and the token counts that hold any mass are looked at, and mass that has only a clock to
wait for leaps to the slot in which something happens to it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as unsigned

from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.compiled import compiled_in_place, piece_in_place
from qaoi_offline.solver.stationary.kernel_types import Dynamics, Lookup, Tally

_STEPS_PER_CALL = 20_000_000
"""Of one state by one slot. Then progress is reported, and Ctrl-C heard, about once a second."""


class Limits(NamedTuple):
    """How far mass is followed."""

    discount: float
    negligible: float
    cap: int
    last_age: int
    """Mass of this age stops in a capped cell, when its period next begins."""


class Leaps(NamedTuple):
    """Each phase of the clock has as many joint states as `powers` has columns."""

    quiet_slots: Ints
    """By phase, for how long no token comes and the states move as `powers[0]` says."""
    first_sends: Any
    """By tokens - 1 and phase, the least age that sends in any of its states."""
    powers: Floats
    """The transitions among a phase's states over 1, 2, 4 and so on slots."""


class Sources(NamedTuple):
    """The cells that mass starts in. Those that it ends in are added behind them."""

    cells: Ints
    total: Ints
    numbers: Ints
    """By cell, its place in `cells`, or -1."""
    starts: Ints
    """A row follows the places, all of one phase, from one of these to the next; or each alone."""
    masses: Floats
    """By place, for the rows of `starts`. Any other row starts with a mass of 1."""


class Rows(NamedTuple):
    """Each row's number of entries and its expected slots; then the entries of all."""

    lengths: Ints
    slots: Floats
    places: Any
    masses: Floats


class Front(NamedTuple):
    """Mass that lies in few places of a large array. `listed[1 : listed[0] + 1]` are those."""

    listed: Ints
    is_listed: Flags
    mass: Floats

    @classmethod
    def empty(cls, places: int, width: int) -> "Front":
        return cls(
            np.zeros(places + 1, np.int64), np.zeros(places, bool), np.zeros((places, width))
        )


@compiled_in_place
def follow(
    dynamics: Dynamics,
    lookup: Lookup,
    leaps: Leaps,
    limits: Limits,
    sources: Sources,
    first_row: int,
    fronts: tuple[Front, Front, Front],
    rows: Rows,
    tally: Tally,
) -> int:
    """Fill `rows` from `first_row` on, and return how many. An empty `tally` is left alone.

    `fronts` is room to work in: two by joint state and tokens, and one by cell.
    """
    here, ahead, ended = fronts
    width, layer, is_grouped = lookup.bucket + 1, here.mass.size, len(sources.starts) > 0
    # From plain numbers, Numba would compile each piece that takes these twice.
    done = entries = steps = int(np.int64(0))
    one_slot, states_a_phase = done + 1, leaps.powers.shape[1]
    while done < len(rows.lengths) and steps < _STEPS_PER_CALL:
        row = first_row + done
        if row == (len(sources.starts) - 1 if is_grouped else sources.total[0]):
            break
        if entries + len(ended.mass) > len(rows.places):
            break
        start = sources.starts[row] if is_grouped else row
        stop = sources.starts[row + 1] if is_grouped else row + 1
        low, high = width, int(np.int64(0))  # The token counts that hold any mass.
        for place in range(start, stop):
            state, tokens = sources.cells[place] % layer // width, sources.cells[place] % width
            _list(here, state)
            here.mass[state, tokens] = sources.masses[place] if is_grouped else 1.0
            low, high = min(low, tokens), max(high, tokens + 1)
        age, slots = one_slot if sources.cells[start] < layer else limits.cap, 0.0

        while low < high and (age < limits.last_age or here.listed[1] >= dynamics.groups[1]):
            steps += here.listed[0]
            phase = here.listed[1] // states_a_phase
            leap = _idle_slots(leaps, phase, low, high, age)
            if leap:
                for entry in range(1, here.listed[0] + 1):
                    state = here.listed[entry]
                    slots += _count(
                        dynamics,
                        limits,
                        here.mass,
                        state,
                        low,
                        high,
                        age,
                        leap,
                        states_a_phase,
                        tally,
                    )
                _leap(here, leaps, phase, low, high, leap, limits.discount**leap)
                age += leap
                continue
            fewest = max(low - 1, 0)
            for entry in range(1, here.listed[0] + 1):
                state = here.listed[entry]
                slots += _count(
                    dynamics, limits, here.mass, state, low, high, age, one_slot, one_slot, tally
                )
                _send(dynamics, lookup, limits, state, low, high, age, here.mass, ended, tally)
                _advance(dynamics, limits.discount, state, fewest, high, here.mass, ahead)
            _clear(here)
            here, ahead, age = ahead, here, age + 1
            low, high = fewest, min(high + 1, width)
            while low < high and _drop(here, low, limits.negligible):
                low += 1
            while low < high and _drop(here, high - 1, limits.negligible):
                high -= 1

        for entry in range(1, here.listed[0] + 1):
            state = here.listed[entry]
            for tokens in range(low, high):
                _add(ended, layer + state * width + tokens, here.mass[state, tokens])
                here.mass[state, tokens] = 0.0
        _clear(here)
        rows.lengths[done] = _write(
            ended, limits.negligible / (stop - start), sources, rows, entries
        )
        rows.slots[done] = slots
        entries, done = entries + rows.lengths[done], done + 1
    return done


@piece_in_place
def _list(front: Front, place: int) -> None:
    if not front.is_listed[place]:
        front.is_listed[place] = True
        front.listed[0] += 1
        front.listed[front.listed[0]] = place


@piece_in_place
def _add(ended: Front, cell: int, mass: float) -> None:
    if mass != 0:
        _list(ended, cell)
        ended.mass[cell, 0] += mass


@piece_in_place
def _clear(front: Front) -> None:
    """Empty the list. The mass has been moved."""
    for entry in range(1, front.listed[0] + 1):
        front.is_listed[front.listed[entry]] = False
    front.listed[0] = 0


@piece_in_place
def _idle_slots(leaps: Leaps, phase: int, low: int, high: int, age: int) -> int:
    """For how long mass with these tokens neither sends nor gains one."""
    idle: int = leaps.quiet_slots[phase]
    for tokens in range(max(low, 1), high):
        for slot in range(idle):
            if leaps.first_sends[unsigned(tokens - 1), unsigned(phase + slot)] <= age + slot:
                idle = slot
                break
    return idle


@piece_in_place
def _leap(
    front: Front, leaps: Leaps, phase: int, low: int, high: int, slots: int, factor: float
) -> None:
    """In one hop for each binary digit of `slots`; or all in one, if a phase has one state."""
    states, digit = leaps.powers.shape[1], 0
    while slots:
        hop = slots if states == 1 else slots & (1 << digit)
        for source in range(states if hop else 0):
            for tokens in range(low, high):
                moved = factor * front.mass[phase * states + source, tokens]
                front.mass[phase * states + source, tokens] = 0.0
                for target in range(states):
                    chance = leaps.powers[digit, source, target]
                    front.mass[(phase + hop) * states + target, tokens] += chance * moved
        phase, slots, digit, factor = phase + hop, slots - hop, digit + 1, 1.0 if hop else factor
    _clear(front)
    for state in range(phase * states, (phase + 1) * states):
        _list(front, state)


@piece_in_place
def _count(
    dynamics: Dynamics,
    limits: Limits,
    mass: Floats,
    state: int,
    low: int,
    high: int,
    age: int,
    slots: int,
    states_a_phase: int,
    tally: Tally,
) -> float:
    """Tally the mass of `state` for that many slots. Returns their discounted, expected number."""
    total = 0.0
    for tokens in range(unsigned(low), unsigned(high)):
        total += mass[unsigned(state), tokens]
    for slot in range(slots if len(tally.slots) else 0):
        later = unsigned(state + slot * states_a_phase)
        label, older = unsigned(tally.labels[later]), unsigned(min(age + slot, limits.cap))
        tally.slots[label, older] += total
        tally.read[label, older] += total * dynamics.weight[later]
    if slots == 1 or limits.discount == 1:
        return total * slots
    return total * (1 - limits.discount**slots) / (1 - limits.discount)


@piece_in_place
def _send(
    dynamics: Dynamics,
    lookup: Lookup,
    limits: Limits,
    state: int,
    low: int,
    high: int,
    age: int,
    mass: Floats,
    ended: Front,
    tally: Tally,
) -> None:
    """Spend a token where the policy sends, and add what is delivered to `ended`."""
    first, width = lookup.first_rows[state] - 1, lookup.bucket + 1
    if lookup.offsets[first + max(low, 1)] == lookup.offsets[first + high]:
        return
    for tokens in range(max(low, 1), high):
        sends = False
        for switch in range(lookup.offsets[first + tokens], lookup.offsets[first + tokens + 1]):
            sends ^= lookup.switches[switch] <= age
        if not sends or mass[state, tokens] == 0:
            continue
        sent, mass[state, tokens] = mass[state, tokens], 0.0
        delivered = sent * dynamics.success[state]
        mass[state, tokens if dynamics.loss_is_free else tokens - 1] += sent - delivered
        tally.sends[0] += sent
        tally.sends[1] += delivered
        for edge in range(dynamics.offsets[state], dynamics.offsets[state + 1]):
            moved = limits.discount * delivered * dynamics.probabilities[edge]
            cell = dynamics.successors[edge] * width + tokens - 1
            _add(ended, cell, moved * (1 - dynamics.arrival[state]))
            _add(ended, cell + 1, moved * dynamics.arrival[state])


@piece_in_place
def _advance(
    dynamics: Dynamics, discount: float, state: int, low: int, high: int, mass: Floats, ahead: Front
) -> None:
    """Move the mass of `state` through the token's arrival and the transition."""
    source, one, top = unsigned(state), unsigned(1), min(high, mass.shape[1] - 1)
    for edge in range(dynamics.offsets[state], dynamics.offsets[state + 1]):
        successor, chance = dynamics.successors[edge], discount * dynamics.probabilities[edge]
        _list(ahead, successor)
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


@piece_in_place
def _drop(front: Front, tokens: int, negligible: float) -> bool:
    """Clear the mass with these tokens if it is negligible. Acceleration can make it negative."""
    total = 0.0
    for entry in range(1, front.listed[0] + 1):
        total += abs(front.mass[front.listed[entry], tokens])
        if total > negligible:
            return False
    for entry in range(1, front.listed[0] + 1):
        front.mass[front.listed[entry], tokens] = 0.0
    return True


@piece_in_place
def _write(ended: Front, negligible: float, sources: Sources, rows: Rows, first: int) -> int:
    """Move what has ended into the entries from `first` on, and return their number."""
    length = 0
    for entry in range(1, ended.listed[0] + 1):
        cell = ended.listed[entry]
        if abs(ended.mass[cell, 0]) > negligible:
            if sources.numbers[cell] < 0:
                sources.numbers[cell], sources.cells[sources.total[0]] = sources.total[0], cell
                sources.total[0] += 1
            rows.places[first + length] = sources.numbers[cell]
            rows.masses[first + length] = ended.mass[cell, 0]
            length += 1
        ended.mass[cell, 0] = 0.0
    _clear(ended)
    return length
