"""One backward pass over a calendar's steps."""

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.progress import Report
from qaoi_offline.solver.calendar import WORK_PER_CALL, backward
from qaoi_offline.solver.calendar.curves import Curves
from qaoi_offline.solver.calendar.evaluation import widened
from qaoi_offline.solver.calendar.lines import Chooser
from qaoi_offline.solver.calendar.model import CalendarModel, Reads
from qaoi_offline.solver.calendar.steps import Steps, Timetable, narrow
from qaoi_offline.solver.rules import Rules

_NO_CHOOSER = Chooser.among(np.zeros(0, np.int64), 0, 0)


class BackwardPass:
    def __init__(
        self, model: CalendarModel, steps: Steps, reads: Reads, settings: backward.BackwardSettings
    ) -> None:
        self._steps, self._reads, self._settings = steps, reads, settings
        self._bucket, self._latency = model.energy.bucket, model.latency
        # The oldest knot is past the cap from the start, for ages brought from an earlier plan.
        births = np.array([-settings.age_cap, model.horizon + 1])
        self._curves = Curves(births, np.zeros((self._bucket + 1, len(steps.hidden.shares), 2)))
        self._place = backward.BackwardPlace(len(steps.slots), len(reads.slots), 2, 0.0)
        self._counts = narrow(np.zeros(len(steps.slots) * self._bucket + 1, np.int32))
        self._switches: list[Ints] = []

    def run(self, stop: int, report: Report, chooser: Chooser = _NO_CHOOSER) -> None:
        """Take the steps from the last that is still to do, down to number `stop`."""
        total = len(self._steps.slots)
        while (left := self._place.steps) > stop:
            report(total - left, total)
            knots = self._place.knots
            if (size := 4 * (knots + 2 * self._bucket + 2)) > len(self._curves.births) * 3 // 2:
                self._curves = Curves(*(widened(each, knots, size) for each in self._curves))
            states = self._bucket * (knots + 100)
            switches = np.empty(2 * states + 2**16, np.int64)
            self._place, found = backward.induct(
                self._steps,
                self._reads,
                self._settings,
                chooser,
                self._curves,
                self._place,
                max(stop, left - 1 - WORK_PER_CALL // states),
                self._counts,
                switches,
            )
            self._switches.append(narrow(switches[:found]))

    def mean_age(self) -> float:
        """V in the start state, over the weight of all reads. Prices count, and so does latency."""
        by_state = self._curves.values[-1, :, self._place.knots - 1]
        value = self._place.level + by_state @ self._steps.hidden.shares
        at_start = self._reads.weights[: self._place.reads].sum()
        return float((value + at_start) / self._reads.weights.sum()) + self._latency

    def timetable(self) -> Timetable:
        """The decisions of a finished pass, which gives up its memory for them."""
        offsets = np.cumsum(self._counts, dtype=self._counts.dtype, out=self._counts)
        switches, start = narrow(np.empty(offsets[-1], np.int32)), 0
        while self._switches:
            part = self._switches.pop()
            switches[start : (start := start + len(part))] = part[::-1]
        line_rules = Rules(self._bucket, offsets, switches).up_to_age(
            self._settings.max_age or None
        )
        lines = np.flatnonzero(line_rules.can_send)
        return Timetable(self._steps.slots[lines], lines, line_rules)
