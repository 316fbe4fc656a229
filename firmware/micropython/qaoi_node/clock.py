"""Unix time, sleep and the watchdog.

Time is read from the RTC once, at boot, and then counted in ticks. So an RTC that freezes in
sleep or jumps does no harm; it is put right for the next boot.
"""

import time

import machine

from micropython import const
from qaoi_node import ports, state

_UNIX_S_AT_2000 = const(946_684_800)
_RP2_RTC_START_S = 1_609_459_200  # 2021-01-01
_RTC_TOLERANCE_MS = const(2_000)
# A deep sleep ends this much early, since it ends in a boot; a shorter one would save nothing.
_BOOT_MS = const(15_000)
_SHORTEST_DEEP_SLEEP_MS = const(300_000)


class Clock:
    def __init__(self) -> None:
        self.is_lost = False
        self._port = ports.current()
        self._watchdog: "machine.WDT | None" = None
        self._epoch_s = _UNIX_S_AT_2000 if time.gmtime(0)[0] == 2000 else 0
        self._now_ms = self._rtc_ms()
        self._ticks = time.ticks_ms()
        if self._port and self._port.reset_clears_rtc:
            left_ms = state.take_time()
            # mpremote may have held the board since the reset, or have set its clock.
            since_reset_ms = self._now_ms - _RP2_RTC_START_S * 1000
            if left_ms and 0 <= since_reset_ms < ports.DAY_MS:
                self._now_ms = left_ms + since_reset_ms
                self._mend_rtc()

    def start_watchdog(self) -> bool:
        """Whether this port has one. From now on `now_ms` must be called regularly."""
        if self._port:
            self._watchdog = machine.WDT(timeout=self._port.watchdog_ms)
        return self._watchdog is not None

    def now_ms(self) -> int:
        """Unix time, as an integer: a board's floats would round it to two minutes."""
        if self._watchdog:
            self._watchdog.feed()
        ticks = time.ticks_ms()
        self._now_ms += time.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self._now_ms

    def shift(self, by_ms: int, is_lost: bool) -> None:
        """Move the clock to the true time or, if `is_lost`, to a guess that the RTC never gets."""
        self._now_ms += by_ms
        self.is_lost = is_lost

    def hand_over(self, will_reset: bool) -> None:
        """Leave the time where the next program finds it, which starts at once."""
        self._mend_rtc()
        if will_reset and self._port and self._port.reset_clears_rtc and not self.is_lost:
            state.leave_time(self.now_ms())

    def sleep_until(self, unix_ms: int, mode: str) -> None:
        """Return at `unix_ms`. In "deep" mode the program may instead restart before then."""
        self._mend_rtc()
        # Any sleep may end early, so only the clock says when this one is over.
        while (left_ms := unix_ms - self.now_ms()) > 0:
            if mode == "deep" and not self.is_lost and left_ms >= _SHORTEST_DEEP_SLEEP_MS:
                self._try_deep_sleep(left_ms - _BOOT_MS)
            self._nap(left_ms, mode)

    def _try_deep_sleep(self, span_ms: int) -> None:
        port = self._port
        if not port or port.reset_clears_rtc:
            return
        if not (self._watchdog and port.watchdog_outlives_deep_sleep):
            machine.deepsleep(min(span_ms, port.longest_sleep_ms))

    def _nap(self, span_ms: int, mode: str) -> None:
        port = self._port
        span_ms = min(span_ms, port.longest_sleep_ms if port else ports.DAY_MS)
        if port and self._watchdog:
            span_ms = min(span_ms, port.watchdog_ms // 2)
        if not port or mode == "awake":
            time.sleep_ms(span_ms)
        elif port.ticks_stop_in_sleep:
            self._nap_by_rtc(span_ms)
        else:
            machine.lightsleep(span_ms)

    def _nap_by_rtc(self, span_ms: int) -> None:
        before_ms = self._rtc_ms()
        try:
            machine.lightsleep(span_ms)
        finally:
            slept_ms = self._rtc_ms() - before_ms
            self._now_ms += slept_ms if 0 <= slept_ms <= span_ms + _RTC_TOLERANCE_MS else span_ms
            self._ticks = time.ticks_ms()

    def _rtc_ms(self) -> int:
        return time.time_ns() // 1_000_000 + self._epoch_s * 1000

    def _mend_rtc(self) -> None:
        if self.is_lost or not self._port:
            return
        if abs(self._rtc_ms() - self.now_ms()) > _RTC_TOLERANCE_MS:
            date = time.gmtime(self._now_ms // 1000 - self._epoch_s)
            # An STM32 wants its weekday from 1; the others ignore it.
            machine.RTC().datetime(date[:3] + (date[6] + 1,) + date[3:6] + (0,))
