"""The virtual board's time: the true one, which tests can skip, and the chip's two counts of it."""

import math
import time

from qaoi_hil.hardware.chip import Traits

NO_CHIP = Traits(
    "linux",
    epoch_s=0,
    rtc_at_power_on_s=1_609_459_200,  # 2021-01-01, as on an RP2040.
    longest_sleep_ms=2**62,
    longest_watchdog_ms=math.inf,
)


class BoardClock:
    def __init__(self, traits: Traits) -> None:
        self.traits = traits
        self.drift = 0.0
        """Asleep, the chip's clocks run fast by this fraction."""
        self.hurries_tools = False
        """Whether to skip every wait and sleep of code that runs in the raw REPL."""
        self.deep_sleep_ms = 0.0
        """All that was asked for."""
        self.hurry_until_ms = -math.inf
        self._ahead_ms = (time.time() - time.monotonic()) * 1000
        self._ticks_zero_ms = self._rtc_zero_ms = 0.0
        self._asleep_since_ms: float | None = None

    @property
    def now_ms(self) -> float:
        """The true Unix time: this computer's, plus all that was skipped."""
        return time.monotonic() * 1000 + self._ahead_ms

    @property
    def ticks_ms(self) -> float:
        return self.now_ms - self._ticks_zero_ms

    @property
    def rtc_ms(self) -> float:
        return self.now_ms - self._rtc_zero_ms

    @property
    def is_asleep(self) -> bool:
        return self._asleep_since_ms is not None

    def start_at(self, unix_s: float) -> None:
        """Before the board is powered, in place of this computer's time."""
        self._ahead_ms += unix_s * 1000 - self.now_ms

    def skip_to(self, unix_ms: float) -> None:
        self._ahead_ms += max(unix_ms - self.now_ms, 0)

    def set_rtc(self, unix_s: float) -> None:
        self._rtc_zero_ms = self.now_ms - unix_s * 1000

    def restart(self, lost_power: bool) -> None:
        self._ticks_zero_ms = self.now_ms
        if lost_power or self.traits.reset_clears_rtc:
            self.set_rtc(self.traits.rtc_at_power_on_s)

    def fall_asleep(self, counted_ms: float, is_deep: bool = False) -> float:
        """Returns when the chip will have counted that long."""
        self._asleep_since_ms = self.now_ms
        self.deep_sleep_ms += counted_ms if is_deep else 0
        return self._asleep_since_ms + counted_ms / (1 + self.drift)

    def wake(self) -> None:
        if self._asleep_since_ms is not None:
            slept_ms, self._asleep_since_ms = self.now_ms - self._asleep_since_ms, None
            self._ticks_zero_ms -= slept_ms * self.drift
            self._rtc_zero_ms -= slept_ms * (-1 if self.traits.rtc_stops_in_sleep else self.drift)
