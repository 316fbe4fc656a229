"""Exact expectations over a calendar, or over a stretch of it."""

from typing import Any, NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import Report, stage
from qaoi_offline.solver.calendar import WORK_PER_CALL, forward
from qaoi_offline.solver.calendar.model import CalendarModel, Reads
from qaoi_offline.solver.calendar.steps import Steps, Timetable, narrow
from qaoi_offline.solver.metrics import Visits

# Folding blurs old ages in the distributions, by their age over the resolution. So a short
# calendar, which is cheap anyway, gets a resolution at which next to nothing is folded.
_RESOLUTION_TIMES_ROWS = 300_000_000
_LEAST_RESOLUTION = 32
# Enough for a pass that only shows where the mass lies.
_ROUGH_RESOLUTION = 6
# Each step may add a cohort, for which room is made before the call.
_MOST_STEPS_PER_CALL = 2048

_NO_GRID, _NO_OCCUPANCY = np.zeros(0, np.int64), np.zeros((0, 0, 0, 2))


class Stretch(NamedTuple):
    """Slots from `first` up to `end`, and the state in which the node begins them.

    The link begins them in its long-run mix of states.
    """

    first: int
    end: int
    age: int
    tokens: int

    @classmethod
    def whole(cls, model: CalendarModel) -> "Stretch":
        return cls(0, model.horizon, 1, model.energy.bucket)


class ForwardPass:
    def __init__(
        self,
        model: CalendarModel,
        timetable: Timetable,
        steps: Steps,
        reads: Reads,
        stretch: Stretch,
        is_exact: bool = True,
    ) -> None:
        bucket, slots = model.energy.bucket, stretch.end - stretch.first
        line_rules = timetable.line_rules.up_to_age(model.max_age)
        resolution = max(_RESOLUTION_TIMES_ROWS // (slots * (bucket + 1)), _LEAST_RESOLUTION)
        self._settings = forward.ForwardSettings(
            np.append(timetable.by_slot(model.horizon)[steps.slots[:-1]], -1),
            narrow(line_rules.offsets),
            narrow(line_rules.switches),
            model.energy.loss_is_free,
            model.max_age or 0,
            resolution if is_exact else _ROUGH_RESOLUTION,
            is_exact,
        )
        self._inputs = (
            steps,
            reads,
            self._settings,
            forward.last_cuts(steps.slots, self._settings, bucket),
        )
        self._slots = steps.slots
        ages = stretch.age + slots + 1
        sizes = ages, ages, len(reads.slots), len(steps.slots), len(steps.slots)
        self.tallies = forward.Tallies(*map(np.zeros, sizes))
        self.place = forward.ForwardPlace(0, 0, 1, stretch.tokens, stretch.tokens)
        self.cohorts = forward.Cohorts(
            np.array([stretch.first + 1 - stretch.age]),
            np.array([-1]),
            np.ones(1),
            np.outer(np.arange(bucket + 1) == stretch.tokens, steps.hidden.shares)[..., None],
        )

    def run(
        self,
        stop: int,
        report: Report,
        threshold_grid: Ints = _NO_GRID,
        occupancy: Floats = _NO_OCCUPANCY,
    ) -> None:
        """Take the steps up to `stop`. See `forward.advance` for the last two."""
        first_step = self.place.step
        while (step := self.place.step) < stop:
            report(step, len(self._slots))
            states = (self.place.cohorts + 100) * len(self.cohorts.mass)
            steps = min(1 + WORK_PER_CALL // states, _MOST_STEPS_PER_CALL, stop - step)
            if self.place.cohorts + steps >= len(self.cohorts.births):
                self.cohorts = self.copy_of_cohorts(self.place.cohorts // 4 + steps + 1)
            self.place = forward.advance(
                *self._inputs,
                self.cohorts,
                self.place,
                step + steps,
                self.tallies,
                threshold_grid,
                occupancy[step - first_step :],
            )

    def copy_of_cohorts(self, room: int = 0) -> forward.Cohorts:
        return forward.Cohorts(*(widened(each, self.place.cohorts, room) for each in self.cohorts))

    def slots_by_age(self, slot: int) -> Floats:
        """The expected number of slots at each age so far, for a pass that has come to `slot`."""
        ages = slot + 1 - self.cohorts.births[: self.place.cohorts]
        oldest = np.flatnonzero(self.tallies.spells).max(initial=ages[0])
        spells = self.tallies.spells[: oldest + 1].copy()
        spells[ages] += self.cohorts.totals[: len(ages)]
        return np.cumsum(spells[::-1])[::-1]


def widened(array: Any, used: int, room: int) -> Any:
    """The first `used` entries along the last axis, and then `room` zeros."""
    wider = np.zeros((*array.shape[:-1], used + room), array.dtype)
    wider[..., :used] = array[..., :used]
    return wider


def visits(model: CalendarModel, timetable: Timetable, stretch: Stretch) -> Visits:
    """Over the slots after the stretch's first, up to and including its end."""
    first, end, age, _ = stretch
    asked = model.query_slots(first, end)
    reads = model.reads(asked, model.query_probability[asked], first)
    last_read = max(end - model.latency, first)
    steps = Steps.of(model, timetable.slots, [first, last_read, end])
    run = ForwardPass(model, timetable, steps, reads, stretch)
    with stage("Evaluating") as report:
        run.run(int(np.searchsorted(steps.slots, last_read)), report)
        slots = run.slots_by_age(last_read)
        run.run(len(steps.slots), report)
    tallies = run.tallies
    del run  # Its arrays by step make room for those by slot.
    # The first spell counts from the age after the start's, which the latency shows instead.
    slots[: age + 1] -= 1
    slots[0], slots[age] = 0, slots[age] + end - last_read
    if model.max_age and len(slots) > model.max_age:
        slots = np.append(slots[: model.max_age], slots[model.max_age :].sum())

    sends, expected_age = np.zeros(end - first + 1), np.zeros(end - first + 1)
    sends[steps.slots - first] = tallies.sends
    expected_age[asked - first] = tallies.mean_ages + model.latency
    tx_rate, delivery_rate = (
        float(each.sum()) / (end - first) for each in (tallies.sends, tallies.deliveries)
    )
    return Visits(slots, tallies.read_ages, tx_rate, delivery_rate, sends[:-1], expected_age)


def mean_age(model: CalendarModel, timetable: Timetable, reads: Reads, report: Report) -> float:
    """The mean over `reads` alone, with the latency, for a search among many plans."""
    steps = Steps.of(model, timetable.slots, [0, model.horizon])
    run = ForwardPass(model, timetable, steps, reads, Stretch.whole(model))
    run.run(len(steps.slots), report)
    return float(np.average(run.tallies.mean_ages, weights=reads.weights)) + model.latency
