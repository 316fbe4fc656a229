"""Unix time, sleep and the watchdog.

Time is read from the RTC once, at boot, and then counted in ticks. So an RTC that freezes in
sleep or jumps does no harm; it is put right for the next boot.
"""

import time

import machine

from micropython import const
from qaoi_node import ports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from qaoi_node.interfaces import Reference

MILLION = const(1_000_000)
TOLERANCE_MS = const(2_000)
# No sleep clock is off by more than one part in this many.
WORST_RATE = const(8)

_UNIX_S_AT_2000 = const(946_684_800)
# A deep sleep ends this much early, since it ends in a boot; a shorter one would save nothing.
_BOOT_MS = const(15_000)
_SHORTEST_DEEP_SLEEP_MS = const(300_000)
_SHORTEST_WITHOUT_LIGHT_SLEEP_MS = const(30_000)
_ONE_TICK_MS = const(1_100)  # Of a reference that shows whole seconds.
_SHORTEST_WATCHDOG_MS = const(30_000)
_LONG_SLEEP_MS = const(20_000)  # A shorter one is off by 2 s or so at worst.


class Clock:
    def __init__(self) -> None:
        self.port = ports.current()
        self.is_lost = False
        self.has_light_sleep = True
        self.rate_ppm = 0  # What a sleep really lasts beyond what the board counts.
        self.reference: "Reference | None" = None
        self.is_checked = False  # Whether the reference answered when it was last asked.
        self.slip_ms = 0  # The sum of its corrections.
        self.slot_ms = ports.DAY_MS
        self._watchdog: "machine.WDT | None" = None
        self._epoch_s = _UNIX_S_AT_2000 if time.gmtime(0)[0] == 2000 else 0
        self._now_ms = self.rtc_ms()
        self._ticks = time.ticks_ms()
        self._rate_remainder = self._awake_watchdog_ms = self._unchecked_ms = 0

    def calibrate(self, slot_ms: int, rate_ppm: int, slip_ms: int) -> None:
        self.slot_ms, self.rate_ppm, self.slip_ms = slot_ms, rate_ppm, slip_ms

    def attach(self, reference: "Reference") -> None:
        self.reference = reference

    def allow_light_sleep(self, is_allowed: bool) -> None:
        self.has_light_sleep = is_allowed

    def start_watchdog(self) -> bool:
        """Whether this port has one. From now on `now_ms` must be called regularly."""
        if self.port:
            # A hang costs charge, so it is ended as soon as the work of a slot allows.
            self._awake_watchdog_ms = min(
                self.port.watchdog_ms, max(self.slot_ms, _SHORTEST_WATCHDOG_MS)
            )
            self._watchdog = machine.WDT(timeout=self._awake_watchdog_ms)
        return self._watchdog is not None

    def now_ms(self) -> int:
        """Unix time, as an integer: a board's floats would round it to two minutes."""
        if self._watchdog:
            self._watchdog.feed()
        ticks = time.ticks_ms()
        self._now_ms += time.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self._now_ms

    def rtc_ms(self) -> int:
        return self._rtc_ms()

    def _rtc_ms(self) -> int:
        # Subclasses written for the first release may override this name.
        return time.time_ns() // MILLION + self._epoch_s * 1000

    def shift(self, by_ms: int, is_lost: bool) -> None:
        """Move the clock to the true time or, if `is_lost`, to a guess that the RTC never gets."""
        self._now_ms += by_ms
        self.is_lost = is_lost

    def correct(self, by_ms: int) -> None:
        """Move the clock to a time that was told, and count that as slip."""
        self.shift(by_ms, False)
        self.slip_ms += by_ms

    def check(self, unchecked_ms: int) -> None:
        """Move into the reference's second.

        If `unchecked_ms` of sleep cannot explain the difference, the reference must be seen to run.
        """
        reference, self.is_checked, self._unchecked_ms = self.reference, False, 0
        if not (reference and (unix_s := reference.unix_s())):
            return
        behind_ms = unix_s * 1000 - self.now_ms()
        behind_ms -= min(max(behind_ms, -999), 0)
        if abs(behind_ms) > unchecked_ms // WORST_RATE + TOLERANCE_MS or self.is_lost:
            behind_ms = unix_s * 1000 + 500 - self._now_ms
            time.sleep_ms(_ONE_TICK_MS)
            if not 0 < (reference.unix_s() or 0) - unix_s <= 2:
                return
        self.is_checked = True
        self.correct(behind_ms)

    def set_reference(self) -> None:
        if self.reference:
            time.sleep_ms(-self.now_ms() % 1000)  # It takes whole seconds.
            self.reference.set((self.now_ms() + 500) // 1000)
            self.check(0)

    def mend_rtc(self) -> None:
        if self.port and not self.is_lost and abs(self.rtc_ms() - self.now_ms()) > TOLERANCE_MS:
            date = time.gmtime(self._now_ms // 1000 - self._epoch_s)
            # An STM32 wants its weekday from 1; the others ignore it.
            machine.RTC().datetime(date[:3] + (date[6] + 1,) + date[3:6] + (0,))

    def hand_over(self, will_reset: bool) -> None:
        """The program is about to end."""
        self.mend_rtc()

    def sleep_until(self, unix_ms: int, mode: str) -> None:
        """Return at `unix_ms`, or when the reference sets the clock back by more than drift.

        In "deep" mode the program may instead restart before then.
        """
        shortest_deep_ms = _SHORTEST_DEEP_SLEEP_MS
        if not self.has_light_sleep:
            shortest_deep_ms = _SHORTEST_WITHOUT_LIGHT_SLEEP_MS
        while (left_ms := unix_ms - self.now_ms()) > 0:
            is_long = left_ms > _LONG_SLEEP_MS
            # With a reference, wake early enough that the slowest clock is not late, and ask it.
            leg_ms = left_ms - left_ms // WORST_RATE if self.is_checked and is_long else left_ms
            if mode == "deep" and left_ms >= shortest_deep_ms:
                self._try_deep_sleep(leg_ms - _BOOT_MS)
            end_ms = unix_ms - left_ms + leg_ms
            if is_long:
                self.stretch_watchdog(True)
            # Any sleep may end early, so only the clock says when this one is over.
            while (left_ms := end_ms - self.now_ms()) > 0:
                self._nap(self._as_counted_ms(left_ms), mode)
            if is_long:
                self.stretch_watchdog(False)
            self._unchecked_ms += leg_ms
            if self._unchecked_ms > _LONG_SLEEP_MS and not self.is_lost:
                self.check(self._unchecked_ms)
                if self._now_ms < end_ms - leg_ms - _LONG_SLEEP_MS:
                    return

    def stretch_watchdog(self, is_long: bool) -> None:
        if self._watchdog and self.port and self.port.watchdog_is_soft:
            timeout_ms = self.port.watchdog_ms if is_long else self._awake_watchdog_ms
            self._watchdog = machine.WDT(timeout=timeout_ms)

    def _as_counted_ms(self, span_ms: int) -> int:
        return -(-span_ms * MILLION // (MILLION + self.rate_ppm))

    def _try_deep_sleep(self, span_ms: int) -> None:
        port = self.port
        if port and not port.reset_clears_rtc and (port.watchdog_is_soft or not self._watchdog):
            machine.deepsleep(min(self._as_counted_ms(span_ms), port.longest_sleep_ms))

    def _nap(self, span_ms: int, mode: str) -> None:
        port = self.port
        span_ms = min(span_ms, port.longest_sleep_ms if port else ports.DAY_MS)
        if port and self._watchdog:
            span_ms = min(span_ms, port.nap_ms)
        before_ms = self._now_ms
        is_light = port and mode != "awake" and self.has_light_sleep
        by_rtc = is_light and port and port.ticks_stop_in_sleep
        rtc_ms = self.rtc_ms() if by_rtc else 0
        try:
            (machine.lightsleep if is_light else time.sleep_ms)(span_ms)
        except (AttributeError, NotImplementedError, OSError, ValueError):
            self.has_light_sleep = False  # This build lacks it, or refuses.
        finally:
            if by_rtc:
                slept_ms = self.rtc_ms() - rtc_ms
                self._now_ms += slept_ms if 0 <= slept_ms <= span_ms + TOLERANCE_MS else span_ms
                self._ticks = time.ticks_ms()
            if self.rate_ppm:
                self._rate_remainder += (self.now_ms() - before_ms) * self.rate_ppm
                self._now_ms += self._rate_remainder // MILLION
                self._rate_remainder %= MILLION
