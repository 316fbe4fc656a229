"""The plan that is cheapest when bytes of table and sends have a price in age."""

import math
from itertools import pairwise

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import Report
from qaoi_offline.solver.calendar.evaluation import ForwardPass, Stretch
from qaoi_offline.solver.calendar.induction import BackwardPass
from qaoi_offline.solver.calendar.lines import Chooser
from qaoi_offline.solver.calendar.model import Reads
from qaoi_offline.solver.calendar.optimum import CalendarOptimum, Solution, switch_shift
from qaoi_offline.solver.calendar.shared_lines import Samples, learn_shared_lines, most_samples
from qaoi_offline.solver.calendar.steps import Steps, Timetable

BYTES_PER_SEND = 4
"""A send costs as much as so many bytes. Plans have about that many, so both weigh alike."""

# A slot is dropped at once if its chance of a send is below this share of the tolerance.
_ALL_BUT_NEVER = 1e-3
# The mass given to each state that only a fault reaches: enough to settle ties, and no more.
_FAULT_MASS = 1e-8
# Rounding a threshold by a share x costs about x squared over this, as a share of the mean age.
_FLATNESS = 16
# Time and memory grow with the grid; a tolerance that needs more is met by the rough optimum.
_MOST_GRID_AGES = 48
# The share of the tolerance for the slack of a trial's passes, whose errors only misguide.
_FOR_THE_SLACK = 0.1
# Numbers of occupancy held at once: 32 MB.
_MOST_OCCUPANCY = 4_000_000

_NO_READS = Reads(np.zeros(0, np.int64), np.zeros(0))


class Trials:
    def __init__(self, optimum: CalendarOptimum, rough: Solution) -> None:
        self._optimum, self._cap = optimum, rough.certificate.age_cap
        tolerance = optimum.scenario.settings.policy.tolerance
        self._share = tolerance * _FOR_THE_SLACK
        chances = rough.metrics.send_probability
        assert chances is not None
        self._kept_slots = _kept_slots(optimum, rough.timetable.slots, chances)
        self.keep_to(np.flatnonzero(chances > _ALL_BUT_NEVER * tolerance))
        self.threshold_grid = _threshold_grid(min(optimum.rare_age, self._cap), tolerance)
        self.samples: Samples | None = None
        """From the last trial, for the next to learn its shared lines from."""

    @property
    def rows(self) -> int:
        """The thresholds that a trial chooses."""
        return len(self.steps.slots) * self._optimum.model.energy.bucket

    def keep_to(self, slots: Ints) -> None:
        """Later trials are silent elsewhere."""
        model = self._optimum.model
        self.steps = Steps.of(model, np.union1d(slots, self._kept_slots), [0, model.horizon])

    def run(self, byte_price: float, report: Report) -> Timetable:
        """Find where the best policy at this price goes; then choose lines for it, backwards."""
        optimum, steps, model = self._optimum, self.steps, self._optimum.model
        settings = optimum.pass_settings(self._cap, self._share, byte_price * BYTES_PER_SEND)
        priced = BackwardPass(model, steps, optimum.reads, settings)
        priced.run(0, report)
        best = priced.timetable()
        best.snap(switch_shift(self._share))

        # The forward pass keeps checkpoints, from which it runs again for each part in turn.
        guide = ForwardPass(model, best, steps, _NO_READS, Stretch.whole(model))
        bucket, count = model.energy.bucket, len(steps.slots)
        faults = _FAULT_MASS * np.column_stack(
            (np.ones(len(self.threshold_grid)), self.threshold_grid)
        )
        edges = [*range(0, count, 1 + _MOST_OCCUPANCY // (bucket * faults.size)), count]
        checkpoints = []
        for first in edges[:-1]:
            guide.run(first, report)
            checkpoints.append((guide.place, guide.copy_of_cohorts()))

        chooser = Chooser.none()._replace(
            threshold_grid=self.threshold_grid,
            shared_lines=learn_shared_lines(self.samples, byte_price)
            if self.samples
            else np.zeros((0, 0), int),
            byte_price=byte_price,
            must_send=np.isin(steps.slots, self._kept_slots),
            lines=np.full((count, bucket), -1),
        )
        choosing, sampled = BackwardPass(model, steps, optimum.reads, settings), []
        random = np.random.default_rng(0)  # Even strides could fall in step with the queries.
        for first, stop in reversed(list(pairwise(edges))):
            guide.place, guide.cohorts = checkpoints.pop()
            table = np.tile(faults, (stop - first, bucket, 1, 1))
            guide.run(stop, report, self.threshold_grid, table)
            choosing.run(first, report, chooser._replace(first_step=first, table=table))
            wanted = math.ceil(most_samples(bucket) * (stop - first) / count)
            sampled.append(
                table[
                    random.permutation(np.flatnonzero(chooser.lines[first:stop, 0] >= 0))[:wanted],
                    ...,
                    0,
                ]
            )
        timetable, costs = choosing.timetable(), np.concatenate(sampled)
        self.samples = Samples(costs, len(timetable.slots)) if len(costs) else None
        return timetable


def _threshold_grid(oldest: int, tolerance: float) -> Ints:
    ratio = 1 + math.sqrt(_FLATNESS * tolerance)
    count = min(2 + int(math.log(oldest, ratio)), _MOST_GRID_AGES)
    return np.unique(np.geomspace(1, oldest, count).round().astype(np.int64))


def _kept_slots(optimum: CalendarOptimum, possible: Ints, chances: Floats) -> Ints:
    """The slots that keep a line at any price: before each query, the most used of `possible`.

    Every line sends from the grid's top age up with any token, so no state is left silent. Queries
    that come faster than tokens, and within one day, share a slot.
    """
    day = optimum.model.timeline.slots_per_day
    span = day / max(math.floor(day * optimum.model.energy.rate), 1)
    queries = np.append(optimum.reads.whole_queries(), optimum.reads.slots[-1])
    ends = queries[np.diff(queries // span, append=np.inf) > 0]
    query = np.searchsorted(ends, possible, "right")
    # Rounding makes like days choose alike; of equals, the last is taken.
    order = np.lexsort((chances[possible].round(2), query))
    kept: Ints = possible[order[np.diff(query[order], append=len(ends)) > 0]]
    return kept
