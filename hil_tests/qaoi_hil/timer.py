"""Keeps a default test within its time, and tells the user how far any test has come."""

import math
import time
from collections.abc import Callable, Sequence

from qaoi_hil.context import Context
from qaoi_hil.wire.link import Link
from qaoi_hil.world.lengths import Pace, seconds_a_slot
from qaoi_hil.world.run import Run

_CALLS_A_RUN = 30
_DRILL_FACTOR = 1.3  # A fault makes a node call more often than its plan would.
# The test's length is foretold after this share of it, or this many seconds if that is sooner.
_TIMED_SHARE, _TIMED_S = 0.05, 10


class Timer:
    """It counts in the seconds that the pace assumes. Only the forecast looks at the real clock."""

    def __init__(
        self,
        context: Context,
        runs: Sequence[Run],
        link: Link,
        pace: Pace,
        is_limited: bool,
        progress: Callable[[int, int], None] | None,
        expect: Callable[[float], None] | None,
    ) -> None:
        self._link, self._pace, self._progress, self._expect = link, pace, progress, expect
        self._slot_s = seconds_a_slot(context, pace)
        self._most_s = pace.most_s if is_limited else math.inf
        self._total_s = min(sum(map(self._expected_s, runs)), self._most_s)
        self._total_slots = sum(each.slots for each in runs)
        self._slots_before = self._run_slots = 0
        self._sensor_before_s = self._sensor_s = 0.0
        self._until_s, self._has_drilled = math.inf, False
        self._began: tuple[float, float] | None = None

    def begins(self, run: Run) -> bool:
        """False for a drill that does not fit. A run may take twice what it is expected to."""
        self._slots_before, self._run_slots = self._slots_before + self._run_slots, run.slots
        self._sensor_before_s, self._sensor_s = self._sensor_before_s + self._sensor_s, 0
        if self._most_s < math.inf:
            self._until_s = min(self._spent_s + 2 * self._expected_s(run), self._most_s)
        # The first drill is the one with drift, and too telling to leave out for its length.
        needed_s = self._expected_s(run) * self._has_drilled
        self._has_drilled = bool(run.drill)
        return not run.drill or self._spent_s + needed_s < self._most_s

    def goes_on(self, slots: int, sensor_s: float) -> bool:
        self._sensor_s = sensor_s
        if self._progress:
            self._progress(self._slots_before + slots, self._total_slots)
        if self._expect:
            self._began = self._began or (time.monotonic(), self._spent_s)
            real_s, spent_s = time.monotonic() - self._began[0], self._spent_s - self._began[1]
            if spent_s > _TIMED_SHARE * self._total_s or real_s > _TIMED_S:
                self._expect(real_s / spent_s * self._total_s)
                self._expect = None
        return self._spent_s < self._until_s

    @property
    def _spent_s(self) -> float:
        link, pace = self._link, self._pace
        sensor_s = self._sensor_before_s + self._sensor_s
        return link.calls * pace.call_s + link.boots * pace.boot_s + sensor_s

    def _expected_s(self, run: Run) -> float:
        slots_s = run.slots * self._slot_s * (_DRILL_FACTOR if run.drill else 1)
        return _CALLS_A_RUN * self._pace.call_s + self._pace.boot_s + slots_s
