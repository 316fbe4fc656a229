"""How MicroPython's ports differ in sleep, watchdog and reset.

The limits are those of ports/*/modmachine.c and machine_wdt.c in MicroPython's source.
"""

from sys import platform

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# ticks_diff() holds for 6.2 days and an STM32 sleeps for 36 hours at most.
DAY_MS = 86_400_000

# Why the program started. An RP2040 says WATCHDOG after any reset but one of its power or pin.
POWER, HARD, WATCHDOG, DEEP_SLEEP, SOFT = "PWRON", "HARD", "WDT", "DEEPSLEEP", "SOFT"


class Port:
    def __init__(self, watchdog_ms: int, nap_ms: int) -> None:
        self.watchdog_ms, self.nap_ms = watchdog_ms, nap_ms
        self.longest_sleep_ms = DAY_MS
        self.ticks_stop_in_sleep = self.reset_clears_rtc = False
        # An ESP32's watchdog is software: it takes a new time-out, and ends with deep sleep.
        self.watchdog_is_soft = False


def current() -> "Port | None":
    """None on any other port, where the node uses neither sleep modes nor a watchdog."""
    port = None
    if platform == "esp32":
        port = Port(3_600_000, 3_150_000)
        port.watchdog_is_soft = True
    elif platform == "rp2":
        port = Port(8_000, 7_000)  # At most 8,388 ms.
        port.longest_sleep_ms, port.reset_clears_rtc = 3_600_000, True  # At most 71.6 min.
    elif platform == "pyboard":
        port = Port(30_000, 15_000)  # At most 32.7 s, by an oscillator that may be 47% fast.
        port.ticks_stop_in_sleep = True
    return port


def reset_cause() -> str:
    for cause in (DEEP_SLEEP, WATCHDOG, HARD, SOFT):
        number = getattr(machine, cause + "_RESET", None)
        if number is not None and machine.reset_cause() == number:
            return cause
    return POWER


def drive(pin: "int | str", level: int, is_held: bool = True) -> None:
    """Drive a pin. On an ESP32 a hold keeps it through sleep, but also through a brown-out."""
    options = {"value": level}
    if platform == "esp32":
        options["hold"] = is_held
    machine.Pin(pin, machine.Pin.OUT, **options)
    # Variants without this call hold every pad by themselves.
    if is_held and platform == "esp32" and hasattr(__import__("esp32"), "gpio_deep_sleep_hold"):
        __import__("esp32").gpio_deep_sleep_hold(True)


def backup_memory(content: "bytes | None" = None) -> "bytes | None":
    """What the RAM that outlasts deep sleep holds once `content` is in it, if there is any."""
    rtc: "Any" = machine.RTC() if platform == "esp32" else None
    if not hasattr(rtc, "memory"):
        return None
    if content is not None:
        rtc.memory(content)
    return bytes(rtc.memory())


def one_shot_timer(period_ms: int, callback: "Any") -> "Any":
    """Keep the result: an RP2040 cancels a timer that is collected."""
    timers: "Any" = machine.Timer
    timer = timers(0 if platform == "esp32" else -1)
    timer.init(mode=timers.ONE_SHOT, period=period_ms, callback=callback)
    return timer
