"""Learning the few lines that serve most steps of a plan."""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.solver.calendar.lines import BYTES_PER_THRESHOLD

# The table format names each of so many lines in one byte.
_MOST_LINES = 64
# Each sample's best line is tried on each sample, so the work is their square times the bucket.
_MOST_WORK = 4_000_000
_REFINEMENTS = 3


class Samples(NamedTuple):
    costs: Floats
    """By sampled step, tokens - 1 and age of the grid, its expected cost over silence."""
    steps: int
    """How many steps they stand for."""


def most_samples(bucket: int) -> int:
    return int((_MOST_WORK / bucket) ** 0.5)


def learn_shared_lines(samples: Samples, byte_price: float) -> Ints:
    """By line and tokens - 1, an index into the threshold grid.

    Lines are added greedily while each saves more than its own bytes. Lloyd's algorithm then
    moves each to the best for the steps that use it.
    """
    costs, steps_per_sample = samples.costs, samples.steps / len(samples.costs)
    own_lines = _best_lines(costs)
    unshared = costs.min(axis=2).sum(axis=1) + byte_price * _line_bytes(own_lines)
    lines = np.unique(own_lines, axis=0)
    by_line, storing = _costs_of(lines, costs), byte_price * _line_bytes(lines) / steps_per_sample
    least = unshared
    chosen: list[int] = []
    while len(chosen) < min(_MOST_LINES, len(lines)):
        savings = np.maximum(least - by_line, 0).sum(axis=1) - storing
        if savings.max() <= 0:
            break
        chosen.append(int(savings.argmax()))
        least = np.minimum(least, by_line[chosen[-1]])

    shared: Ints = lines[chosen]
    for _ in range(_REFINEMENTS if chosen else 0):
        users = np.vstack((_costs_of(shared, costs), unshared)).argmin(axis=0)
        used = np.unique(users[users < len(shared)])
        shared = _best_lines(np.array([costs[users == line].sum(axis=0) for line in used]))
    return shared


def _best_lines(costs: Floats) -> Ints:
    """Of equal thresholds the highest, since ties wait."""
    lines: Ints = costs.shape[2] - 1 - costs[:, :, ::-1].argmin(axis=2)
    return lines


def _line_bytes(lines: Ints) -> Floats:
    sizes: Floats = BYTES_PER_THRESHOLD * (1 + np.count_nonzero(np.diff(lines), axis=1))
    return sizes


def _costs_of(lines: Ints, costs: Floats) -> Floats:
    """By line and sample."""
    total = np.zeros((len(lines), len(costs)))
    for indices, by_threshold in zip(lines.T, costs.transpose(1, 2, 0), strict=True):
        total += np.ascontiguousarray(by_threshold)[indices]
    return total
