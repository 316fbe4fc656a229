"""The plan that is cheapest when bytes of table and sends have a price in age."""

import math

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import Report
from qaoi_offline.solver.calendar.induction import BackwardPass
from qaoi_offline.solver.calendar.lines import Chooser
from qaoi_offline.solver.calendar.occupancy import occupancy_backwards, threshold_grid
from qaoi_offline.solver.calendar.optimum import CalendarOptimum, Solution, switch_shift
from qaoi_offline.solver.calendar.shared_lines import Samples, learn_shared_lines, most_samples
from qaoi_offline.solver.calendar.steps import Steps, Timetable

BYTES_PER_SEND = 4
"""A send costs as much as so many bytes. Plans have about that many, so both weigh alike."""
MANY_ROWS = 200_000
"""With more thresholds to choose than this, a search takes short cuts."""

# A slot is dropped at once if its chance of a send is below this share of the tolerance.
_ALL_BUT_NEVER = 1e-3
# Time and memory grow with the grid; a tolerance that needs more is met by the rough optimum.
_MOST_GRID_AGES = 48
# The share of the tolerance for the slack of a trial's passes, whose errors only misguide.
_FOR_THE_SLACK = 0.1


class Trials:
    def __init__(self, optimum: CalendarOptimum, rough: Solution) -> None:
        self._optimum, self._cap = optimum, rough.certificate.age_cap
        tolerance = optimum.scenario.settings.policy.tolerance
        self._share = tolerance * _FOR_THE_SLACK
        chances = rough.metrics.send_probability
        assert chances is not None
        self._kept_slots = _kept_slots(optimum, rough.timetable.slots, chances)
        self._allowed = rough.timetable
        self._keep_to(np.flatnonzero(chances > _ALL_BUT_NEVER * tolerance))
        oldest = min(optimum.rare_age, self._cap)
        self.threshold_grid = threshold_grid(oldest, tolerance, _MOST_GRID_AGES)
        self.samples: Samples | None = None
        """From the last trial, for the next to learn its shared lines from."""

    @property
    def rows(self) -> int:
        """The thresholds that a trial chooses."""
        return len(self.steps.slots) * self._optimum.model.energy.bucket

    def accept(self, timetable: Timetable) -> None:
        """Of the last trial, which is within the tolerance."""
        self._allowed = timetable
        if self.rows > MANY_ROWS:
            # A higher price has little use for the slots that this one could do without.
            self._keep_to(timetable.slots)

    def _keep_to(self, slots: Ints) -> None:
        """Later trials are silent elsewhere."""
        model = self._optimum.model
        self.steps = Steps.of(model, np.union1d(slots, self._kept_slots), [0, model.horizon])

    def run(self, byte_price: float, report: Report) -> Timetable:
        """Find where a good policy at this price goes; then choose lines for it, backwards."""
        optimum, steps, model = self._optimum, self.steps, self._optimum.model
        settings = optimum.pass_settings(self._cap, self._share, byte_price * BYTES_PER_SEND)
        guide = self._allowed
        # With outages the best decisions are those of a node that sees them, and would misguide.
        if not model.outages:
            priced = BackwardPass(model, steps, optimum.reads, settings)
            priced.run(0, report)
            guide = priced.timetable()
            guide.snap(switch_shift(self._share))

        bucket, count, grid = model.energy.bucket, len(steps.slots), self.threshold_grid
        chooser = Chooser.among(grid, count, bucket)._replace(
            byte_price=byte_price, must_send=np.isin(steps.slots, self._kept_slots)
        )
        if self.samples:
            chooser = chooser._replace(shared_lines=learn_shared_lines(self.samples, byte_price))
        choosing, sampled = BackwardPass(model, steps, optimum.reads, settings), []
        random = np.random.default_rng(0)  # Even strides could fall in step with the queries.
        for first, table in occupancy_backwards(model, guide, steps, grid, report):
            choosing.run(first, report, chooser._replace(first_step=first, table=table))
            wanted = math.ceil(most_samples(bucket) * len(table) / count)
            sending = np.flatnonzero(chooser.lines[first : first + len(table), 0] >= 0)
            sampled.append(table[random.permutation(sending)[:wanted], ..., 0])
        timetable, costs = choosing.timetable(), np.concatenate(sampled)
        self.samples = Samples(costs, len(timetable.slots)) if len(costs) else None
        return timetable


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
