"""How far the time can be trusted. Carries it across resets, and learns the sleep clock's rate.

What is saved holds an anchor: the time, and what the RTC showed then. After a reset the time is
the anchor's, plus what the RTC has counted since, at the rate that was learnt.
"""

from micropython import const
from qaoi_node import ports
from qaoi_node.clock import MILLION, TOLERANCE_MS, WORST_RATE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from qaoi_node.clock import Clock
    from qaoi_node.interfaces import PlanModule
    from qaoi_node.resets import Resets

# In any state but the first, the node looks for the network's time.
KNOWN = const(0)
RESTARTED = const(1)  # A reset may have upset the RTC.
MISSED = const(2)  # A pass that the plan promised was not there.
DISPUTED = const(3)  # The network has told another time, once. The clock is left as it is.
UNCONFIRMED = const(4)  # The same, but the clock was in doubt already, so it has been set.
LOST = const(5)  # The clock runs on from a guess.

# An RTC that was never set starts in 1970, 2000, 2015 or 2021.
_EARLIEST_SET_CLOCK_S = 1_640_995_200  # 2022-01-01
_FIRST_GUESS_S = 1_782_864_000  # 2026-07-01
_RP2_RTC_START_MS = 1_609_459_200_000  # 2021-01-01: ports/rp2/main.c
# Iridium's time is good to 0.36 s (the RockBLOCK's reference, -MSSTM), so less is no error.
_LEAST_ERROR_MS = const(1_000)
_LARGEST_UNCONFIRMED_MS = const(90_000)
_SHORTEST_SPAN_MS = const(1_800_000)  # Over which a rate is measured, or a clock goes wrong.
_MEMORY_S = const(172_800)  # The rate is a mean over two days, which evens out day and night.
_DAILY_SWING_PPM = const(3_000)
_WANDER = const(150)  # A known rate strays by less than one part in this many.


class Timekeeper:
    def __init__(
        self, plan: "PlanModule", clock: "Clock", saved: "Sequence[int]", resets: "Resets"
    ) -> None:
        """Put the clock right, as far as what was saved allows."""
        self.clock = clock
        self.reset_clears_rtc = bool(clock.port and clock.port.reset_clears_rtc)
        (
            self.state,
            self._anchor_ms,
            ahead_ms,  # Of the RTC.
            self._saved_rate_ppm,
            self.measured_s,  # The time over which that rate was measured.
            self._odd_change_ppm,  # What the last measurement said, if it was not believed.
            measuring_ms,  # How long before the anchor the present measurement began, plus 1.
            slip_ms,  # The clock's corrections since then.
            heard_ago_s,
            self._disputed_ms,  # How far the network said that the clock is behind.
        ) = saved or (RESTARTED,) + (0,) * 9
        self._rtc_ms = self._anchor_ms - ahead_ms
        self._measuring_since_ms = measuring_ms and self._anchor_ms - measuring_ms + 1
        self._heard_ms = heard_ago_s and self._anchor_ms - heard_ago_s * 1000
        clock.calibrate(plan.SLOT_S * 1000, self._saved_rate_ppm, slip_ms)

        guess_ms = self._anchor_ms or max(plan.START_UNIX_S, _FIRST_GUESS_S) * 1000
        if self.state == LOST:  # An unset RTC counts all the same.
            self.state, guess_ms = RESTARTED, max(guess_ms, self._anchored_ms())
        else:
            self._follow_anchor(resets)
        self._guess_ahead_ms = guess_ms - clock.now_ms()
        if plan.RTC:
            from qaoi_node.ds3231 import DS3231

            clock.attach(DS3231(plan))
            clock.check(abs(clock.now_ms() - self._anchor_ms) * (resets.cause == ports.DEEP_SLEEP))

        if resets.is_unplanned and not self.measured_s:
            self._measuring_since_ms = 0  # With no rate to compare, a jump would pass for one.
        if self.state <= RESTARTED and (clock.is_checked or resets.is_unplanned):
            self.state = KNOWN if clock.is_checked else RESTARTED
        earliest_s = _EARLIEST_SET_CLOCK_S
        if plan.SLOTS:
            earliest_s = min(earliest_s, plan.START_UNIX_S - plan.SLOT_S - 60)
        if clock.now_ms() < earliest_s * 1000:
            self._guess()

    def _follow_anchor(self, resets: "Resets") -> None:
        clock = self.clock
        rtc_ms = clock.rtc_ms()
        counted_ms = rtc_ms - self._rtc_ms
        # A subclass of Clock may have taken a better time already.
        if counted_ms < 0 or abs(clock.now_ms() - rtc_ms) > TOLERANCE_MS:
            return
        if self.was_left_for_this_boot:
            if resets.cause == ports.WATCHDOG and counted_ms < ports.DAY_MS:
                clock.shift(self._anchor_ms - self._rtc_ms, False)
        elif resets.cause == ports.POWER or resets.was_planned or self.reset_clears_rtc:
            # The time may have passed awake, or a person may have set the RTC: no rate applies.
            clock.shift(self._anchor_ms - self._rtc_ms, False)
        else:
            clock.shift(self._anchored_ms() - rtc_ms, False)

    @property
    def was_left_for_this_boot(self) -> bool:
        """An RP2040's anchor for a planned reset. It must be replaced before another can use it."""
        return self._rtc_ms == _RP2_RTC_START_MS

    def distrust_if_before(self, past_s: int) -> None:
        """A clock that went back is wrong. Only ask this if the radio can tell a better time."""
        clock = self.clock
        if not (clock.is_lost or clock.is_checked) and (
            clock.now_ms() < past_s * 1000 - clock.slot_ms - TOLERANCE_MS
        ):
            self._guess()

    def _guess(self) -> None:
        self.clock.shift(self._guess_ahead_ms, True)
        self.state, self._measuring_since_ms, self._heard_ms = LOST, 0, 0

    def adopt_rtc(self) -> None:
        """A person has just set the RTC, so all that stood against it is void."""
        clock = self.clock
        clock.shift(clock.rtc_ms() - clock.now_ms(), False)
        self.state, self._measuring_since_ms, self._heard_ms = KNOWN, 0, 0
        clock.set_reference()

    def miss(self) -> None:
        """A pass was not there. A clock that the network has just confirmed is not to blame."""
        is_fresh = self.clock.now_ms() - self._heard_ms < _SHORTEST_SPAN_MS
        if self.state == RESTARTED or (self.state in (KNOWN, UNCONFIRMED) and not is_fresh):
            self.state = MISSED

    def ask_reference(self) -> int:
        """A DS3231 that did not answer at the boot may do so now. Returns the correction."""
        clock = self.clock
        before_ms = clock.slip_ms
        clock.check(0)
        if not clock.is_checked:
            return 0
        self.state = KNOWN
        return clock.slip_ms - before_ms

    def hear(self, network_ms: int, can_listen: bool = True) -> int:
        """Take the network's time, and return the clock's correction.

        A time is confirmed if it agrees with the clock, or with the one that was heard before.
        """
        clock, state = self.clock, self.state
        now_ms = clock.now_ms()
        error_ms, since_ms = network_ms - now_ms, max(now_ms - self._heard_ms, 0)
        drift_ms = min(since_ms // _WANDER, _LARGEST_UNCONFIRMED_MS) * (not clock.is_checked)
        is_rate_in_doubt = self._heard_ms and (state != KNOWN or not self.measured_s)
        if is_rate_in_doubt and not (can_listen or clock.is_checked):
            drift_ms = since_ms // WORST_RATE  # Asking again would cost tokens.
        if state != LOST and abs(error_ms) <= TOLERANCE_MS + drift_ms:
            self.state = KNOWN
            error_ms *= abs(error_ms) > _LEAST_ERROR_MS or state == UNCONFIRMED
        elif state in (DISPUTED, UNCONFIRMED) and (
            abs(error_ms - self._disputed_ms) <= TOLERANCE_MS + since_ms // WORST_RATE
        ):
            self.state = KNOWN
        elif state in (KNOWN, DISPUTED) or clock.is_checked:
            self.state, self._disputed_ms, self._heard_ms = DISPUTED, error_ms, now_ms
            return 0
        else:
            self.state = UNCONFIRMED

        clock.correct(error_ms)
        self._disputed_ms, self._heard_ms = 0, network_ms
        if self.state == KNOWN:
            self._measure_rate(network_ms)
            if error_ms or not clock.is_checked:
                clock.set_reference()
        elif not self._measuring_since_ms:
            self._measure_rate(network_ms)  # Only begins to.
        return error_ms

    def _measure_rate(self, network_ms: int) -> None:
        clock = self.clock
        span_ms, rate_ppm = network_ms - self._measuring_since_ms, clock.rate_ppm
        change_ppm = clock.slip_ms * (MILLION + rate_ppm) // (span_ms - clock.slip_ms or 1)
        is_expected = abs(clock.slip_ms) <= TOLERANCE_MS + span_ms // _WANDER
        if self._measuring_since_ms and span_ms < _SHORTEST_SPAN_MS:
            if abs(clock.slip_ms) <= TOLERANCE_MS + span_ms // WORST_RATE:
                return
        elif self._measuring_since_ms and abs(rate_ppm + change_ppm) <= MILLION // WORST_RATE:
            # One odd measurement is a clock that jumped. A second like it is a new rate.
            odd_ppm, self._odd_change_ppm = self._odd_change_ppm, 0
            if odd_ppm and abs(change_ppm - odd_ppm) < abs(odd_ppm) // 2:
                self.measured_s = 0
            if is_expected or not self.measured_s:
                span_s = span_ms // 1000
                if abs(change_ppm) > _DAILY_SWING_PPM:  # The weather has changed.
                    self.measured_s = min(self.measured_s, span_s // 2)
                rate_ppm += change_ppm * span_s // (self.measured_s + span_s)
                self.measured_s = min(self.measured_s + span_s, _MEMORY_S)
            else:
                self._odd_change_ppm = change_ppm
        self._measuring_since_ms = network_ms
        clock.calibrate(clock.slot_ms, rate_ppm, 0)

    @property
    def needs_anchor(self) -> bool:
        """Whether a reset now would leave the clock wrong, and a save would prevent that."""
        clock = self.clock
        if self.reset_clears_rtc:
            clock.mend_rtc()
        if self.reset_clears_rtc or clock.is_checked or not clock.port:
            return False
        is_off = abs(self._anchored_ms() - clock.now_ms()) > TOLERANCE_MS
        return is_off or clock.rate_ppm != self._saved_rate_ppm

    def saved(self, will_reset: bool = False) -> "tuple[int, ...]":
        """With a fresh anchor. If a reset follows at once, it is made for that."""
        clock = self.clock
        clock.mend_rtc()
        self._anchor_ms = now_ms = clock.now_ms()
        self._rtc_ms = _RP2_RTC_START_MS if will_reset and self.reset_clears_rtc else clock.rtc_ms()
        self._saved_rate_ppm = clock.rate_ppm
        return (
            self.state,
            now_ms,
            now_ms - self._rtc_ms,
            clock.rate_ppm,
            self.measured_s,
            self._odd_change_ppm,
            self._measuring_since_ms and now_ms - self._measuring_since_ms + 1,
            clock.slip_ms * bool(self._measuring_since_ms),
            self._heard_ms and max((now_ms - self._heard_ms) // 1000, 1),
            self._disputed_ms,
        )

    def _anchored_ms(self) -> int:
        counted_ms = self.clock.rtc_ms() - self._rtc_ms
        return self._anchor_ms + counted_ms + counted_ms * self._saved_rate_ppm // MILLION
