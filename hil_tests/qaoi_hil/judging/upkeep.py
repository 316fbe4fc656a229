"""What the node may spend on itself: flash writes, wake-ups, time out of sleep, and resets."""

from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt, Boot, Complain, Facts
from qaoi_hil.judging.totals import Total, Totals
from qaoi_hil.world.draws import Environment

_HOUR_MS, _DAY_MS = 3_600_000, 86_400_000
_WRITES_AN_ATTEMPT, _WRITES_A_DAY = 2, 4
# A reset is counted in both files; then light sleep, sensor and radio are each marked and cleared.
_WRITES_A_RESET = 9
# A search for the next chance looks at more states than this before it gives up and wakes.
_SHORTEST_LOOKAHEAD = 2_000
# The last five minutes of a sleep are not worth a boot, and the slowest clock stretches them.
_LIGHT_SLEEP_A_REST_S = 380
_AWAKE_A_REST_S, _AWAKE_WITH_DS3231_S = 1, 12
_DEEP_SLEEPS_A_REST = 6  # With a DS3231 each ends an eighth early, and any may end sooner still.
_MOST_MESSAGES_WITHOUT_SENSOR = 16
# The node may need this many resets to find their cause, and then tries again now and then.
_RESETS_TO_LEARN, _RESETS_A_DAY = 10, 6


class UpkeepJudge:
    def __init__(
        self, context: Context, env: Environment, totals: Totals, complain: Complain
    ) -> None:
        self._totals, self._complain = totals, complain
        self._can_sleep_deeply = self._must_leave_sensor_out = False
        self._sensor_suspicions = 0
        self.has_light_sleep = True
        totals.allow(Total.RESETS, _RESETS_TO_LEARN)
        self.follow(context, env)

    def follow(self, context: Context, env: Environment) -> None:
        self._context, self._node, self._env = context, context.node, env
        layout, energy = context.policy.layout, env.model.energy
        states = layout.size // layout.period * (1 if energy.steady else energy.bucket)
        self._lookahead_slots = _SHORTEST_LOOKAHEAD / (1 + states)

    def passes(self, span_ms: float, mode: str, rest: Facts | None) -> None:
        """`rest` is the node's report, if it is resting."""
        totals, days = self._totals, span_ms / _DAY_MS
        totals.allow(Total.STATE_WRITES, _WRITES_A_DAY * days)  # To keep a drifting clock's place.
        totals.allow(Total.RESETS, _RESETS_A_DAY * days)
        totals.allow(Total.DEEP_SLEEPS, 2 * days)
        totals.allow(Total.WAKE_UPS, span_ms / self._env.slot_ms / self._lookahead_slots)
        if rest and rest.time_lost:  # Then time counts only if it is saved, once an hour.
            hours = 1.25 * span_ms / max(_HOUR_MS - self._env.slot_ms, _HOUR_MS / 2)
            for total in (Total.STATE_WRITES, Total.WAKE_UPS):
                totals.allow(total, hours)
        if not rest or mode == self._node.sleep:
            return
        if self._node.sleep == "awake" or (mode == "deep" and self.has_light_sleep):
            self._complain(f'took a {mode} sleep, though node.sleep is "{self._node.sleep}"')
        elif mode == "awake" and self.has_light_sleep:
            totals.add(Total.AWAKE_S, span_ms / 1000)
        elif mode != "deep" and self._can_sleep_deeply:
            totals.add(Total.LIGHT_SLEEP_S, span_ms / 1000)

    def boots(self, boot: Boot, was_busy: bool) -> None:
        totals = self._totals
        totals.add(Total.DEEP_SLEEPS, boot.is_wake_up)
        if not boot.is_wake_up:
            totals.allow(Total.STATE_WRITES, _WRITES_A_RESET)
            totals.allow(Total.DEEP_SLEEPS, _DEEP_SLEEPS_A_REST)
            for total in (Total.BACKLOG_WRITES, Total.WAKE_UPS, Total.LATE_WAKE_UPS):
                totals.allow(total)
        if boot.forgets or boot.cause == "WDT" or (was_busy and not boot.is_wake_up):
            # Each time that the sensor gets the blame, it is left out of twice as many messages.
            count = min(2**self._sensor_suspicions, _MOST_MESSAGES_WITHOUT_SENSOR)
            totals.allow(Total.SENDS_WITHOUT_SENSOR, count)
            self._sensor_suspicions += 1
        if boot.forgets or boot.cause not in ("DEEPSLEEP", "WDT"):
            self._must_leave_sensor_out = False

    def sensor_hangs(self) -> None:
        self._must_leave_sensor_out = True

    def attempted(self, attempt: Attempt) -> None:
        totals = self._totals
        totals.allow(Total.STATE_WRITES, _WRITES_AN_ATTEMPT)
        totals.allow(Total.BACKLOG_WRITES, attempt.acknowledged + attempt.heard_time)
        if attempt.asked_sensor and attempt.sessions and self._must_leave_sensor_out:
            self._complain("read a sensor that had just hung")
        if attempt.acknowledged:
            self._must_leave_sensor_out = False
            totals.add(
                Total.SENDS_WITHOUT_SENSOR, not (attempt.asked_sensor or attempt.is_disturbed)
            )

    def decided(self, report: Facts, had_reason: bool) -> None:
        self._totals.add(Total.WAKE_UPS, allowed=had_reason)
        self._totals.allow(Total.DEEP_SLEEPS, _DEEP_SLEEPS_A_REST)
        self._totals.allow(Total.BACKLOG_WRITES, report.samples + bool(report.time_lost))

    def rests(self, report: Facts, is_watched: bool, can_keep_state: bool) -> None:
        node, context = self._node, self._context
        if is_watched != node.watchdog:
            self._complain(
                "runs a watchdog unasked" if is_watched else "never started its watchdog"
            )
        self._totals.allow(Total.AWAKE_S, _AWAKE_WITH_DS3231_S if node.rtc else _AWAKE_A_REST_S)
        self._can_sleep_deeply = (
            (node.sleep == "deep" or not self.has_light_sleep)
            and context.traits.can_sleep_deeply(is_watched)
            and can_keep_state
            and (context.format >= 3 or not report.time_lost)
        )
        self._totals.allow(Total.LIGHT_SLEEP_S, _LIGHT_SLEEP_A_REST_S * self._can_sleep_deeply)
