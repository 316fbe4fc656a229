"""Which faults strike a test, and when. docs/hil.md has the fault model."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from random import Random

from qaoi_offline.errors import InputError

_SLOTS_PER_STRIKE = 5000
_LEAST_STRIKES = 4


class Fault(StrEnum):
    RESET = "reset"
    POWER_CUT = "power-cut"
    LOST_ACK = "lost-ack"
    CLOCK_DRIFT = "clock-drift"
    CLOCK_JUMP = "clock-jump"
    MODEM_HANG = "modem-hang"
    SERIAL_NOISE = "serial-noise"
    CORRUPT_STATE = "corrupt-state"
    SENSOR_ERROR = "sensor-error"
    CTRL_C = "ctrl-c"


def parse_faults(names: str | Iterable[str]) -> tuple[Fault, ...]:
    """Each of `names` is a fault, several with commas between them, "all" or "none"."""
    chosen: set[str] = set()
    for typed in (names if isinstance(names, str) else ",".join(names)).split(","):
        name = re.sub(r"[\s_]+", "-", typed.strip().lower())
        if name == "all":
            chosen.update(Fault)
        elif name in list(Fault):
            chosen.add(name)
        elif name not in ("", "none"):
            near = difflib.get_close_matches(name, [fault.value for fault in Fault], 1, 0.5)
            hint = f"did you mean {near[0]}? " if near else ""
            raise InputError(
                f"--faults {typed.strip()}: no such fault; {hint}choose all, or any of "
                + ", ".join(Fault)
            )
    return tuple(fault for fault in Fault if fault in chosen)


class Schedule:
    """Faults fall due in random slots of a whole test, and then strike at the first occasion."""

    def __init__(self, faults: Iterable[Fault], slots: int, rng: Random) -> None:
        count = max(_LEAST_STRIKES, slots // _SLOTS_PER_STRIKE)
        self._due = {
            fault: sorted((rng.uniform(0, slots) for _ in range(count)), reverse=True)
            for fault in faults
        }
        self.strikes = Counter({fault.value: 0 for fault in self._due})

    def due_slot(self, fault: Fault) -> float:
        """Counted over all runs of the test."""
        due = self._due.get(fault)
        return due[-1] if due else math.inf

    def take(self, fault: Fault) -> None:
        self._due[fault].pop()
        self.strikes[fault.value] += 1
