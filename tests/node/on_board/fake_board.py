"""Hardware for unit tests on real MicroPython. Import it before anything of the node.

Time passes only in sleep. Ticks use the interpreter's own arithmetic, and start just before
they wrap.
"""

import sys
import time as real_time

UNIX_S_AT_2000 = 946_684_800


class Stop(BaseException):
    """The end of the test's time, or a reset."""


class Board:
    """It is the modules `time`, `machine` and `esp32` at once."""

    def __init__(self):
        self.now_ms = self.rtc_ms = self.epoch_s = 0
        self.stop_ms = 1 << 62
        self.ticks = real_time.ticks_add(0, -30_000)
        self.rtc_stops_in_sleep = self.ticks_stop_in_sleep = False
        self.longest_nap_ms = self.longest_unfed_ms = self.fed_ms = 0
        self.wakes_after_ms = 1 << 62
        self.calls = []
        self.uart = self.baudrate = None

    def start(self, unix_s, platform="esp32"):
        from qaoi_node import ports

        ports.platform = platform
        self.epoch_s = 0 if platform == "rp2" else UNIX_S_AT_2000
        self.now_ms = self.rtc_ms = self.fed_ms = unix_s * 1000

    def wait(self, span_ms, asleep=False):
        span_ms = min(span_ms, self.stop_ms - self.now_ms)
        self.now_ms += span_ms
        if not (asleep and self.rtc_stops_in_sleep):
            self.rtc_ms += span_ms
        if not (asleep and self.ticks_stop_in_sleep):
            self.ticks = real_time.ticks_add(self.ticks, span_ms)
        self.longest_unfed_ms = max(self.longest_unfed_ms, self.now_ms - self.fed_ms)
        if self.now_ms >= self.stop_ms:
            raise Stop

    def run(self, seconds, **parts):
        """Boot the node and let it run."""
        from qaoi_node import app

        self.stop_ms = self.now_ms + seconds * 1000
        try:
            app.main(**parts)
        except Stop:
            pass

    def gmtime(self, seconds):
        return real_time.gmtime(seconds + self.epoch_s)

    def time_ns(self):
        return (self.rtc_ms - self.epoch_s * 1000) * 1_000_000

    def ticks_ms(self):
        return self.ticks

    def ticks_diff(self, end, start):
        return real_time.ticks_diff(end, start)

    def sleep_ms(self, span_ms):
        self.wait(span_ms)

    def lightsleep(self, span_ms):
        self.baudrate = None  # An RP2040 wakes with other clocks than it slept with.
        self.longest_nap_ms = max(self.longest_nap_ms, span_ms)
        self.wait(min(span_ms, self.wakes_after_ms), asleep=True)

    def deepsleep(self, span_ms):
        self.calls.append(("deepsleep", span_ms))
        raise Stop

    def reset(self):
        self.calls.append(("reset",))
        raise Stop

    def RTC(self):
        return self

    def datetime(self, fields):
        self.calls.append(("datetime", fields))

    def WDT(self, timeout):
        self.calls.append(("WDT", timeout))
        self.fed_ms, self.longest_unfed_ms = self.now_ms, 0
        return self

    def feed(self):
        self.fed_ms = self.now_ms

    def gpio_deep_sleep_hold(self, is_held):
        pass

    def UART(self, number, baudrate, **options):
        self.calls.append(("UART", (number, baudrate), options["rxbuf"]))
        self.baudrate = baudrate
        return self.uart

    class Pin:
        OUT = 1

        def __init__(self, pin, mode=None, **options):
            if mode:
                board.calls.append(("Pin", pin, options))


class Radio:
    """Notes the true time and the payload of each attempt."""

    def __init__(self, delivers=True):
        self.delivers = delivers
        self.sent = []

    def send(self, payload, time_left_ms):
        self.sent.append((board.now_ms // 1000, payload))
        return self.delivers


board = Board()
for name in ("time", "machine", "esp32"):
    sys.modules[name] = board
