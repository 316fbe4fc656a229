"""How wrong the node's clock may be through no fault of its own, and when it looks for the time."""

import math

from qaoi_hil.context import Context
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.judging.attempt import Attempt, Boot, Complain, Facts
from qaoi_hil.judging.totals import Budget, Total, Totals
from qaoi_hil.world.draws import Environment

SETTLED_MS = 3_000
"""A clock that was just set is this good: small errors are left, and RTCs take whole seconds."""
_WITH_DS3231_MS = 4_000
# Fractions of the time slept. A rate is measured from errors of a second in half an hour; a node
# that was misled may hold any rate up to 12.5%, against a drift of up to 11%.
_MEASURING_NOISE, _MISLED = 0.002, 0.28
_MEASURING_MS = 31 * 60_000
_MOST_WANDER_TO_LEARN = 0.003
_UNLEARNT_SHARE = 0.25  # Of the drift: the rate is measured over waking time too.

# An error beyond both of these is a reason to ask the network again.
_EXPECTED_DRIFT, _EXPECTED_ERROR_MS = 0.005, 80_000
_HEARINGS_FOR_A_REASON = 3
_LONGEST_LISTEN_MS = 25_000  # The modem's 19 s, by a slow clock, and its rest beforehand.


class ClockJudge:
    def __init__(self, context: Context, complain: Complain) -> None:
        self._complain, self._has_ds3231 = complain, bool(context.node.rtc)
        self._bound_ms = self.growth = self._learnt_growth = 0.0
        self.must_learn = context.format > 1
        """Whether nothing but a constant drift has happened, whose rate the node must learn."""
        self.has_reference = self._has_ds3231
        """Whether its DS3231 is right, and the node has had no reason to distrust it."""
        self._first_heard_ms, self._has_measured = math.inf, False
        self._must_know_time_lost = self._was_told = self._is_unconfirmed = False
        self.unbounded_ms, self._times_left_unset = 0.0, 0

    @property
    def bound_ms(self) -> float:
        return min(self._bound_ms, _WITH_DS3231_MS if self.has_reference else math.inf)

    @property
    def is_confirmed(self) -> bool:
        """Whether the error is bounded, and the node has had the chance to make sure of that."""
        return self.bound_ms < math.inf and not self._is_unconfirmed

    def passes(self, span_ms: float) -> None:
        self._bound_ms += self.growth * span_ms
        self.unbounded_ms += span_ms * (self.bound_ms == math.inf)

    def drifts(self, drift: float, wander: float) -> None:
        if drift or wander:
            self.growth = max(self.growth, 2.1 * (abs(drift) + wander) + _MEASURING_NOISE)
        self._learnt_growth = 2.1 * wander + _UNLEARNT_SHARE * abs(drift) + _MEASURING_NOISE
        self.must_learn &= wander <= _MOST_WANDER_TO_LEARN

    def restarts(self, is_wake_up: bool, loses_a_moment: bool) -> None:
        if loses_a_moment or self.growth:
            self.growth = max(self.growth, _MEASURING_NOISE)
            self._bound_ms += SETTLED_MS
        if not is_wake_up:
            self._first_heard_ms, self._has_measured = math.inf, False

    def is_cleared(self, has_sound_ds3231: bool) -> None:
        self._bound_ms, self._was_told = math.inf, False
        self._must_know_time_lost |= not has_sound_ds3231

    def is_misled(self) -> None:
        """It may now be wrong by any amount, and take that for a rate."""
        self._bound_ms, self.growth = math.inf, _MISLED
        self.must_learn = self._was_told = False

    def loses_reference(self) -> None:
        self.has_reference = False
        self.restarts(is_wake_up=True, loses_a_moment=True)

    def decided(self, report: Facts, now_ms: float) -> None:
        error_ms = report.clock_ms - now_ms
        if report.time_lost and self.bound_ms < math.inf:
            self._complain("has lost the time")
        elif abs(error_ms) > self.bound_ms + 1:
            self._complain(f"has a clock that is off by {error_ms / 1000:+.1f} s")

    def rests(
        self, report: Facts, now_ms: float, attempt: Attempt | None, ds3231: EmulatedDS3231 | None
    ) -> None:
        if attempt and attempt.heard_time:
            self._heard(report, now_ms, attempt, ds3231)
        elif self._must_know_time_lost and not report.time_lost:
            self._complain("trusts a clock that was never set")
        self._must_know_time_lost = False

    def _heard(
        self, report: Facts, now_ms: float, attempt: Attempt, ds3231: EmulatedDS3231 | None
    ) -> None:
        before = attempt.report
        has_moved = abs(report.clock_ms - now_ms - before.clock_ms + attempt.began_ms) > 2_000
        self._is_unconfirmed = has_moved or bool(before.time_lost)
        if attempt.false_time_ms or attempt.is_disturbed:
            self.must_learn &= not self.growth
        elif abs(report.clock_ms - now_ms) <= SETTLED_MS and not report.time_lost:
            self._bound_ms = SETTLED_MS if self._bound_ms else 0
            self._was_told, self.has_reference = False, bool(ds3231 and ds3231.is_right)
            is_unset = bool(ds3231 and ds3231.can_be_set and not ds3231.is_right)
            self._times_left_unset = (self._times_left_unset + 1) * is_unset
            if self._times_left_unset == _HEARINGS_FOR_A_REASON:
                self._complain("does not set its DS3231 by the time that it hears")
            self._first_heard_ms = min(self._first_heard_ms, now_ms)
            # It may want to hear the end of a measurement confirmed.
            if self.must_learn and self.growth and self._has_measured:
                self.growth = self._learnt_growth
            self._has_measured = now_ms - self._first_heard_ms >= _MEASURING_MS
        elif self._was_told or report.time_lost:
            self._complain("has not recovered the time that it heard")
        else:
            self._was_told = True  # It may want to hear a surprising time twice.


class SearchJudge:
    """A node looks for the time only for a reason and within its budget; and if it needs to."""

    def __init__(
        self, context: Context, env: Environment, totals: Totals, complain: Complain
    ) -> None:
        self._totals, self._complain, self.budget = totals, complain, Budget(0, 0)
        self._hearings_due, self._heard_ms, self._idle_since_ms = 0, -math.inf, 0.0
        self._has_warning = self._must_look = False
        self.follow(context, env)

    def follow(self, context: Context, env: Environment) -> None:
        self._context, self._env = context, env
        self._rules = rules = context.bundle.manifest.safeguards
        self._can_look = context.hears_time and rules is not None
        self._listen_s = rules.listen_s if rules else 0
        self.budget.promise(self._listen_s, self._listen_s * (rules.listen_burst if rules else 0))
        self._needs_token = not (self._listen_s and env.run.radio_listens)

    @property
    def may_await_token(self) -> bool:
        """Whether it may wake to see if it has a token to get the time with."""
        return self._can_look and self._needs_token and self._hearings_due > 0

    def boots(self, boot: Boot, now_ms: float) -> None:
        if not boot.is_wake_up:
            self._hearings_due, self._idle_since_ms = _HEARINGS_FOR_A_REASON, now_ms
            self._has_warning = not (boot.is_planned or boot.forgets or self._context.node.rtc)

    def attempted(self, attempt: Attempt, now_ms: float) -> None:
        report = attempt.report
        if not attempt.by_table:
            has_reason = self._can_look and bool(self._hearings_due or report.time_lost)
            total = Total.SENDS_OFF_PLAN if report.sends else Total.LISTENS
            self._totals.add(total, allowed=has_reason and not self.budget.is_spent(now_ms))
            self.budget.spend(now_ms, is_sure=attempt.used_radio)
        # A sample that is due in the same slot comes first, and its sensor may hang.
        is_long = now_ms - attempt.began_ms - attempt.sensor_ms > _LONGEST_LISTEN_MS
        if report.listens and attempt.used_radio and is_long:
            self._complain(f"listened for {(now_ms - attempt.began_ms) / 1000:.0f} s")

        since_ms, error_ms = now_ms - self._heard_ms, abs(report.clock_ms - attempt.began_ms)
        expected_ms = min(_EXPECTED_DRIFT * since_ms, _EXPECTED_ERROR_MS)
        is_surprise = error_ms > 1_500 + expected_ms * (not self._context.node.rtc)
        self._idle_since_ms = now_ms
        if attempt.heard_time:
            self._heard_ms, self._hearings_due = now_ms, max(self._hearings_due - 1, 0)
            self._has_warning = not attempt.is_disturbed  # Unless it now sets its clock.
            if is_surprise or attempt.false_time_ms or attempt.is_disturbed:
                self._hearings_due = _HEARINGS_FOR_A_REASON
        elif attempt.is_planned:
            self._hearings_due = _HEARINGS_FOR_A_REASON

    def loses_time(self) -> None:
        self._hearings_due, self._has_warning = _HEARINGS_FOR_A_REASON, False

    def reported(self, report: Facts, now_ms: float, held_until_ms: float) -> None:
        """Without the time, or with a wrong one and a warning of it, it must not wait."""
        is_wrong = abs(report.clock_ms - now_ms) > self._env.slot_ms + _EXPECTED_ERROR_MS
        self._has_warning &= is_wrong
        had_to_look, self._must_look = (
            self._must_look,
            bool(report.time_lost or (self._listen_s and self._has_warning)),
        )
        if not (had_to_look and self._can_look and self._rules):
            self._idle_since_ms = now_ms
            return
        env, energy = self._env, self._env.model.energy
        wait_ms: float = (self._rules.seek_slots + 2) * env.slot_ms + 30_000
        if self.budget.may_be_spent(self._idle_since_ms):
            wait_ms += 2 * self._listen_s * 1000
        if self._needs_token:
            if not energy.steady or not energy.rate:
                return
            wait_ms += (
                self._listen_s * 1000 + (3 + energy.bucket) / float(energy.rate) * env.slot_ms
            )
        if now_ms > max(self._idle_since_ms, held_until_ms) + 1.4 * wait_ms:
            self._complain("waits, though it could get the time")
            self._idle_since_ms = now_ms
