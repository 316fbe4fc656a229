"""What main.py calls: puts the plan, the user's files and the board together, and runs them."""

# ruff: noqa: E402

import gc

# Collecting early, from before the imports, packs what stays into the bottom of the heap.
# Otherwise it lies scattered, and a 64 KB heap has no stretch left for the tables.
gc.threshold(4096)

import sys
import time

import machine

from micropython import const
from qaoi_node.clock import Clock
from qaoi_node.node import Node
from qaoi_node.table import load_plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# After a reset, Ctrl-C is heard for this long before any sleep or watchdog begins.
BOOT_WINDOW_MS = const(20_000)
_WAKE_WINDOW_MS = const(2_000)


class _UserSensor:
    """Imports the user's file at each reading until that works, so no error in it is final."""

    def read(self) -> "Any":
        return __import__("qaoi_sensor").read()


def main(
    radio: "Any" = None, sensor: "Any" = None, energy: "Any" = None, clock: "Any" = None
) -> None:
    """Run the node for ever. Each argument replaces the part that the plan or a file supplies."""
    clock = clock or Clock()
    deep_sleep_reset = getattr(machine, "DEEPSLEEP_RESET", None)
    is_wake = deep_sleep_reset is not None and machine.reset_cause() == deep_sleep_reset
    time.sleep_ms(_WAKE_WINDOW_MS if is_wake else BOOT_WINDOW_MS)

    is_watched = False
    try:
        plan = load_plan()
        radio = radio or _radio(plan)
        if radio is None:
            print('qaoi: no radio; copy qaoi_radio.py to the board, or set radio = "rockblock"')
            return
        node = Node(plan, clock, radio, sensor or _UserSensor(), energy or user_energy(plan))
        is_watched = plan.WATCHDOG and clock.start_watchdog()
        node.run()
    except KeyboardInterrupt:
        if not is_watched:
            clock.hand_over(False)
            raise
        _restart_unwatched(clock)
    except Exception as error:
        sys.print_exception(error)
    machine.reset()


def _restart_unwatched(clock: Clock) -> None:
    """A watchdog cannot be stopped, and would reset the board in the middle of an upload."""
    while True:
        try:
            print("qaoi: restarting without the watchdog; connect again")
            clock.hand_over(True)
            machine.reset()
        except KeyboardInterrupt:
            pass  # Tools send Ctrl-C more than once.


def user_energy(plan: "Any") -> "Any":
    """None means that tokens arrive steadily, which is better than silence if the file fails."""
    try:
        return None if plan.STEADY else _user_file("qaoi_energy")
    except Exception as error:
        print("qaoi: qaoi_energy.py failed:", repr(error))
        return None


def _user_file(name: str) -> "Any":
    """The module, or None if the user has put no such file on the board."""
    try:
        return __import__(name)
    except ImportError as error:
        if name not in str(error):
            raise
        return None


def _radio(plan: "Any") -> "Any":
    if plan.RADIO == "rockblock":
        from qaoi_node.iridium import RockBlock

        return RockBlock(plan)
    return _user_file("qaoi_radio")
