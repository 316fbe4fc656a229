"""How MicroPython's ports differ in sleep and watchdog."""

from sys import platform

# ticks_diff() holds for 6.2 days and an STM32 sleeps for 36 hours at most.
DAY_MS = 86_400_000


class Port:
    def __init__(
        self,
        watchdog_ms: int,
        longest_sleep_ms: int = DAY_MS,
        ticks_stop_in_sleep: bool = False,
        reset_clears_rtc: bool = False,
        watchdog_outlives_deep_sleep: bool = True,
    ) -> None:
        self.watchdog_ms = watchdog_ms
        self.longest_sleep_ms = longest_sleep_ms
        self.ticks_stop_in_sleep = ticks_stop_in_sleep
        self.reset_clears_rtc = reset_clears_rtc
        self.watchdog_outlives_deep_sleep = watchdog_outlives_deep_sleep


def current() -> "Port | None":
    """None on any other port, where the node uses neither sleep modes nor a watchdog."""
    if platform == "esp32":
        return Port(watchdog_ms=3_600_000, watchdog_outlives_deep_sleep=False)
    if platform == "rp2":
        return Port(watchdog_ms=8_000, longest_sleep_ms=3_600_000, reset_clears_rtc=True)
    if platform == "pyboard":
        return Port(watchdog_ms=30_000, ticks_stop_in_sleep=True)
    return None


def held_output(pin: "int | str", level: int) -> None:
    """Drive a pin, through deep sleep too where the chip can."""
    from machine import Pin

    if platform == "esp32":
        import esp32  # type: ignore[import-not-found]

        Pin(pin, Pin.OUT, value=level, hold=True)  # type: ignore[call-arg]
        # Variants without this call hold every pad by themselves.
        if hasattr(esp32, "gpio_deep_sleep_hold"):
            esp32.gpio_deep_sleep_hold(True)
    else:
        Pin(pin, Pin.OUT, value=level)
