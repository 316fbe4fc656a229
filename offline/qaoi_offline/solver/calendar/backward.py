"""The compiled backward pass.

V is kept by birth, not by age, so a reading that is not delivered stays where it is. A decision
adds knots where it switches, and a knot goes once the line between its neighbours will do.
The optimal V is concave, so each such line lies below it, and the result is a lower bound.

With outages, the best decisions are those of a node that sees the state of the link. A chosen
line is the same in every state, as a real node's must be.
"""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.calendar.curves import (
    ROUNDING,
    Curves,
    Slack,
    change_state,
    insert,
    knot_at,
    prune,
    refill,
    slack_at,
    trim,
)
from qaoi_offline.solver.calendar.lines import NEVER, Chooser, choose, cost_by_threshold
from qaoi_offline.solver.calendar.model import Reads
from qaoi_offline.solver.calendar.steps import Steps, state_changes

TIE = 1e-8
"""Sending must save more than this many slots of age at the next query."""
# Pruning costs about as much as a step, and takes every other knot at most.
_STEPS_PER_PRUNING = 8


class BackwardPlace(NamedTuple):
    """The steps and reads that are still to do, and the knots in use."""

    steps: int
    reads: int
    knots: int
    level: float
    """What has been taken off every value."""


class BackwardSettings(NamedTuple):
    loss_is_free: bool
    max_age: int
    discount: float
    price: float
    """The cost of a send, in slots of age at one query."""
    slack: Slack
    age_cap: int
    every_birth: bool
    """Whether the slack also holds for births that follow no step, and so need a fault."""


@compiled
def induct(
    steps: Steps,
    reads: Reads,
    settings: BackwardSettings,
    chooser: Chooser,
    curves: Curves,
    place: BackwardPlace,
    stop: int,
    counts: Ints,
    switches: Ints,
) -> tuple[BackwardPlace, int]:
    """Go back from `place` until `stop` steps are left, or `curves` or `switches` may overflow.

    Each step takes the best decisions, or if `chooser` has a grid, the line that it chooses.
    `counts[row + 1]` gets the number of a row's switch points, and `switches` their ages, the last
    first; both are for a clear link. Returns the place reached and the number of those.
    """
    births, values = curves
    rows = values.reshape(-1, len(births))
    left, read, knots, level = place
    # From a plain 0, Numba would compile each piece that takes these counts twice.
    full, found = len(values) - 1, int(np.int64(0))
    is_chosen, least_loss = len(chooser.threshold_grid) > 0, steps.hidden.least_loss
    # A node that sees an outage waits.
    states = len(least_loss) if is_chosen else 1
    gains, scratch = np.empty((states, len(births))), np.empty(len(births))
    wanted, fresh = np.empty(len(births), np.int64), np.empty(full + 1)
    while left > stop and knots + 2 * full + 2 <= len(births) // 2:
        if found + full * (knots + 1) > len(switches):
            break
        step = left - 1
        slot, loss = steps.slots[step], steps.loss[step]
        knots = trim(births, rows, knots, slot + 1)
        if read > 0 and reads.slots[read - 1] > slot:
            wanted[0] = reads.slots[read - 1] + 1 - settings.max_age
            if settings.max_age and births[0] < wanted[0] < births[knots - 1]:
                knots = insert(births, rows, knots, wanted, int(np.int64(1)), scratch)
            read, level = _charge(births, rows, knots, reads, read, slot, settings, level, scratch)
            if settings.max_age and read % _STEPS_PER_PRUNING == 0:
                knots = prune(births, rows, knots, slot, settings.slack, gains[0], scratch, wanted)
            continue
        left -= 1
        refill(values, knots, steps.arrivals[steps.offsets[step] : steps.offsets[step + 1]])
        if len(least_loss) > 1:
            change_state(values, knots, *state_changes(steps, step))
        for tokens in range(full + 1):
            fresh[tokens] = values[tokens, 0, knots - 1]
        knots = trim(births, rows, knots, slot)
        if loss >= 1:
            continue
        if is_chosen:
            for tokens in range(1, full + 1):
                _gains(values, knots, tokens, loss, least_loss, fresh, settings, gains)
                cost_by_threshold(
                    births, knots, gains, slot, chooser.table[step - chooser.first_step, tokens - 1]
                )
            choose(chooser, step, steps.slots[step + 1] == slot + 1)
            if chooser.lines[step, 0] < 0:
                continue

        wanted_count = int(np.int64(0))
        for tokens in range(full, 0, -1):
            sending = _gains(values, knots, tokens, loss, least_loss, fresh, settings, gains)
            first = found
            if is_chosen:
                switches[found] = chooser.threshold_grid[chooser.lines[step, tokens - 1]]
                found += switches[found] != NEVER
            elif sending:
                found = _switch_points(births, knots, gains[0], sending, slot, switches, found)
            counts[step * full + tokens] = found - first
            for point in range(first, found):
                birth, older_send = slot + 1 - switches[point], (found - point) % 2 == 1
                knot = knot_at(births, knots, birth)
                if 0 <= knot < knots - 1 and wanted_count + 2 <= len(births) - knots:
                    slack = slack_at(settings.slack, slot + 1 - births[knot + 1])
                    if _bend(births, gains, knot, birth, older_send) > slack:
                        older, younger = _either_side(steps.slots, birth, settings.every_birth)
                        wanted[wanted_count] = max(older, births[knot])
                        wanted[wanted_count + 1] = min(younger, births[knot + 1])
                        wanted_count += 2
        knots = insert(births, rows, knots, wanted, wanted_count, scratch)
        for tokens in range(full, 0, -1):
            if counts[step * full + tokens]:
                sending = knots
                if is_chosen:
                    birth = slot + 1 - chooser.threshold_grid[chooser.lines[step, tokens - 1]]
                    sending = knot_at(births, knots, birth) + 1
                for state in range(states):
                    lost = max(loss, least_loss[state])
                    _send(values, sending, tokens, state, lost, fresh, settings, is_chosen)
        if step % _STEPS_PER_PRUNING == 0:
            knots = prune(births, rows, knots, slot, settings.slack, gains[0], scratch, wanted)
    return BackwardPlace(left, read, knots, level), found


@piece
def _charge(
    births: Ints,
    rows: Floats,
    knots: int,
    reads: Reads,
    read: int,
    slot: int,
    settings: BackwardSettings,
    level: float,
    costs: Floats,
) -> tuple[int, float]:
    """Add the cost of the reads after `slot`; of only the last if the age saturates."""
    weight, youngest_cost, decay = 0.0, 0.0, 1.0
    while read > 0 and reads.slots[read - 1] > slot and not (settings.max_age and weight):
        read -= 1
        # Discounting from read to read keeps a distant query from sinking below the tie.
        if settings.discount < 1 and read + 1 < len(reads.slots):
            factor = settings.discount ** float(reads.slots[read + 1] - reads.slots[read])
            weight, youngest_cost, decay = weight * factor, youngest_cost * factor, decay * factor
        weight += reads.weights[read]
        youngest_cost += reads.weights[read] * (reads.slots[read] - slot)
    highest = weight * settings.max_age if settings.max_age else np.inf
    for knot in range(knots):
        costs[knot] = min(youngest_cost + weight * (slot + 1 - births[knot]), highest)
    # Moving one amount from all values to the level changes no decision, and keeps them small.
    moved = rows[len(rows) - 1, knots - 1]
    for row in range(len(rows)):
        for knot in range(knots):
            rows[row, knot] = (rows[row, knot] - moved) * decay + costs[knot]
    return read, (level + moved) * decay


@piece
def _gains(
    values: Floats,
    knots: int,
    tokens: int,
    loss: float,
    least_loss: Floats,
    fresh: Floats,
    settings: BackwardSettings,
    gains: Floats,
) -> int:
    """By state and knot, what sending gains over waiting. Returns at how many it gains."""
    spent, sending = tokens if settings.loss_is_free else tokens - 1, 0
    for state in range(len(gains)):
        lost = max(loss, least_loss[state])
        fixed = (1 - lost) * fresh[tokens - 1] + settings.price + TIE
        for knot in range(knots):
            wait = values[tokens, state, knot]
            gain = wait - lost * values[spent, state, knot] - fixed - ROUNDING * abs(wait)
            gains[state, knot] = gain
            sending += gain > 0
    return sending


@piece
def _send(
    values: Floats,
    knots: int,
    tokens: int,
    state: int,
    loss: float,
    fresh: Floats,
    settings: BackwardSettings,
    must: bool,
) -> None:
    spent = tokens if settings.loss_is_free else tokens - 1
    fixed = (1 - loss) * fresh[tokens - 1] + settings.price
    for knot in range(knots):
        wait, send = values[tokens, state, knot], loss * values[spent, state, knot] + fixed
        values[tokens, state, knot] = send if must | (send < wait) else wait


@piece
def _switch_points(
    births: Ints, knots: int, gains: Floats, sending: int, slot: int, switches: Ints, found: int
) -> int:
    oldest_sending = 0
    for knot in range(sending):
        oldest_sending += gains[knot] > 0
    first, stop = (sending - 1, sending) if oldest_sending == sending else (0, knots)
    for knot in range(first, min(stop, knots - 1)):
        if (gains[knot] > 0) != (gains[knot + 1] > 0):
            width = births[knot + 1] - births[knot]
            alike = int(width * gains[knot] / (gains[knot] - gains[knot + 1]))
            switches[found] = slot + 1 - births[knot] - min(alike, width - 1)
            found += 1
    if gains[knots - 1] > 0:
        switches[found] = 1
        found += 1
    return found


@piece
def _either_side(slots: Ints, birth: int, every_birth: bool) -> tuple[int, int]:
    """The births that need a knot if the decision switches after `birth`."""
    if every_birth or birth < 1:
        return birth, birth + 1
    step = knot_at(slots, len(slots), birth - 1)
    return slots[step] + 1, slots[step + 1] + 1


@piece
def _bend(births: Ints, gains: Floats, knot: int, birth: int, older_send: bool) -> float:
    """How far V leaves the line from `knot` to the next, if the decision switches after `birth`."""
    bend = 0.0
    for state in range(len(gains)):
        older, younger = gains[state, knot], gains[state, knot + 1]
        for is_younger in range(2):
            share = (birth + is_younger - births[knot]) / (births[knot + 1] - births[knot])
            gain = older + share * (younger - older) if is_younger != older_send else 0.0
            line = older * (1 - share) if older_send else younger * share
            bend = max(bend, abs(gain - line))
    return bend
