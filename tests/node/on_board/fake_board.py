"""Hardware for unit tests on real MicroPython. Import it before anything of the node.

Time passes only in sleep. Ticks use the interpreter's own arithmetic, and start just before
they wrap.
"""

import sys
import time as real_time

UNIX_S_AT_2000 = 946_684_800


class Stop(BaseException):
    """The end of the test's time, or a reset."""


class Reset(Stop):
    """With its cause."""


class Board:
    """It is the modules `time`, `machine` and `esp32` at once."""

    PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET, SOFT_RESET = range(1, 6)

    def __init__(self):
        self.now_ms = self.rtc_ms = self.epoch_s = 0
        self.stop_ms = 1 << 62
        self.ticks = real_time.ticks_add(0, -30_000)
        self.rtc_stops_in_sleep = self.ticks_stop_in_sleep = False
        self.longest_nap_ms = self.longest_unfed_ms = self.fed_ms = 0
        self.wakes_after_ms = 1 << 62
        self.calls = []
        self.uart = self.baudrate = self.i2c = None
        self.cause = self.PWRON_RESET
        self.watchdog_ms = None
        self.drift_ppm = 0  # How fast the clocks run in sleep.
        self.backup, self.timer = b"", None
        self.slept_ms = {"light": 0, "deep": 0}

    def start(self, unix_s, platform="esp32"):
        from qaoi_node import ports

        ports.platform = platform
        self.epoch_s = 0 if platform == "rp2" else UNIX_S_AT_2000
        self.now_ms = self.rtc_ms = self.fed_ms = unix_s * 1000

    def wait(self, span_ms, asleep=False):
        pace = 10**6 + self.drift_ppm * asleep
        true_ms = -(-span_ms * 10**6 // pace)
        if true_ms > self.stop_ms - self.now_ms:
            true_ms = self.stop_ms - self.now_ms
            span_ms = true_ms * pace // 10**6
        self.now_ms += true_ms
        if not (asleep and self.rtc_stops_in_sleep):
            self.rtc_ms += span_ms
        if not (asleep and self.ticks_stop_in_sleep):
            self.ticks = real_time.ticks_add(self.ticks, span_ms)
        if self.watchdog_ms:
            self.longest_unfed_ms = max(self.longest_unfed_ms, self.now_ms - self.fed_ms)
        if self.now_ms >= self.stop_ms:
            raise Stop

    def run(self, seconds, **parts):
        """Boot the node and let it run."""
        from qaoi_node import app

        self.stop_ms, self.watchdog_ms = self.now_ms + seconds * 1000, None
        try:
            app.main(**parts)
        except Stop:
            pass
        self.stop_ms = 1 << 62

    def live(self, seconds, **parts):
        """As `run`, through deep sleeps and through any `Reset` that a part raises."""
        from qaoi_node import app

        self.stop_ms, self.deepsleep = self.now_ms + seconds * 1000, self._deepsleep
        while self.now_ms < self.stop_ms:
            self.watchdog_ms = None
            try:
                app.main(**parts)
            except Reset as reset:
                self.cause = reset.args[0]
            except Stop:
                break
        self.stop_ms = 1 << 62

    def _deepsleep(self, span_ms):
        self.watchdog_ms = None
        self.slept_ms["deep"] += min(span_ms, self.stop_ms - self.now_ms)
        self.wait(span_ms, asleep=True)
        raise Reset(self.DEEPSLEEP_RESET)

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
        self.slept_ms["light"] += min(span_ms, self.stop_ms - self.now_ms)
        self.wait(min(span_ms, self.wakes_after_ms), asleep=True)

    def deepsleep(self, span_ms):
        self.calls.append(("deepsleep", span_ms))
        raise Stop

    def reset(self):
        self.calls.append(("reset",))
        raise Stop

    def reset_cause(self):
        return self.cause

    def I2C(self, number):
        return self.i2c

    def RTC(self):
        return self

    def memory(self, content=None):
        self.backup = self.backup if content is None else content
        return self.backup

    def datetime(self, fields):
        self.calls.append(("datetime", fields))
        second = 1_767_225_600  # 2026-01-01, from where the day is searched for.
        while real_time.gmtime(second)[:3] != fields[:3]:
            second += 86_400
        self.rtc_ms = (second + fields[4] * 3600 + fields[5] * 60 + fields[6]) * 1000

    def WDT(self, timeout):
        if ("WDT", timeout) not in self.calls:
            self.calls.append(("WDT", timeout))
        self.fed_ms, self.watchdog_ms = self.now_ms, timeout
        return self

    def feed(self):
        self.fed_ms = self.now_ms

    def gpio_deep_sleep_hold(self, is_held):
        pass

    def UART(self, number, baudrate, **options):
        self.calls.append(("UART", (number, baudrate), options["rxbuf"]))
        self.baudrate = baudrate
        return self.uart

    class Timer:
        ONE_SHOT = 0

        def __init__(self, number):
            pass

        def init(self, mode, period, callback):
            board.timer = period, callback

        def deinit(self):
            board.timer = None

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


class ListeningRadio(Radio):
    """It hears the time, `wrong_ms` off, while `has_sky()`; and only then delivers."""

    def __init__(self, has_sky=lambda: True):
        super().__init__()
        self.has_sky, self.listened_s, self.wrong_ms = has_sky, [], []

    def send(self, payload, time_left_ms):
        return super().send(payload, time_left_ms) and self.has_sky()

    def listen(self, time_left_ms):
        self.listened_s.append(board.now_ms // 1000)

    def unix_time_ms(self, near_ms):
        if self.has_sky():
            return board.now_ms + (self.wrong_ms.pop(0) if self.wrong_ms else 0)
        return None


class Sensor:
    def read(self):
        return b"ok"


class DS3231:
    """It shows the true time, whatever is written to it."""

    def readfrom_mem(self, address, register, count):
        year, month, day, hour, minute, second = real_time.gmtime(board.now_ms // 1000)[:6]
        fields = second, minute, hour, 1, day, month, year % 100
        return bytes(each // 10 * 16 + each % 10 for each in fields) + bytes(count - 7)

    def writeto_mem(self, address, register, data):
        pass


board = Board()
for name in ("time", "machine", "esp32"):
    sys.modules[name] = board
