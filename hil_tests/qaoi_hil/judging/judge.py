"""Passes each event of a run to the judges that it concerns."""

from collections.abc import Callable

from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt, Facts
from qaoi_hil.judging.clock import ClockJudge
from qaoi_hil.judging.counters import CounterJudge
from qaoi_hil.judging.decisions import DecisionJudge
from qaoi_hil.judging.departures import Departures
from qaoi_hil.judging.ground import Ground
from qaoi_hil.judging.habits import HabitJudge
from qaoi_hil.judging.readings import ReadingJudge
from qaoi_hil.world.draws import Environment

_LEAST_CORRECTION_MS = 900


class Judge:
    def __init__(self, context: Context, env: Environment, now_ms: Callable[[], float]) -> None:
        self._context, self._env, self._now_ms = context, env, now_ms
        complain, safeguards = self.complain, context.bundle.manifest.safeguards
        self.clock = ClockJudge(bool(context.node.rtc), not context.is_format_1, complain)
        self.departures = Departures(safeguards, context.hears_time, env, complain)
        self.decisions = DecisionJudge(context, env, self.clock, self.departures, self._mismatch)
        self.counters = CounterJudge(context.is_format_1, complain)
        self.habits = HabitJudge(context, env, complain)
        self.readings = ReadingJudge(context.node, env, complain)
        self.ground = Ground(env, complain)
        self._ended: Attempt | None = None
        self._error_ms = 0.0
        self._has_booted = self._was_lost = False

    def complain(self, problem: str, slot: int | None = None) -> None:
        self.fail(f"the node {problem}", slot)

    def fail(self, problem: str, slot: int | None = None) -> None:
        env = self._env
        slot = env.slot_at(self._now_ms()) if slot is None else slot
        self._context.fail(f"{env.run.place(env.clipped(slot))}: {problem}")

    def boots(self, cause: str, is_planned: bool, damaged_files: int) -> None:
        self._has_booted = True
        self.counters.boots(cause, is_planned, damaged_files)
        self.habits.boots(cause, damaged_files)
        if damaged_files:
            self.decisions.state_is_open = True
            self.departures.forgets()
        if damaged_files and not self.clock.is_exact:
            # The file that is left may date from before the clock was put right.
            self.loses_time(obviously=False)
            self.ground.allow_early(self._env.model.energy.bucket)

    def decided(self, report: Facts) -> bool:
        """Returns whether the plan itself sends here."""
        now_ms = self._now_ms()
        self._error_ms = report.clock_ms - now_ms
        self.clock.decided(report, now_ms)
        self.ground.reported(report, now_ms)
        self.habits.decided(report, self.clock.is_exact)
        self.readings.decided(report, self.clock.is_exact)
        return self.decisions.decided(report, now_ms)

    def attempted(self, attempt: Attempt) -> None:
        if attempt.report.listens:
            self.habits.allow("state", 2)
            self.decisions.state_is_open, self._ended = True, attempt
            return
        env, is_exact = self._env, self.clock.is_exact
        last_slot = env.clipped(env.slot_at(self._now_ms()))
        had_link = max(env.loss[attempt.slot : last_slot + 1]) < 1
        is_blind = attempt.sessions and self._context.has_modem and not attempt.saw_network
        if had_link and not attempt.sessions:
            attempt.complaints.append("started no session, though the link was up")
        if is_blind and not self._context.is_format_1:
            attempt.complaints.append("started a session without a network")
        if attempt.sessions > 1:
            attempt.offences.append(f"transmitted {attempt.sessions} times for one token")
        if not attempt.used_radio and not attempt.was_cut_short:
            attempt.offences.append("decided to send, and did not")
        if last_slot > attempt.slot and is_exact and not attempt.was_cut_short:
            attempt.offences.append("was still sending when the slot ended")
        for problem in ([] if attempt.is_disturbed else attempt.complaints) + attempt.offences:
            self.complain(problem, attempt.slot)

        if attempt.heard_time and attempt.false_time_ms:
            self.clock.is_upset(obviously=False)
            self.clock.loses_reference()
            self.readings.was_misled = True
        is_right = abs(self._error_ms) < _LEAST_CORRECTION_MS and not attempt.report.time_lost
        is_right &= not attempt.false_time_ms
        self.decisions.attempted(attempt, clock_may_move=not is_right or attempt.is_disturbed)
        self.departures.attempted(attempt, is_right)
        for judge in (self.counters, self.habits, self.ground, self.readings):
            judge.attempted(attempt)
        self._ended = attempt

    def rests(self, report: Facts, is_watched: bool, ds3231_is_right: bool) -> None:
        now_ms = self._now_ms()
        attempt, has_booted = self._ended, self._has_booted
        self._ended, self._has_booted = None, False
        self.clock.rests(report, now_ms, None if has_booted else attempt, ds3231_is_right)
        if self._was_lost and not report.time_lost and self._context.node.rtc:
            self.decisions.state_is_open = True  # Its DS3231 may have come back.
        self._was_lost = report.time_lost
        self.counters.rests(report)
        self.departures.rests(report, attempt is not None, has_booted)
        self.decisions.rests(report, now_ms, has_booted)
        self.ground.reported(report, now_ms)
        self.habits.rests(report, is_watched, self.clock.is_exact)
        self.readings.rests(report, has_booted)

    def goes_down(self, now_ms: float) -> None:
        self.decisions.goes_down(now_ms, self.clock.is_exact)
        self.decisions.state_is_open |= self.clock.bound_ms == float("inf")

    def loses_time(self, obviously: bool) -> None:
        self.clock.is_upset(obviously)
        self.decisions.state_is_open = True
        self.departures.forgets()

    def _mismatch(self, slot: int, problem: str) -> None:
        self._context.mismatches += 1
        self.fail(problem, slot)
