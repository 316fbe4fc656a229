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
    # "all" leaves out those from here on, which only format 3 withstands.
    STRAY_BYTES = "stray-bytes"
    SLEEP_JUMP = "sleep-jump"
    # These are of the downlink. With an update, "all" has those before dead-plan.
    FORGERY = "forgery"
    REPLAY = "replay"
    LOST_PART = "lost-part"
    EXPIRED_QUEUE = "expired-queue"
    DEAD_PLAN = "dead-plan"
    # These last, where the others strike and are over.
    DEAD_ANTENNA = "dead-antenna"
    BROWN_OUT = "brown-out"
    FULL_DISK = "full-disk"
    DEAD_FLASH = "dead-flash"
    BLANK_RTC = "blank-rtc"
    FROZEN_RTC = "frozen-rtc"
    BROKEN_LIGHT_SLEEP = "broken-light-sleep"
    NO_EARLY_TIME = "no-early-time"
    ODD_MODEM_STATUS = "odd-modem-status"


_NAMES = list(Fault)
LASTING = _NAMES[_NAMES.index(Fault.DEAD_ANTENNA) :]
_IN_ALL = _NAMES[: _NAMES.index(Fault.STRAY_BYTES)]
OF_AN_UPDATE = Fault.REPLAY, Fault.LOST_PART, Fault.EXPIRED_QUEUE, Fault.DEAD_PLAN
_IN_ALL_WITH_AN_UPDATE = (
    _IN_ALL + _NAMES[_NAMES.index(Fault.FORGERY) : _NAMES.index(Fault.DEAD_PLAN)]
)
_WITHSTOOD = {
    1: _NAMES[: _NAMES.index(Fault.SENSOR_HANG)],
    2: [*_IN_ALL, Fault.DEAD_ANTENNA, Fault.BLANK_RTC],
}
_OF_A_MODEM = (
    Fault.MODEM_RESTART,
    Fault.SLOW_MODEM,
    Fault.MODEM_BUSY,
    Fault.NO_EARLY_TIME,
    Fault.ODD_MODEM_STATUS,
)
_OF_A_DS3231 = Fault.RTC_FAILURE, Fault.BLANK_RTC, Fault.FROZEN_RTC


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
    """Those that are named, where "all" is every brief fault that this node should withstand."""
    for fault in Fault:
        if fault in names and (lack := _lack(context, fault)):
            raise InputError(f"--faults {fault}: this fault needs {lack}; leave it out")
    brief = _IN_ALL_WITH_AN_UPDATE if context.update else _IN_ALL
    in_all = set(withstood(context)).intersection(brief if "all" in names else ())
    return [fault for fault in Fault if fault in names or fault in in_all]


def possible(context: "Context") -> list[Fault]:
    return [fault for fault in Fault if not _lack(context, fault)]


def withstood(context: "Context") -> list[Fault]:
    """Those that this node can meet, and that its firmware promises to get over."""
    return [each for each in possible(context) if each in _WITHSTOOD.get(context.format, _NAMES)]


def _lack(context: "Context", fault: Fault) -> str | None:
    if fault is Fault.SENSOR_HANG and not context.node.watchdog:
        return "node.watchdog, which alone can end a hang"
    if fault is Fault.FORGERY and not context.node.downlink:
        return "node.downlink"
    if fault in OF_AN_UPDATE and not context.update:
        return "--update"
    if fault is Fault.FALSE_TIME and not context.hears_time:
        return "a radio that hears the time"
    if fault in _OF_A_MODEM and not context.has_modem:
        return 'a modem, such as node.radio = "rockblock"'
    node, traits = context.node, context.traits
    sleeps_deeply = node.sleep == "deep" and traits.can_sleep_deeply(node.watchdog)
    if fault is Fault.SLEEP_JUMP and not sleeps_deeply:
        return 'node.sleep = "deep", on a chip that can'
    if fault is Fault.BROKEN_LIGHT_SLEEP and (node.sleep == "awake" or traits.platform != "esp32"):
        return "an ESP32 that sleeps"
    return "node.rtc" if fault in _OF_A_DS3231 and not context.node.rtc else None
