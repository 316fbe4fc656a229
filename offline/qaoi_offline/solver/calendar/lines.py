"""Choosing a step's line from few, by what it gains against what it takes to store.

A line gives each token count a threshold from a short grid of ages.
"""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.compiled import piece

# Rough sizes in the format of docs/internals/table-format.md. They only steer the search.
_BYTES_OF_SHARED_LINE = 1.0
_BYTES_OF_REPEAT = 0.4
_BYTES_OF_SILENCE = 1.5
BYTES_PER_THRESHOLD = 1.5

NEVER = 2**31 - 1
"""A grid that ends with this lets a token count stay silent."""


class Chooser(NamedTuple):
    threshold_grid: Ints
    shared_lines: Ints
    """Stored once for the whole plan: by line and tokens - 1, an index into the grid."""
    byte_price: float
    must_send: Flags
    """By step, whether it may not be silent."""
    lines: Ints
    """By step, the line chosen; all -1 for silence."""
    first_step: int
    table: Floats
    """Comes as the occupancy of `forward.advance`; its first column becomes the costs."""

    @classmethod
    def among(cls, grid: Ints, steps: int, bucket: int) -> "Chooser":
        """One for which only the age counts. It still needs a table."""
        none_shared, lines = np.zeros((0, 0), np.int64), np.full((steps, bucket), -1)
        return cls(grid, none_shared, 0.0, np.zeros(steps, bool), lines, 0, np.zeros((0, 0, 0, 2)))


@piece
def cost_by_threshold(births: Ints, knots: int, gains: Floats, slot: int, table: Floats) -> None:
    """From the mass and mean age at each age of the grid, the cost of sending from there up."""
    for state in range(len(gains)):
        cost, knot = 0.0, 0
        for grid_index in range(len(table) - 1, -1, -1):
            mass = table[grid_index, 2 * state]
            if mass > 0:
                birth = slot + 1 - table[grid_index, 2 * state + 1] / mass
                while knot < knots - 2 and births[knot + 1] < birth:
                    knot += 1
                share = (births[knot + 1] - birth) / (births[knot + 1] - births[knot])
                older, younger = gains[state, knot], gains[state, knot + 1]
                cost -= mass * (younger + share * (older - younger))
            table[grid_index, 0] = cost + (table[grid_index, 0] if state else 0.0)


@piece
def choose(chooser: Chooser, step: int, adjoins_next: bool) -> None:
    """Set the line of `step`, given those of all later steps."""
    table, price = chooser.table[step - chooser.first_step], chooser.byte_price
    line, following = chooser.lines[step], chooser.lines[step + 1]
    joins = adjoins_next and following[0] >= 0
    overhead = price * (_BYTES_OF_SHARED_LINE + (0.0 if joins else _BYTES_OF_SILENCE))

    # The options are a line of its own, a shared one, the following line, and silence.
    least = overhead
    for row in range(len(line)):
        line[row] = _best_threshold(table[row])
        is_new = row == 0 or line[row] != line[row - 1]
        least += table[row, line[row], 0] + price * BYTES_PER_THRESHOLD * is_new
    for entry in range(len(chooser.shared_lines)):
        least = _take_if_cheaper(line, least, table, chooser.shared_lines[entry], overhead)
    if joins:
        least = _take_if_cheaper(line, least, table, following, price * _BYTES_OF_REPEAT)
    if least >= 0 and not chooser.must_send[step]:
        for row in range(len(line)):
            line[row] = -1


@piece
def _take_if_cheaper(
    line: Ints, least: float, table: Floats, other: Ints, overhead: float
) -> float:
    cost = _cost(table, other) + overhead
    for row in range(len(line) if cost < least else 0):
        line[row] = other[row]
    return min(cost, least)


@piece
def _best_threshold(costs: Floats) -> int:
    best = 0
    for grid_index in range(len(costs)):
        if costs[grid_index, 0] <= costs[best, 0]:
            best = grid_index
    return best


@piece
def _cost(table: Floats, line: Ints) -> float:
    cost = 0.0
    for row in range(len(table)):
        cost += table[row, np.uint64(line[row]), 0]
    return cost
