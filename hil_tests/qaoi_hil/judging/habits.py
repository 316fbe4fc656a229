"""Holds sleep, the watchdog, wake-ups, flash writes and the sensor to what the settings promise."""

from collections import Counter

from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt, Complain, Facts
from qaoi_hil.world.draws import Environment

_DEEP_SLEEP_FROM_MS = 305_000
_LOST_TIME_SAVE_MS = 3_600_000
# A search for the next chance looks further ahead than this before it gives up and wakes.
_SHORTEST_LOOKAHEAD_SLOTS = 1_000
_WRITES_AN_ATTEMPT, _WRITES_A_BOOT, _WRITES_TO_TRY_THE_SENSOR = 2, 4, 2
_MOST_MESSAGES_WITHOUT_SENSOR = 16


class HabitJudge:
    def __init__(self, context: Context, env: Environment, complain: Complain) -> None:
        self._context, self._node, self._env, self._complain = context, context.node, env, complain
        layout = context.policy.layout
        # Where tokens or the channel come by chance, a node may have to look and find nothing.
        self._can_foresee = env.model.energy.steady and layout.size == layout.period
        self._writes: Counter[str] = Counter()
        self._allowed: Counter[str] = Counter()
        self._rested: Facts | None = None
        self._should_sleep_deeply = self._must_leave_sensor_out = False
        self._is_awake = self._is_on_trial = self._has_answered = False
        self._saved_ms = self._hangs = self._may_leave_sensor_out = 0

    def writes(self, kind: str) -> None:
        self._writes[kind] += 1

    def allow(self, kind: str, count: int = 1) -> None:
        self._allowed[kind] += count

    def boots(self, cause: str, damaged_files: int) -> None:
        self._rested, was_hung = None, cause == "WDT"
        # A reset while the sensor is on trial is blamed on it.
        if self._is_awake and self._is_on_trial and not was_hung:
            self._suspect_sensor()
        self._is_awake = self._has_answered = False
        if cause != "DEEPSLEEP":
            self._is_on_trial = True
            self.allow("state", _WRITES_A_BOOT)
            self.allow("backlog")
        if damaged_files or cause not in ("DEEPSLEEP", "WDT"):
            self._must_leave_sensor_out = False
        if damaged_files:
            self._suspect_sensor()  # The file that is left may be the one that marks a reading.

    def sensor_hangs(self) -> None:
        self._must_leave_sensor_out = True
        self._suspect_sensor()

    def sensor_answers(self) -> None:
        self._has_answered = True

    def _suspect_sensor(self) -> None:
        self._hangs += 1
        self._may_leave_sensor_out = min(2 ** (self._hangs - 1), _MOST_MESSAGES_WITHOUT_SENSOR)

    @property
    def may_skip_sensor(self) -> bool:
        return self._may_leave_sensor_out > 0

    def decided(self, report: Facts, clock_is_exact: bool) -> None:
        self._is_awake, self._has_answered = True, False
        self.allow("state", _WRITES_TO_TRY_THE_SENSOR * bool(self._is_on_trial and report.value))
        self.allow("backlog", report.samples + bool(report.time_lost))
        rested, is_idle = self._rested, not (report.value or report.time_lost)
        is_soon = rested and report.slot - rested.slot < _SHORTEST_LOOKAHEAD_SLOTS
        if is_idle and is_soon and self._can_foresee and clock_is_exact:
            self._complain("woke with nothing to do")

    def attempted(self, attempt: Attempt) -> None:
        self.allow("state", _WRITES_AN_ATTEMPT)
        self.allow("backlog", attempt.acknowledged + attempt.heard_time)
        if attempt.was_cut_short and not attempt.used_radio:
            return
        if attempt.asked_sensor and self._must_leave_sensor_out:
            self._complain("read a sensor that had just hung")
        elif not attempt.asked_sensor and not self.may_skip_sensor:
            self._complain("did not read its sensor")
        if attempt.acknowledged:
            self._must_leave_sensor_out = False
            if not attempt.is_disturbed and not attempt.asked_sensor:
                self._may_leave_sensor_out -= 1

    def rests(self, report: Facts, is_watched: bool, clock_is_exact: bool) -> None:
        node, env = self._node, self._env
        if is_watched != node.watchdog:
            self._complain(
                "runs a watchdog unasked" if is_watched else "never started its watchdog"
            )
        is_hour_over = report.clock_ms - self._saved_ms > _LOST_TIME_SAVE_MS - 2 * env.slot_ms
        # A drifting clock's anchor must be saved now and then.
        self.allow("state", is_hour_over if report.time_lost else not clock_is_exact)
        for kind, count in (self._writes - self._allowed).items():
            self._complain(f"wrote its {kind} to flash {count} more times than it needed to")
        self._saved_ms = report.clock_ms if self._writes["state"] else self._saved_ms
        self._writes.clear()
        self._allowed.clear()

        self._rested, self._is_awake = report, False
        self._is_on_trial &= not self._has_answered
        wake_ms = env.start_ms + (report.value - env.first_slot) * env.slot_ms
        self._should_sleep_deeply = (
            node.sleep == "deep"
            and self._context.traits.can_sleep_deeply(is_watched)
            and not report.time_lost
            and wake_ms - report.clock_ms > _DEEP_SLEEP_FROM_MS
        )

    def sleeps(self, mode: str) -> None:
        """Between a rest and the next decision."""
        wanted = self._node.sleep
        if wanted == "deep" and mode != "deep" and not self._should_sleep_deeply:
            wanted = "light"
        self._should_sleep_deeply = False
        if mode != wanted:
            did = "stayed awake" if mode == "awake" else f"took a {mode} sleep"
            self._complain(f'{did}, though node.sleep is "{self._node.sleep}"')
