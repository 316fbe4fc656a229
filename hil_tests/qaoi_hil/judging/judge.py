"""Passes each event of a run to the judges that it concerns."""

import math
from collections.abc import Callable

from qaoi_hil.context import Context
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.judging.ages import Setbacks
from qaoi_hil.judging.attempt import Attempt, Boot, Facts
from qaoi_hil.judging.clock import ClockJudge, SearchJudge
from qaoi_hil.judging.decisions import DecisionJudge, DoubtJudge, Holds
from qaoi_hil.judging.ground import Ground
from qaoi_hil.judging.readings import ReadingJudge
from qaoi_hil.judging.state import AgeJudge, CounterJudge, TokenJudge
from qaoi_hil.judging.totals import Total, Totals
from qaoi_hil.judging.upkeep import UpkeepJudge
from qaoi_hil.stage import Stage
from qaoi_hil.world.draws import Environment

_SETTING_DS3231_MS = 2_200


class Judge:
    def __init__(self, context: Context, env: Environment, now_ms: Callable[[], float]) -> None:
        self._context, self._now_ms = context, now_ms
        complain = self.complain
        self.totals = totals = Totals(complain)
        self._holds = Holds(context, env.slot_ms)
        self.stages: list[Stage] = []
        self._begin_stage(context, env)
        self.clock = ClockJudge(context, complain)
        self.search = SearchJudge(context, env, totals, complain)
        self.age = AgeJudge(env, self._mismatch)
        self.tokens = TokenJudge(context, env, self._mismatch)
        self.counters = CounterJudge(context, complain)
        self.upkeep = UpkeepJudge(context, env, totals, complain)
        self.readings = ReadingJudge(context, env, totals, complain)
        self._rest: tuple[Facts, float] | None = None
        self._ended: Attempt | None = None
        self._has_booted = self._is_busy = False
        self._error_ms = 0.0

    def _begin_stage(self, context: Context, env: Environment) -> None:
        self._env, self.doubt = env, DoubtJudge(context, self.complain)
        self.decisions = DecisionJudge(context, env, self._holds, self._mismatch)
        self.ground, self.setbacks = Ground(env, self.complain), Setbacks(context, env)
        self.stage = Stage(context, env, self.ground, self.decisions, self.setbacks)
        self.stages.append(self.stage)

    def changes_plan(self, context: Context, end_ms: float) -> None:
        """At a boot. All that the node has counted so far stays, in the new plan's slots."""
        now_ms, old = self._now_ms(), self.stage
        if self._rest:
            rest, rest_ms = self._rest
            slots = old.env.slot_at(now_ms) - old.env.slot_at(rest_ms)
            self._wakes(min(rest.slot + slots, rest.value))
        old.slots_played = old.env.clipped(old.env.slot_at(now_ms) + 1)
        self._begin_stage(context, env := old.next_environment(context, now_ms, end_ms))
        self.ground.go_on_from(old.ground, old.slots_played)
        self.age.follow(env)
        self.tokens.follow(env, self.tokens.unread_harvest(old.slots_played))
        self._holds.follow(context, env.slot_ms)
        self._holds.hold(old.env.slot_ms, now_ms)  # The rest of the slot of its last attempt.
        for judge in (self.search, self.upkeep, self.readings):
            judge.follow(context, env)
        # The prediction begins with fresh data and a full bucket.
        self.setbacks.add(silent_ms=self.ground.ages()[0] * env.slot_ms)
        self.setbacks.add(env.model.energy.bucket - self.ground.tokens[0])

    def complain(self, problem: str, slot: int | None = None) -> None:
        self.fail(f"the node {problem}", slot)

    def fail(self, problem: str, slot: int | None = None) -> None:
        env = self._env
        slot = env.slot_at(self._now_ms()) if slot is None else slot
        self._context.fail(f"{env.run.place(env.clipped(slot))}: {problem}")

    def passes(self, span_ms: float, mode: str, is_resting: bool) -> None:
        self.clock.passes(span_ms)
        self.setbacks.passes(span_ms, self.clock.bound_ms == math.inf)
        self.upkeep.passes(span_ms, mode, self._rest[0] if self._rest and is_resting else None)

    def boots(self, boot: Boot) -> None:
        now_ms, self._has_booted = self._now_ms(), True
        self.upkeep.boots(boot, self._is_busy)
        self.decisions.holds.boots(boot, now_ms)
        self.search.boots(boot, now_ms)
        for judge in (self.age, self.counters, self.readings):
            judge.boots(boot)
        if boot.forgets:
            bucket = self._env.model.energy.bucket
            self.tokens.widen(math.inf, 1)
            self.setbacks.add(bucket)
            self._blur(math.inf)
            if self.clock.growth:  # The older state may date from before the clock was put right.
                self.time_leaps(math.inf)
                self.ground.allow_early(bucket)

    def decided(self, report: Facts) -> bool:
        """Returns whether the tables send here."""
        now_ms, env, rest = self._now_ms(), self._env, self._rest
        self._wakes(report.slot)
        self._is_busy = True
        if not report.time_lost and env.slot_at(report.clock_ms) != report.slot - env.first_slot:
            self._mismatch(f"counts slot {report.slot}, which is not its clock's")
        self.clock.decided(report, now_ms)
        holds = self.decisions.holds
        self._reported(report, reads_energy=True)
        self.readings.decided(report)
        had_reason = bool(report.value) or holds.may_hold(now_ms) or self.search.may_await_token
        had_reason = had_reason or bool(rest and self.decisions.might_have_sent(rest[0], report))
        self.upkeep.decided(report, had_reason)
        return self.decisions.decided(report, now_ms)

    def attempted(self, attempt: Attempt) -> None:
        now_ms, report = self._now_ms(), attempt.report
        if report.sends:
            self._check_sending(attempt)
        elif attempt.sessions:
            attempt.offences.append("started a session, though it only meant to listen")
        if not attempt.used_radio:
            attempt.complaints.append("decided to use its radio, and did not")
        for problem in ([] if attempt.is_disturbed else attempt.complaints) + attempt.offences:
            self.complain(problem, attempt.slot)

        if attempt.false_time_ms:
            self.time_leaps(abs(attempt.false_time_ms))
            self.clock.loses_reference()
        is_off = abs(self._error_ms) > self._env.slot_ms / 4 or attempt.false_time_ms
        self.doubt.attempted(attempt, attempt.heard_time and bool(is_off or report.time_lost))
        self.decisions.holds.attempted(attempt, now_ms)
        self.search.attempted(attempt, now_ms)
        for judge in (self.age, self.tokens, self.counters, self.upkeep, self.ground):
            judge.attempted(attempt)
        self.readings.attempted(attempt)
        self.setbacks.attempted(attempt)
        self._ended = attempt

    def rests(
        self, report: Facts, is_watched: bool, ds3231: EmulatedDS3231 | None, can_keep_state: bool
    ) -> None:
        now_ms, attempt, has_booted = self._now_ms(), self._ended, self._has_booted
        # A node takes no decision in the slot of its boot, so that slot counts as slept.
        self._wakes(report.slot + 1)
        self.clock.rests(report, now_ms, None if has_booted else attempt, ds3231)
        self._reported(report, reads_energy=has_booted)
        self.counters.rests(report)
        self.doubt.rests(report)
        self.upkeep.rests(report, is_watched, can_keep_state)
        self.totals.check()
        self._rest, self._ended = (report, now_ms), None
        self._has_booted = self._is_busy = False

    def ends(self) -> None:
        if self._rest:
            rest, rest_ms = self._rest
            slots = self._env.slot_at(self._now_ms()) - self._env.slot_at(rest_ms)
            self.decisions.slept(rest, rest_ms, min(rest.slot + slots, rest.value))
        self.readings.ends()
        self.totals.check()

    def time_leaps(self, span_ms: float) -> None:
        """The node's clock may now be wrong by this much."""
        self.clock.is_misled()
        self.readings.was_misled = True
        self._is_upset(span_ms)
        self._blur(span_ms / 1000)

    def flash_fails(self) -> None:
        """The node gives up the tokens that a reset could bring back."""
        self.tokens.widen(math.inf)
        self.setbacks.add(self._env.model.energy.bucket)

    def time_is_cleared(self, has_sound_ds3231: bool) -> None:
        self.clock.is_cleared(has_sound_ds3231)
        if not self.clock.has_reference:
            self._is_upset(0)

    def _is_upset(self, span_ms: float) -> None:
        self.tokens.time_leaps(span_ms)
        self.search.loses_time()
        self.totals.allow(Total.LATE_WAKE_UPS)
        self.totals.allow(Total.WAKE_UPS)

    def _blur(self, seconds: float) -> None:
        for budget in (self.decisions.holds.failures, self.search.budget):
            budget.blur(min(seconds, 1e7), self._now_ms())
        self.doubt.forgets()

    def _wakes(self, slot: int) -> None:
        if self._rest:
            (rest, rest_ms), self._rest = self._rest, None
            self.decisions.slept(rest, rest_ms, min(slot, rest.value))
            # A DS3231 tells whole seconds, and one that comes back may show an oversleep.
            may_be_late = self._context.node.rtc and not (
                self.clock.has_reference and self._env.slot_ms > 5_000
            )
            is_late = slot > rest.value
            self.totals.add(Total.LATE_WAKE_UPS, is_late, allowed=is_late and bool(may_be_late))
            self.totals.allow(Total.WAKE_UPS, is_late)

    def _reported(self, report: Facts, reads_energy: bool) -> None:
        now_ms, clock = self._now_ms(), self.clock
        leap_ms = report.clock_ms - now_ms - self._error_ms
        self._error_ms += leap_ms
        has_leapt = abs(leap_ms) > self._env.slot_ms / 2
        if has_leapt and self._has_booted:
            self._blur(abs(leap_ms) / 1000 * bool(report.time_lost))
        holds = self.decisions.holds
        slots = {report.slot, self._env.first_slot + self._env.slot_at(report.clock_ms)}
        if self._ended and self._ended.heard_time and slots != {self._ended.report.slot}:
            holds.hold(1, now_ms)  # By the new time, the attempt may count as the next slot's.
        held_until_ms = now_ms if holds.failures.may_be_spent(now_ms) else holds.until_ms
        self.search.reported(report, now_ms, held_until_ms)
        is_timed = clock.is_confirmed and not report.time_lost
        self.age.reported(report, has_leapt or not is_timed)
        self.tokens.reported(report, now_ms, is_timed, reads_energy)
        self.ground.reported(report, now_ms, leap_ms, is_timed)
        self.readings.reported(report, leap_ms)

    def _check_sending(self, attempt: Attempt) -> None:
        env, report = self._env, attempt.report
        is_blind = attempt.sessions and self._context.has_modem and not attempt.saw_network
        if attempt.had_link and not attempt.sessions:
            attempt.complaints.append("started no session, though the link was up")
        if is_blind and self._context.format > 1:
            attempt.complaints.append("started a session without a network")
        if attempt.sessions > 1:
            attempt.offences.append(f"transmitted {attempt.sessions} times for one token")
        # By its own clock. A node that wakes late in a slot may still take three quarters of one.
        into_ms = (report.clock_ms - env.start_ms) % env.slot_ms
        left_ms = max(env.slot_ms - into_ms, 0.8 * env.slot_ms) * (1 + self.clock.growth)
        left_ms += attempt.sensor_ms + _SETTING_DS3231_MS * bool(self._context.node.rtc)
        if self._now_ms() - attempt.began_ms > left_ms and not attempt.was_cut_short:
            attempt.offences.append("was still sending when the slot ended")

    def _mismatch(self, problem: str, slot: int | None = None) -> None:
        self._context.mismatches += 1
        self.complain(problem, slot)
