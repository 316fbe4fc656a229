"""The faults by name, and which a bundle can meet. docs/reference/hil.md has their recoveries."""

import difflib
import re
from collections.abc import Iterable
from enum import StrEnum
from typing import TYPE_CHECKING

from qaoi_offline.base.errors import InputError

if TYPE_CHECKING:
    from qaoi_hil.context import Context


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
    # The firmware of bundle format 1 does not withstand those from here on.
    SENSOR_HANG = "sensor-hang"
    FALSE_TIME = "false-time"
    MODEM_RESTART = "modem-restart"
    SLOW_MODEM = "slow-modem"
    MODEM_BUSY = "modem-busy"
    RTC_FAILURE = "rtc-failure"


_OF_FORMAT_1 = list(Fault)[: list(Fault).index(Fault.SENSOR_HANG)]
_OF_A_MODEM = Fault.MODEM_RESTART, Fault.SLOW_MODEM, Fault.MODEM_BUSY


def parse_faults(names: str | Iterable[str]) -> set[str]:
    """Each of `names` is a fault, several with commas between them, "all" or "none"."""
    chosen: set[str] = set()
    for typed in (names if isinstance(names, str) else ",".join(names)).split(","):
        name = re.sub(r"[\s_]+", "-", typed.strip().lower())
        if name in ("all", *Fault):
            chosen.add(name)
        elif name not in ("", "none"):
            near = difflib.get_close_matches(name, [fault.value for fault in Fault], 1, 0.5)
            hint = f"did you mean {near[0]}? " if near else ""
            raise InputError(
                f"--faults {typed.strip()}: no such fault; {hint}choose all, or any of "
                + ", ".join(Fault)
            )
    return chosen


def faults_for(context: "Context", names: set[str]) -> list[Fault]:
    """Those that are named, where "all" is every fault that this node can meet."""
    for fault in Fault:
        if fault in names and (lack := _lack(context, fault)):
            raise InputError(f"--faults {fault}: this fault needs {lack}; leave it out")
    possible = _OF_FORMAT_1 if context.is_format_1 else list(Fault)
    in_all = [fault for fault in possible if "all" in names and not _lack(context, fault)]
    return [fault for fault in Fault if fault in names or fault in in_all]


def _lack(context: "Context", fault: Fault) -> str | None:
    if fault is Fault.SENSOR_HANG and not context.node.watchdog:
        return "node.watchdog, which alone can end a hang"
    if fault is Fault.FALSE_TIME and not context.hears_time:
        return "a radio that hears the time"
    if fault in _OF_A_MODEM and not context.has_modem:
        return 'a modem, such as node.radio = "rockblock"'
    return "node.rtc" if fault is Fault.RTC_FAILURE and not context.node.rtc else None
