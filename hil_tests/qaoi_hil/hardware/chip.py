"""A microcontroller's clocks, sleep and watchdog, with each port's known traps.

The traits are from ports/*/modmachine.c, machine_wdt.c and main.c in MicroPython's source.
"""

import calendar
import math
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

_UNIX_S_AT_2000, _UNIX_S_AT_2015, _UNIX_S_AT_2021 = 946_684_800, 1_420_070_400, 1_609_459_200
_TICKS_PERIOD = 2**30
_EARLY_WAKE_CHANCE = 0.05
_DAY_MS = 86_400_000
_TURN_A_MS = 2 * math.pi / _DAY_MS
_REFINEMENTS = 6
_ROUNDING_MS = 0.01
MOST_DRIFT, MOST_WANDER = 0.1, 0.01


class DeviceError(Exception):
    """Reaches the node as an OSError with the same argument."""


class Misbehaviour(Exception):
    """The node did something after which a run cannot go on."""


@dataclass(frozen=True)
class Traits:
    platform: str
    epoch_s: int
    rtc_at_power_on_s: int
    longest_sleep_ms: int
    longest_watchdog_ms: float
    timers: tuple[int, ...] = (-1,)
    reset_clears_rtc: bool = False
    reset_pin_clears_rtc: bool = False
    has_rtc_memory: bool = False
    rtc_stops_in_sleep: bool = False
    ticks_stop_in_sleep: bool = False
    watchdog_stops_in_deep_sleep: bool = False
    watchdog_takes_new_timeout: bool = False
    deep_sleep_releases_pins: bool = False
    sleep_upsets_uart: bool = False
    pin_reset_cause: str = "HARD"
    upset_cause: str = "HARD"
    """After a glitch that restarts the processor alone."""
    own_reset_cause: str = "HARD"
    soft_reset_keeps_cause: bool = False

    def can_sleep_deeply(self, is_watched: bool) -> bool:
        return not self.reset_clears_rtc and (self.watchdog_stops_in_deep_sleep or not is_watched)


DEFAULT_CHIP = "esp32"
CHIPS = {
    "esp32": Traits(
        "esp32",
        epoch_s=_UNIX_S_AT_2000,
        rtc_at_power_on_s=_UNIX_S_AT_2000,
        longest_sleep_ms=2**31 - 1,
        longest_watchdog_ms=math.inf,
        timers=(0, 1),
        # Its reset pin, EN, switches the whole chip off.
        reset_pin_clears_rtc=True,
        pin_reset_cause="PWRON",
        has_rtc_memory=True,
        watchdog_stops_in_deep_sleep=True,
        watchdog_takes_new_timeout=True,
        deep_sleep_releases_pins=True,
    ),
    "rp2": Traits(
        "rp2",
        epoch_s=0,
        rtc_at_power_on_s=_UNIX_S_AT_2021,
        longest_sleep_ms=2**32 // 1000 - 1,
        longest_watchdog_ms=8388,
        reset_clears_rtc=True,
        rtc_stops_in_sleep=True,  # From MicroPython 1.24: its issue 16519.
        sleep_upsets_uart=True,
        pin_reset_cause="PWRON",
        upset_cause="PWRON",
        own_reset_cause="WDT",
        soft_reset_keeps_cause=True,
    ),
    "stm32": Traits(
        "pyboard",
        epoch_s=_UNIX_S_AT_2000,
        rtc_at_power_on_s=_UNIX_S_AT_2015,
        longest_sleep_ms=131_072_000,
        longest_watchdog_ms=32_700,
        ticks_stop_in_sleep=True,
    ),
}


class Chip:
    """`now_ms` is the true Unix time.

    Asleep, the chip's clocks run fast by the fraction `drift`, give or take `wander` over a day.
    """

    def __init__(self, traits: Traits, now_ms: int, rng: Random) -> None:
        self.traits = traits
        self.now_ms: float = now_ms
        self.rtc_ms: float = now_ms
        self.drift = self.wander = 0.0
        self.rtc_memory = b""
        self._rng = rng
        self.restart()

    def restart(self) -> None:
        # Ticks may start anywhere, so they start shortly before they wrap.
        self._ticks_ms: float = -self._rng.randrange(600_000)
        self._watchdog_ms = math.inf
        self._unfed_ms = 0.0
        self.timer_due_ms = math.inf
        self.hears_ctrl_c = True

    def clear_rtc(self) -> None:
        self.rtc_ms = self.traits.rtc_at_power_on_s * 1000
        self.rtc_memory = b""

    def start_timer(self, number: int, period_ms: int) -> None:
        if number not in self.traits.timers:
            raise Misbehaviour(f"the node used timer {number}, which this chip does not have")
        self.timer_due_ms = self.now_ms + period_ms

    def set_rtc(self, fields: Sequence[int]) -> None:
        year, month, day, _, hour, minute, second, _ = fields
        self.rtc_ms = calendar.timegm((year, month, day, hour, minute, second)) * 1000

    def start_watchdog(self, timeout_ms: int) -> None:
        if timeout_ms > self.traits.longest_watchdog_ms:
            raise Misbehaviour(f"the node asked for a watchdog of {timeout_ms} ms, past the limit")
        if self.is_watched and not self.traits.watchdog_takes_new_timeout:
            raise Misbehaviour("the node started this chip's watchdog twice")
        self._watchdog_ms, self._unfed_ms = timeout_ms, 0

    @property
    def until_watchdog_bites_ms(self) -> float:
        return self._watchdog_ms - self._unfed_ms

    @property
    def is_watched(self) -> bool:
        return self._watchdog_ms < math.inf

    def feed_watchdog(self) -> None:
        self._unfed_ms = 0

    def readings(self) -> tuple[int, int]:
        """Ticks, and the RTC from the port's epoch."""
        rtc_ms = int(self.rtc_ms + _ROUNDING_MS) - self.traits.epoch_s * 1000
        return math.floor(self._ticks_ms + _ROUNDING_MS) % _TICKS_PERIOD, rtc_ms

    def actual_sleep_ms(self, span_ms: int, mode: str) -> int:
        """Some sleeps end early."""
        if mode != "awake":
            if not 0 < span_ms <= self.traits.longest_sleep_ms:
                raise Misbehaviour(f"the node asked for a sleep of {span_ms} ms, past the limit")
            if self._rng.random() < _EARLY_WAKE_CHANCE:
                span_ms = self._rng.randint(1, span_ms)
        return span_ms

    def counted_ms(self, until_ms: float, mode: str) -> float:
        """The time from now until then, as the chip counts it."""
        span_ms = until_ms - self.now_ms
        if mode == "awake":
            return span_ms
        if not self.wander:
            return span_ms * (1 + self.drift)
        before = math.cos(self.now_ms % _DAY_MS * _TURN_A_MS)
        after = math.cos(until_ms % _DAY_MS * _TURN_A_MS)
        return span_ms * (1 + self.drift) + self.wander * (before - after) / _TURN_A_MS

    def end_of_sleep_ms(self, span_ms: float, mode: str) -> float:
        if mode == "awake":
            return self.now_ms + span_ms
        end_ms = self.now_ms + span_ms / (1 + self.drift)
        for _ in range(_REFINEMENTS if self.wander else 0):
            end_ms += (span_ms - self.counted_ms(end_ms, mode)) / (1 + self.drift)
        return end_ms

    def counts_ms(self, span_ms: float, mode: str) -> tuple[float, float]:
        """What a counted span adds to the ticks and to the RTC."""
        traits, is_awake = self.traits, mode == "awake"
        ticks_run, rtc_runs = not traits.ticks_stop_in_sleep, not traits.rtc_stops_in_sleep
        return span_ms * (is_awake or ticks_run), span_ms * (is_awake or rtc_runs)

    def run_until(self, unix_ms: float, mode: str, is_fed: bool = False) -> None:
        span_ms = self.counted_ms(unix_ms, mode)
        ticks_ms, rtc_ms = self.counts_ms(span_ms, mode)
        self.now_ms = unix_ms
        self._ticks_ms += ticks_ms
        self.rtc_ms += rtc_ms
        if not (is_fed or (mode == "deep" and self.traits.watchdog_stops_in_deep_sleep)):
            self._unfed_ms += span_ms
        if self._unfed_ms > self._watchdog_ms:
            raise Misbehaviour(f"the watchdog was not fed for {self._unfed_ms / 1000:.0f} s")
