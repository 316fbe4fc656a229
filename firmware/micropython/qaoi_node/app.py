"""What main.py calls: puts the plan, the user's files and the board together, and runs them."""

# ruff: noqa: E402

import gc

# Collecting early, from before the imports, packs what stays into the bottom of the heap.
# Otherwise it lies scattered, and a 64 KB heap has no stretch left for the tables.
gc.threshold(1024)

import sys
import time

import machine

import micropython
from micropython import const
from qaoi_node import ports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from qaoi_node.clock import Clock
    from qaoi_node.interfaces import EnergySource, Observer, PlanModule, UserRadio, UserSensor
    from qaoi_node.resets import Resets
    from qaoi_node.store import Store
    from qaoi_node.timekeeper import Timekeeper

# After a reset, Ctrl-C is heard for this long before any sleep or watchdog begins.
BOOT_WINDOW_MS = const(20_000)
_WAKE_WINDOW_MS = const(1_000)
_REPL_MS = const(240_000)  # For which a Ctrl-C stops the node, unless a tool follows it up.
_CTRL_C = const(3)

_timer: "Any" = None


def main(
    radio: "UserRadio | None" = None,
    sensor: "UserSensor | None" = None,
    energy: "EnergySource | None" = None,
    clock: "Clock | None" = None,
    observer: "Observer | None" = None,
) -> None:
    """Run the node for ever. Each argument replaces the part that the plan or a file supplies.

    `observer` is told of each decision and each sleep; the test harness listens there.
    """
    keeper, is_watched = None, False
    try:
        try:
            if _timer:
                _timer.deinit()
            try:
                plan = _load_plan_and_stop_modem()
                saved, boot, keeper = recall(plan, clock)
                if keeper.was_left_for_this_boot:
                    _save_time(saved, keeper, False)
            except Exception:
                time.sleep_ms(BOOT_WINDOW_MS)
                raise
            time.sleep_ms(_WAKE_WINDOW_MS if boot.is_wake else BOOT_WINDOW_MS)

            if plan.DOWNLINK and not boot.is_wake and _has_changed_plan(plan, saved, keeper.clock):
                _end(keeper, True, False)

            from qaoi_node.node import Node

            radio = radio or radio_of(plan, keeper.clock)
            if radio is None:
                print('qaoi: no radio; copy qaoi_radio.py to the board, or set radio = "rockblock"')
                return
            energy = energy or user_energy(plan)
            is_watched = plan.WATCHDOG and keeper.clock.start_watchdog()
            Node(plan, saved, boot, keeper, radio, energy).run(sensor, observer)
            _end(keeper, True, False)
        finally:
            # Tools send Ctrl-C more than once, and a second must not escape the handler below.
            micropython.kbd_intr(-1)
            for _ in range(2):
                pass  # One that is already pending is raised here, at the loop's jump.
    except KeyboardInterrupt:
        # A watchdog cannot be stopped, and would reset the board in the middle of an upload.
        if is_watched:
            print("qaoi: restarting without the watchdog; connect again")
        _end(keeper, is_watched, False)
        _restart_later(keeper)
        raise
    except Exception as error:
        sys.print_exception(error)
        _end(keeper, True, True)
    finally:
        micropython.kbd_intr(_CTRL_C)


def _load_plan_and_stop_modem() -> "PlanModule":
    # Before all other imports: until its pin is driven, a modem may be charging at 500 mA.
    from qaoi_node.table import load_plan

    plan = load_plan()
    if plan.MODEM_SLEEP_PIN is not None:
        ports.drive(plan.MODEM_SLEEP_PIN, plan.MODEM_SLEEP_LEVEL)
    return plan


def recall(plan: "PlanModule", clock: "Clock | None" = None) -> "tuple[Store, Resets, Timekeeper]":
    """What was saved, why the board restarted, and the time. This writes nothing."""
    from qaoi_node import store
    from qaoi_node.clock import Clock
    from qaoi_node.resets import Resets
    from qaoi_node.timekeeper import Timekeeper

    saved = store.Store()
    boot = Resets(saved.sections[store.RESETS], ports.reset_cause())
    return saved, boot, Timekeeper(plan, clock or Clock(), saved.sections[store.TIME], boot)


def _has_changed_plan(plan: "PlanModule", saved: "Store", clock: "Clock") -> bool:
    from qaoi_node.downlink import Downlink
    from qaoi_node.store import DOWNLINK

    downlink = Downlink(plan, clock, saved.sections[DOWNLINK])
    if not downlink.has_boot_work:
        return False
    from qaoi_node.install import at_boot

    return at_boot(plan, clock, downlink, saved)


def _save_time(saved: "Store", keeper: "Timekeeper", will_reset: bool) -> None:
    from qaoi_node.store import TIME

    saved.save({TIME: keeper.saved(will_reset)})


def hand_over(keeper: "Timekeeper", will_reset: bool, has_crashed: bool = False) -> None:
    """Leave the time for the next program, and say that this one knew of its end."""
    from qaoi_node import store
    from qaoi_node.resets import Resets

    keeper.clock.hand_over(will_reset)
    # What is in RAM may be half way through a step, so the other parts stay as they were saved.
    saved = store.Store()
    boot = Resets(saved.sections[store.RESETS], "")
    if has_crashed and boot.was_planned:
        return  # It never got going, and a write for each such boot would wear the flash.
    boot.end_program(has_crashed)
    writes = int(saved.condition in (store.OK, store.REPAIRED))
    if saved.condition == store.NEW and will_reset and keeper.reset_clears_rtc:
        writes = 2  # Only flash can carry the time, and one file alone would look damaged.
    for _ in range(writes):
        saved.save({store.TIME: keeper.saved(will_reset), store.RESETS: boot.saved()})


def _end(keeper: "Timekeeper | None", will_reset: bool, has_crashed: bool) -> None:
    while True:
        try:
            try:
                if keeper:
                    hand_over(keeper, will_reset, has_crashed)
            except Exception as error:
                sys.print_exception(error)
            if will_reset:
                machine.reset()
            return
        except KeyboardInterrupt:
            pass


def _restart_later(keeper: "Timekeeper | None") -> None:
    """A Ctrl-C may be noise on the line. Any tool makes a soft reset, which cancels this."""
    global _timer

    def restart(_: object) -> None:
        _end(keeper, True, False)

    try:
        # Some builds call back in an interrupt, where nothing may be allocated.
        _timer = ports.one_shot_timer(_REPL_MS, lambda _: micropython.schedule(restart, 0))
        print("qaoi: stopped; the node starts again in 4 min, or at Ctrl-D")
    except (AttributeError, OSError, ValueError):
        print("qaoi: stopped; start the node again with Ctrl-D")


def user_energy(plan: "PlanModule") -> "EnergySource | None":
    """None means that tokens arrive steadily, which is better than silence if the file fails."""
    try:
        energy: "EnergySource | None" = None if plan.STEADY else _user_file("qaoi_energy")
        return energy
    except Exception as error:
        print("qaoi: qaoi_energy.py failed:", repr(error))
        return None


def radio_of(plan: "PlanModule", clock: "Clock") -> "UserRadio | None":
    if not plan.DRIVER:
        radio: "UserRadio | None" = _user_file("qaoi_radio")
        return radio
    module, name = plan.DRIVER
    driver = getattr(getattr(__import__("qaoi_node." + module), module), name)
    return driver(plan, clock)  # type: ignore[no-any-return]


def _user_file(name: str) -> "Any":
    """The module, or None if the user has put no such file on the board."""
    try:
        return __import__(name)
    except ImportError as error:
        if name not in str(error):
            raise
        return None
