"""Where a plan is likely to be: its *occupancy*, the mass by step, tokens, age and hidden state.

A backward pass chooses lines against that of a *guide*. A line does not change what comes before
it, so each is the best for the guide up to its step and the new lines from there on.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import Report
from qaoi_offline.solver.calendar.evaluation import ForwardPass, Stretch
from qaoi_offline.solver.calendar.lines import NEVER
from qaoi_offline.solver.calendar.model import CalendarModel, Reads
from qaoi_offline.solver.calendar.steps import Steps, Timetable

# The mass given to each state that only a fault reaches: enough to settle ties, and no more.
_FAULT_MASS = 1e-8
# Rounding a threshold by a share x costs about x squared over this, as a share of the mean age.
_FLATNESS = 16
# Numbers of occupancy held at once: 32 MB.
_MOST_OCCUPANCY = 4_000_000

_NO_READS = Reads(np.zeros(0, np.int64), np.zeros(0))


def threshold_grid(oldest: int, share: float, most_ages: int) -> Ints:
    """Ages so close that rounding to them costs about that share of the mean age."""
    ratio = 1 + math.sqrt(_FLATNESS * share)
    count = min(2 + int(math.log(oldest, ratio)), most_ages)
    return np.unique(np.geomspace(1, oldest, count).round().astype(np.int64))


def occupancy_backwards(
    model: CalendarModel, guide: Timetable, steps: Steps, grid: Ints, report: Report
) -> Iterator[tuple[int, Floats]]:
    """Parts of the guide's occupancy, the last first, each with the number of its first step.

    The forward pass keeps checkpoints, from which it runs again for each part in turn.
    """
    # A guide for outages has its thresholds at any birth, so an exact pass could fold little.
    run = ForwardPass(model, guide, steps, _NO_READS, Stretch.whole(model), not model.outages)
    bucket, count = model.energy.bucket, len(steps.slots)
    by_age = _FAULT_MASS * np.column_stack((np.ones(len(grid)), grid)) * (grid < NEVER)[:, None]
    faults = np.kron(steps.hidden.shares, by_age)
    edges = [*range(0, count, 1 + _MOST_OCCUPANCY // (bucket * faults.size)), count]
    checkpoints = []
    for first in edges[:-1]:
        run.run(first, report)
        checkpoints.append((run.place, run.copy_of_cohorts()))
    for first, stop in reversed(list(pairwise(edges))):
        run.place, run.cohorts = checkpoints.pop()
        table = np.tile(faults, (stop - first, bucket, 1, 1))
        run.run(stop, report, grid, table)
        yield first, table
