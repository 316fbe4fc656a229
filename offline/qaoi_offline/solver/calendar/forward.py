"""The compiled forward pass: the distribution of tokens and age, step by step.

A *cohort* is all outcomes with the same *birth*, the slot in which the age was 1. Time moves no
mass between cohorts, and only a step with a send starts one.

A light, old cohort is *folded*: its mass is shared between its two neighbours so that the mean
birth stays. That is done only where no later switch point falls between the three. All that
follows is then linear in the birth, so every mean stays exact.
"""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.calendar.model import Reads
from qaoi_offline.solver.calendar.steps import Steps, state_changes

# Mass below this is dropped. Over ten years of slots, that loses less than a billionth.
_NEGLIGIBLE = 1e-16
# A heavier cohort can be a percentile by itself, so it keeps its exact age.
_HEAVY = 0.01
# Tidying costs about as much as a step, and the cohorts grow by one a step at most.
_STEPS_PER_TIDY = 32


class Cohorts(NamedTuple):
    """The oldest comes first."""

    births: Ints
    apart_until: Ints
    """The last slot at which the rules tell a cohort from the one before it."""
    totals: Floats
    mass: Floats
    """By tokens, hidden state and cohort."""


class ForwardPlace(NamedTuple):
    """How far a pass has come, and the part of `Cohorts.mass` that is in use."""

    step: int
    read: int
    cohorts: int
    fewest_tokens: int
    most_tokens: int


class ForwardSettings(NamedTuple):
    """What a pass follows."""

    lines: Ints
    """By step, its position in the rules, or -1."""
    offsets: Ints
    switches: Ints
    loss_is_free: bool
    max_age: int
    resolution: int
    """Folding leaves cohorts no further apart than their age divided by this."""
    is_exact: bool
    """If not, cohorts are also folded across switch points."""


class Tallies(NamedTuple):
    spells: Floats
    """By age, the expected number of times that the age gets so far and no further."""
    read_ages: Floats
    """By age, the weight of the reads that find it."""
    mean_ages: Floats
    """By read."""
    sends: Floats
    deliveries: Floats
    """These two are probabilities by step."""


@compiled
def last_cuts(slots: Ints, settings: ForwardSettings, bucket: int) -> Ints:
    """By birth from the first slot, the last slot with a switch point just before that birth."""
    cuts = np.full(slots[-1] - slots[0] + 2, -1)
    for step, line in enumerate(settings.lines):
        if line >= 0:
            for point in range(
                settings.offsets[line * bucket], settings.offsets[(line + 1) * bucket]
            ):
                cuts[max(slots[step] + 2 - settings.switches[point] - slots[0], 0)] = slots[step]
    return cuts


@compiled
def advance(
    steps: Steps,
    reads: Reads,
    settings: ForwardSettings,
    cuts: Ints,
    cohorts: Cohorts,
    place: ForwardPlace,
    stop: int,
    tallies: Tallies,
    threshold_grid: Ints,
    occupancy: Floats,
) -> ForwardPlace:
    """Take the steps from `place` up to `stop`; `cohorts` needs room for one more at each.

    Given a `threshold_grid`, `occupancy[step - place.step, tokens - 1, grid_index]` gets the mass
    with ages from that of the grid up to the next, and that mass times its mean age: two columns
    for each hidden state.
    """
    births, apart_until, totals, mass = cohorts
    first_step, read, count, fewest, most = place
    full, delivered = len(mass) - 1, np.zeros(len(births))
    least_loss, states = steps.hidden.least_loss, mass.shape[1]
    rows = mass.reshape(-1, len(births))
    for step in range(first_step, stop):
        slot, loss, line = steps.slots[step], steps.loss[step], settings.lines[step]
        while read < len(reads.slots) and reads.slots[read] <= slot:
            _tally_read(births[:count], totals, reads, read, settings.max_age, tallies)
            read += 1
        if step % _STEPS_PER_TIDY == 0:
            in_use = rows[fewest * states : (most + 1) * states]
            count = _tidy(cohorts, in_use, count, slot, settings, tallies.spells)
        if len(threshold_grid):
            for tokens in range(max(fewest, 1), most + 1):
                table = occupancy[step - first_step, tokens - 1]
                _bin(births[:count], mass[tokens], slot, threshold_grid, table)

        sent = arrived = 0.0
        for tokens in range(max(fewest, 1), most + 1 if line >= 0 else 0):
            row, fresh = line * full + tokens - 1, 0.0
            for point in range(settings.offsets[row], settings.offsets[row + 1], 2):
                # The cohorts whose age is from this switch point up to the next.
                first, last = 0, _as_old_as(births, count, slot, settings.switches[point])
                if point + 1 < settings.offsets[row + 1]:
                    first = _as_old_as(births, count, slot, settings.switches[point + 1])
                for state in range(states):
                    having, lost = mass[tokens, state, first:last], max(loss, least_loss[state])
                    tried = _deliver(having, delivered[first:last], lost)
                    sent, fresh = sent + tried, fresh + tried * (1 - lost)
                    if not settings.loss_is_free:
                        _move(having, mass[tokens - 1, state, first:last])
            mass[tokens - 1, 0, count] = fresh
            arrived += fresh
        if sent > 0:
            tallies.sends[step], fewest = sent, max(fewest - 1, 0)
        if arrived > 0:
            _end_spells(births[:count], delivered, totals, slot, tallies.spells)
            births[count], totals[count] = slot + 1, arrived
            tallies.deliveries[step] = arrived
            # A saturating age is not linear in the birth until it has saturated.
            apart_until[count] = slot + settings.max_age if settings.max_age else -1
            for birth in range(max(births[count - 1] + 1, steps.slots[0]), slot + 2):
                apart_until[count] = max(apart_until[count], cuts[birth - steps.slots[0]])
            count += 1

        arrivals = steps.arrivals[steps.offsets[step] : steps.offsets[step + 1]]
        if len(arrivals) > 1:
            _refill(mass, count, fewest, most, arrivals)
            most = min(most + len(arrivals) - 1, full)
        if states > 1:
            _change_state(mass[fewest : most + 1], count, *state_changes(steps, step))
        while most > fewest and _drops(mass[most], count):
            most -= 1
        while fewest < most and _drops(mass[fewest], count):
            fewest += 1
    return ForwardPlace(stop, read, count, fewest, most)


@piece
def _as_old_as(births: Ints, count: int, slot: int, age: int) -> int:
    """How many cohorts have at least that age."""
    low, high = count if age == 1 else 0, count
    while low < high:
        middle = (low + high) // 2
        if slot + 1 - births[middle] >= age:
            low = middle + 1
        else:
            high = middle
    return low


@piece
def _deliver(having: Floats, delivered: Floats, loss: float) -> float:
    sent = 0.0
    for index in range(len(having)):
        share = having[index]
        having[index] = loss * share
        delivered[index] += (1 - loss) * share
        sent += share
    return sent


@piece
def _move(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] += source[index]
        source[index] = 0


@piece
def _end_spells(births: Ints, delivered: Floats, totals: Floats, slot: int, spells: Floats) -> None:
    for index in range(len(births)):
        spells[np.uint64(slot + 1 - births[index])] += delivered[index]
    for index in range(len(births)):
        totals[index] -= delivered[index]
        delivered[index] = 0


@piece
def _refill(mass: Floats, count: int, fewest: int, most: int, arrivals: Floats) -> None:
    full = len(mass) - 1
    for tokens in range(min(most, full - 1), fewest - 1, -1):
        for state in range(mass.shape[1]):
            for gained in range(1, len(arrivals)):
                richer, chance = min(tokens + gained, full), arrivals[gained]
                for index in range(count if chance else 0):
                    mass[richer, state, index] += chance * mass[tokens, state, index]
            chance = arrivals[0]
            for index in range(count):
                mass[tokens, state, index] *= chance


@piece
def _change_state(mass: Floats, count: int, to_blocked: float, to_clear: float) -> None:
    for tokens in range(len(mass)):
        for index in range(count):
            moved = to_blocked * mass[tokens, 0, index] - to_clear * mass[tokens, 1, index]
            mass[tokens, 0, index] -= moved
            mass[tokens, 1, index] += moved


@piece
def _drops(mass: Floats, count: int) -> bool:
    """Empty one token count if it has next to nothing."""
    total = 0.0
    for state in range(len(mass)):
        for index in range(count):
            total += mass[state, index]
    for state in range(len(mass) if total < _NEGLIGIBLE else 0):
        for index in range(count):
            mass[state, index] = 0
    return total < _NEGLIGIBLE


@piece
def _tally_read(
    births: Ints, totals: Floats, reads: Reads, read: int, max_age: int, tallies: Tallies
) -> None:
    mean, oldest = 0.0, max_age or len(tallies.read_ages)
    for index in range(len(births)):
        age = min(reads.slots[read] + 1 - births[index], oldest)
        tallies.read_ages[np.uint64(age)] += reads.weights[read] * totals[index]
        mean += age * totals[index]
    tallies.mean_ages[read] = mean


@piece
def _bin(births: Ints, mass: Floats, slot: int, threshold_grid: Ints, occupancy: Floats) -> None:
    for state in range(len(mass)):
        grid_index, total, total_age = len(threshold_grid) - 1, 0.0, 0.0
        for index in range(len(births)):
            age = slot + 1 - births[index]
            while threshold_grid[grid_index] > age:
                grid_index -= 1
            total, total_age = total + mass[state, index], total_age + mass[state, index] * age
            next_age = slot + 1 - births[index + 1] if index + 1 < len(births) else 0
            if next_age < threshold_grid[grid_index]:
                occupancy[grid_index, 2 * state] += total
                occupancy[grid_index, 2 * state + 1] += total_age
                total = total_age = 0.0


@piece
def _tidy(
    cohorts: Cohorts, rows: Floats, count: int, slot: int, settings: ForwardSettings, spells: Floats
) -> int:
    """Drop the cohorts that have died out and fold those that may be; return how many stay.

    `rows` is the mass that is in use, with a row for each number of tokens and hidden state.
    """
    births, apart_until, totals, _ = cohorts
    for index in range(count):
        totals[index] = 0
    for row in range(len(rows)):
        for index in range(count):
            # Rounding to 0 keeps clear of subnormal numbers, which are slow.
            rows[row, index] = rows[row, index] if rows[row, index] > 1e-40 else 0.0
            totals[index] += rows[row, index]
    kept = 0
    for index in range(count):
        stays = totals[index] > _NEGLIGIBLE or index == count - 1
        if index < count - 1:
            older, younger, until = (
                kept - 1,
                index + 1,
                max(apart_until[index], apart_until[index + 1]),
            )
            width = births[younger] - births[max(older, 0)]
            is_near = older >= 0 and width * settings.resolution <= slot + 1 - births[younger]
            is_alike = until < slot or not settings.is_exact
            if stays and is_near and is_alike and totals[index] < _HEAVY:
                stays, share = False, (births[index] - births[older]) / width
                # Its spell is booked as ending here, and the neighbours' as going on from here.
                spells[slot + 1 - births[index]] += totals[index]
                for neighbour, part in ((older, 1 - share), (younger, share)):
                    spells[slot + 1 - births[neighbour]] -= part * totals[index]
                    totals[neighbour] += part * totals[index]
                    for row in range(len(rows)):
                        rows[row, neighbour] += part * rows[row, index]
            if not stays:
                apart_until[younger] = until
        if stays:
            if kept < index:
                births[kept], apart_until[kept] = births[index], apart_until[index]
                totals[kept] = totals[index]
                for row in range(len(rows)):
                    rows[row, kept] = rows[row, index]
            kept += 1
    for row in range(len(rows)):
        for index in range(kept, count):
            rows[row, index] = 0
    return kept
