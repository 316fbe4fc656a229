"""When faults fall due. Each then strikes at its first occasion."""

import math
from collections import Counter
from collections.abc import Sequence
from random import Random

from qaoi_hil.faults.kinds import LASTING, Fault

_SLOTS_PER_STRIKE = 5000
_LEAST_STRIKES = 4
# A lasting fault begins and ends at these parts of the test. The rest shows the recovery.
_SPELL = 0.1, 0.6
_SPELLS = {
    Fault.DEAD_ANTENNA: (0, 0.6),  # From the first boot, when the node listens for the time.
    Fault.FROZEN_RTC: (0.1, math.inf),
    Fault.BROKEN_LIGHT_SLEEP: (0, math.inf),
    Fault.NO_EARLY_TIME: (0, math.inf),
    Fault.ODD_MODEM_STATUS: (0, math.inf),
}
# An update takes only the start of a test, so these are due from there, so many times.
_AT_ONCE = {Fault.LOST_PART: 2, Fault.EXPIRED_QUEUE: 1, Fault.DEAD_PLAN: 1}


class Schedule:
    def __init__(self, faults: Sequence[Fault], slots: float, rng: Random, count: int = 0) -> None:
        """`slots` is cut into `count` parts, and each fault falls due once in each, at random."""
        count = count or max(_LEAST_STRIKES, int(slots) // _SLOTS_PER_STRIKE)
        self._due = {
            fault: [(part + rng.random()) * slots / count for part in reversed(range(count))]
            for fault in faults
            if fault not in LASTING
        }
        for fault, due in self._due.items():
            if fault in _AT_ONCE:
                due[:] = [0] * _AT_ONCE[fault]
            elif fault in (Fault.FORGERY, Fault.REPLAY):
                due[-1] = 0
        self.spells = {
            fault: [part * slots for part in _SPELLS.get(fault, _SPELL)]
            for fault in faults
            if fault in LASTING
        }
        self.strikes = Counter({fault.value: 0 for fault in faults})

    def due_slot(self, fault: Fault) -> float:
        """Counted over all runs that share this schedule."""
        due = self._due.get(fault)
        return due[-1] if due else math.inf

    def take(self, fault: Fault) -> None:
        self._due[fault].pop()
        self.strikes[fault.value] += 1
