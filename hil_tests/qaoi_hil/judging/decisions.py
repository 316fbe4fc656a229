"""Holds a node's every decision against the solver's policy.

This judge keeps the age and tokens that follow from what the node was told. The node's own
figures must equal them, except just after a fault that leaves it unable to know.
"""

from collections.abc import Callable

from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt, Facts
from qaoi_hil.judging.clock import ClockJudge
from qaoi_hil.judging.departures import Departures
from qaoi_hil.world.draws import Environment

OLDEST_AGE = 2**28  # A node that has lost its state takes this age, and counts no further.
_SLOWEST_CLOCK = 0.85


class DecisionJudge:
    def __init__(
        self,
        context: Context,
        env: Environment,
        clock: ClockJudge,
        departures: Departures,
        mismatch: Callable[[int, str], None],
    ) -> None:
        """`mismatch` gets the run's slot and what was wrong in it."""
        self._policy, self._fallback, self._env = context.policy, context.bundle.fallback, env
        self._departures, self._mismatch = departures, mismatch
        self._energy, self._horizon = env.model.energy, env.model.horizon
        self._clock, self._has_ds3231 = clock, bool(context.node.rtc)
        self.count = 0

        # The last slot that is settled, and the state that it left.
        self._slot, self._age, self._tokens = env.first_slot - 1, 0, self._energy.bucket
        self._time_lost = False
        self._reported_ms: float = env.start_ms - env.slot_ms
        self._harvested, self._meant_wake_slot = 0, env.first_slot
        # What is open, the node's next report settles.
        self.state_is_open = self._is_down = self._slot_is_open = False
        self._may_be_fresh = self._may_be_refunded = False

    @property
    def on_fallback(self) -> bool:
        return self._needs_fallback(self._slot)

    def decided(self, report: Facts, now_ms: float) -> bool:
        """The node woke and decided. Returns whether the plan itself sends here."""
        slot, departures = self._env.slot_at(now_ms), self._departures
        self._catch_up(report, now_ms, report.slot, reads_energy=True)
        problem = self._state_problem(report)
        by_table = self._table_sends(slot, self._slot, self._age, self._tokens)
        wrong = ""
        if not report.sends:
            wrong = self._why_not_wait("waited", by_table, self._slot, self._tokens)
        elif departures.must_hold(self._slot):
            wrong = "the node sent, though so many attempts have failed that it must rest"
        elif not by_table and departures.may_seek and self._tokens > 0:
            departures.count += 1
        elif not by_table:
            wrong = "the node sent, the policy waits"
        if problem := "; ".join(filter(None, (wrong, problem))):
            self._complain(slot, problem, self._age, self._tokens)
        self._tokens -= report.sends
        return by_table and not self.on_fallback

    def attempted(self, attempt: Attempt, clock_may_move: bool) -> None:
        # A message without a reading may be followed by another, to try the sensor again.
        is_sure = not attempt.is_disturbed
        if attempt.acknowledged and is_sure and attempt.reading is not None:
            self._age = 0
        else:
            self._may_be_fresh = attempt.acknowledged
        if attempt.was_cut_short and not attempt.used_radio:
            self._may_be_refunded = True
        elif self._energy.loss_is_free and not attempt.acknowledged:
            self._tokens += is_sure
            self._may_be_refunded = not is_sure
        self._slot_is_open = attempt.heard_time and clock_may_move

    def rests(self, report: Facts, now_ms: float, has_booted: bool) -> None:
        """The node is about to sleep, after a boot or a decision."""
        if self._slot_is_open and not has_booted:
            # Setting the clock moves the slot, and the age and tokens with it.
            self.state_is_open |= report.slot != self._slot or self._time_lost
        # A node takes no decision in the slot of its boot, so that slot counts as slept.
        self._catch_up(report, now_ms, report.slot + has_booted, reads_energy=has_booted)
        if problem := self._state_problem(report):
            self._complain(self._env.slot_at(now_ms), problem, self._age, self._tokens)
        self._meant_wake_slot = report.value

    def goes_down(self, now_ms: float, clock_is_exact: bool) -> None:
        """Settle the slots up to a reset or the run's end. Those until the boot are excused."""
        env = self._env
        if not (self._is_down or self._may_be_fresh or self._may_be_refunded or self._slot_is_open):
            slots = int(_SLOWEST_CLOCK * (now_ms - self._reported_ms) / env.slot_ms)
            if clock_is_exact:
                slots = env.first_slot + env.slot_at(now_ms) - self._slot
            self._check_sleep(self._slot + slots)
        self._is_down = True
        self.state_is_open |= self._slot_is_open or self._time_lost

    def _catch_up(self, report: Facts, now_ms: float, wake_slot: int, reads_energy: bool) -> None:
        env = self._env
        harvested = env.harvested[env.clipped(env.slot_at(now_ms))]
        if not reads_energy:
            harvested = self._harvested
        if self._may_be_fresh and report.age == report.slot - self._slot:
            self._age = 0
        if self._may_be_refunded:
            self._tokens += (
                report.tokens > self._state_in(report.slot, harvested - self._harvested)[1]
            )
        if not (self._is_down or self.state_is_open):
            self._check_sleep(wake_slot)
        if self.state_is_open:
            self._age, self._tokens, self._time_lost = report.age, report.tokens, report.time_lost
        else:
            self._age, self._tokens = self._state_in(report.slot, harvested - self._harvested)
        self._slot, self._harvested, self._reported_ms = report.slot, harvested, now_ms
        self._is_down = self.state_is_open = self._slot_is_open = False
        self._may_be_fresh = self._may_be_refunded = False

    def _state_in(self, slot: int, harvested: int) -> tuple[int, int]:
        """Age and tokens in a later slot, with nothing sent meanwhile."""
        energy = self._energy
        arrived = harvested
        if energy.steady:
            tokens, slots = energy.rate.as_integer_ratio()
            arrived = slot * tokens // slots - self._slot * tokens // slots
        age = min(self._age + slot - self._slot, OLDEST_AGE)
        return age, min(self._tokens + arrived, energy.bucket)

    def _check_sleep(self, wake_slot: int) -> None:
        """There must be a reason to wait in every slot that the node slept through."""
        env = self._env
        since = env.slot_at(self._reported_ms)
        if self._has_ds3231 and not self._clock.has_reference:
            # One that comes back can show the node that it overslept while it had no way to know.
            wake_slot = min(wake_slot, self._meant_wake_slot)
        # A wrong clock's slots do not line up with the harvest, so only what is certain counts.
        is_aligned = self._slot - env.first_slot == since
        for slots in range(1, min(wake_slot - self._slot, env.slots - since)):
            harvested = env.harvested[since + slots] - env.harvested[max(since, 0)]
            slot = self._slot + slots
            age, tokens = self._state_in(slot, harvested * is_aligned)
            by_table = self._table_sends(since + slots, slot, age, tokens)
            if wrong := self._why_not_wait("slept", by_table, slot, tokens):
                self._complain(since + slots, wrong, age, tokens)

    def _why_not_wait(self, verb: str, by_table: bool, slot: int, tokens: int) -> str:
        departures = self._departures
        if not (by_table or departures.must_seek(slot, tokens)):
            return ""
        if departures.may_hold(slot):
            departures.count += 1
            return ""
        reason = "the policy sends" if by_table else "though it has a token to get the time with"
        return f"the node {verb}, {reason}"

    def _table_sends(self, run_slot: int, slot: int, age: int, tokens: int) -> bool:
        self.count += 1
        if self._needs_fallback(slot):
            return self._fallback.sends(slot, age, tokens)
        policy, env = self._policy, self._env
        run_slot = env.clipped(run_slot)
        position = policy.layout.position(slot, env.channel[run_slot], env.query[run_slot])
        return policy.rules.sends(position, age, tokens)

    def _needs_fallback(self, slot: int) -> bool:
        is_outside = self._horizon is not None and not 0 <= slot < self._horizon
        return self._time_lost or self._departures.avoids_plan or is_outside

    def _state_problem(self, report: Facts) -> str:
        if (report.age, report.tokens) != (self._age, self._tokens):
            return f"the node counts age={report.age}, tokens={report.tokens}"
        if report.on_fallback and not self.on_fallback:
            return "the node follows the fallback, so its tables are damaged or its time is lost"
        if self.on_fallback and not report.on_fallback:
            return "the node does not follow the fallback"
        return ""

    def _complain(self, run_slot: int, problem: str, age: int, tokens: int) -> None:
        env, layout = self._env, self._policy.layout
        state = f"age={age}, tokens={tokens}"
        for name, states, path in (
            ("channel", layout.channel_states, env.channel),
            ("query", layout.query_states, env.query),
        ):
            if states > 1:
                state += f", {name}={path[env.clipped(run_slot)]}"
        self._mismatch(run_slot, f"{problem} ({state})")
