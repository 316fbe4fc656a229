"""Holds every decision against the solver's policy, for the state that the node itself reports.

Whether that state is true is for the other judges.
"""

import math
from collections.abc import Callable
from itertools import product

from qaoi_codegen.manifest import Doubt
from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt, Boot, Complain, Facts
from qaoi_hil.judging.totals import Budget
from qaoi_hil.world.draws import Environment

# Noise can turn any status into one that asks for a pause, and add a digit to its length.
_NOISY_PAUSE_MS, _NOISY_PAUSE_FACTOR = 180_000, 10
# A radio that resets the chip may rest for this long, and twice as long each time.
_FIRST_REST_MS, _LONGEST_REST_MS = 300_000, 6 * 3_600_000
_SLOWEST_CLOCK = 0.8


class DecisionJudge:
    def __init__(
        self,
        context: Context,
        env: Environment,
        holds: "Holds",
        mismatch: Callable[[str, int], None],
    ) -> None:
        """`mismatch` gets what was wrong, and the run's slot."""
        self._policy, self._fallback = context.policy, context.bundle.fallback
        self._env, self._mismatch, self._horizon = env, mismatch, env.model.horizon
        self._can_send = context.can_send
        self.holds = holds
        self.count = self.held = 0

    def decided(self, report: Facts, now_ms: float) -> bool:
        """Returns whether the tables send here."""
        slot = self._env.slot_at(now_ms)
        self.count += 1
        by_table = self._sends(report, slot, report.on_fallback)
        if by_table and not report.sends:
            self._did_not_send("waited", report, slot, now_ms)
        elif report.sends and self.holds.failures.is_spent(now_ms):
            self.mismatch(
                "sent, though so many attempts have failed that it must rest", report, slot
            )
        if self._is_unplanned(report):
            if not report.on_fallback:
                self.mismatch("does not follow the fallback", report, slot)
        elif report.on_fallback and not report.doubts_plan:
            self.mismatch("follows the fallback, so its tables are damaged", report, slot)
        return by_table

    def slept(self, rest: Facts, rest_ms: float, wake_slot: int) -> None:
        """There must be a reason to wait in every slot between a rest and `wake_slot`."""
        env, energy = self._env, self._env.model.energy
        since = env.slot_at(rest_ms)
        steps = range(1, min(wake_slot - rest.slot, env.slots - since))
        self.count += len(steps)
        # Outside the plan, a rest does not show whether the node would follow it.
        if rest.doubts_plan and self._is_unplanned(rest) and not rest.time_lost:
            return
        avoids_plan = rest.time_lost or (rest.on_fallback and not self._is_unplanned(rest))
        for step in steps:
            slot = rest.slot + step
            on_fallback = avoids_plan or not 0 <= slot < (self._horizon or math.inf)
            if on_fallback or self._can_send[slot % len(self._can_send)]:
                arrived = env.harvested[env.clipped(since + step)] - env.harvested[max(since, 0)]
                if energy.steady:
                    arrived = steady_arrivals(env, rest.slot, slot)
                tokens = min(rest.tokens + arrived, energy.bucket)
                state = rest._replace(slot=slot, age=rest.age + step, tokens=tokens)
                if self._sends(state, since + step, on_fallback):
                    self._did_not_send("slept", state, since + step, rest_ms + step * env.slot_ms)

    def might_have_sent(self, rest: Facts, report: Facts) -> bool:
        """Whether, as far as the node could tell at its rest, it had to wake and look."""
        layout, energy = self._policy.layout, self._env.model.energy
        counts = range(rest.tokens, min(rest.tokens + report.slot - rest.slot, energy.bucket) + 1)
        for tokens in [report.tokens] if energy.steady else counts:
            if report.on_fallback and self._fallback.sends(report.slot, report.age, tokens):
                return True
            for states in product(range(layout.channel_states), range(layout.query_states)):
                position = layout.position(report.slot, *states)
                if not report.on_fallback and self._policy.rules.sends(
                    position, report.age, tokens
                ):
                    return True
        return False

    def mismatch(self, problem: str, state: Facts, run_slot: int) -> None:
        env, layout = self._env, self._policy.layout
        text = f"age={state.age}, tokens={state.tokens}"
        text += f", channel={env.channel[env.clipped(run_slot)]}" * (layout.channel_states > 1)
        text += f", query={env.query[env.clipped(run_slot)]}" * (layout.query_states > 1)
        self._mismatch(f"{problem} ({text})", run_slot)

    def _did_not_send(self, verb: str, state: Facts, run_slot: int, at_ms: float) -> None:
        if self.holds.may_hold(at_ms):
            self.held += 1
        else:
            self.mismatch(f"{verb}, the policy sends", state, run_slot)

    def _sends(self, state: Facts, run_slot: int, on_fallback: bool) -> bool:
        if on_fallback:
            return self._fallback.sends(state.slot, state.age, state.tokens)
        policy, env, run_slot = self._policy, self._env, self._env.clipped(run_slot)
        position = policy.layout.position(state.slot, env.channel[run_slot], env.query[run_slot])
        return policy.rules.sends(position, state.age, state.tokens)

    def _is_unplanned(self, report: Facts) -> bool:
        return bool(report.time_lost) or not 0 <= report.slot < (self._horizon or math.inf)


def steady_arrivals(env: Environment, from_slot: int, to_slot: int) -> int:
    tokens, slots = env.model.energy.rate.as_integer_ratio()
    return to_slot * tokens // slots - from_slot * tokens // slots


class Holds:
    """For how long the node may keep its radio off, whatever the tables say."""

    def __init__(self, context: Context, slot_ms: int) -> None:
        self.failures, self._rests_radio = Budget(0, 0), context.format >= 3
        self._spans_ms = 0.0, 0.0  # After the last two attempts, since a save may be lost.
        self._rest_ms = 0.0
        self.until_ms = -math.inf
        self.follow(context, slot_ms)

    def follow(self, context: Context, slot_ms: int) -> None:
        self._slot_ms = slot_ms
        if rules := context.bundle.manifest.safeguards:
            self.failures.promise(rules.failure_s, rules.strain_limit_s)

    def may_hold(self, at_ms: float) -> bool:
        return at_ms <= self.until_ms or self.failures.may_be_spent(at_ms)

    def attempted(self, attempt: Attempt, now_ms: float) -> None:
        if attempt.report.sends and (attempt.is_disturbed or not attempt.acknowledged):
            self.failures.spend(now_ms, is_sure=attempt.used_radio and not attempt.acknowledged)
        span_ms = attempt.pause_ms
        if attempt.is_disturbed:
            span_ms = _NOISY_PAUSE_FACTOR * span_ms + _NOISY_PAUSE_MS
        if attempt.was_cut_short and self._rests_radio:
            self._rest_ms = min(max(2 * self._rest_ms, _FIRST_REST_MS), _LONGEST_REST_MS)
            span_ms = max(span_ms, self._rest_ms)
        if attempt.report.sends and not attempt.was_cut_short:
            self._rest_ms = 0
        if span_ms or attempt.report.sends:
            self._spans_ms = self._spans_ms[1], span_ms
            self.hold(span_ms, now_ms)

    def boots(self, boot: Boot, now_ms: float) -> None:
        # A node that goes on from its last save begins its hold anew.
        if not boot.is_wake_up:
            rest_ms = 2 * max(self._rest_ms, _FIRST_REST_MS) * (boot.forgets and self._rests_radio)
            self.hold(max(*self._spans_ms, rest_ms), now_ms)

    def hold(self, span_ms: float, now_ms: float) -> None:
        if span_ms:
            # The margin is for the slot of the attempt, and a boot's 20 s.
            until_ms = now_ms + span_ms / _SLOWEST_CLOCK + 2 * self._slot_ms + 20_000
            self.until_ms = max(self.until_ms, until_ms)


class DoubtJudge:
    """A node doubts its plan only after misses, and for certain after a long row of them."""

    def __init__(self, context: Context, complain: Complain) -> None:
        rules, self._complain = context.bundle.manifest.safeguards, complain
        doubt = Doubt(miss=0, hit=0, limit=0)
        if rules:
            doubt = rules.doubt_hearing if context.hears_time else rules.doubt_deaf
        self._most_misses = math.ceil(doubt.limit / doubt.miss) if doubt.limit else math.inf
        self._most_hits = math.ceil(doubt.limit / doubt.hit) if doubt.limit else 0
        # The firmware of format 2 also doubts its plan while it suspects its clock.
        self._fewest_misses = min(2 if context.format == 2 else math.inf, self._most_misses)
        self._misses = self._misses_in_a_row = self._hits_in_a_row = 0

    def attempted(self, attempt: Attempt, moves_clock: bool) -> None:
        is_hit = attempt.acknowledged or attempt.heard_time or attempt.saw_network
        if attempt.is_planned:
            is_sure_hit = (attempt.acknowledged or attempt.heard_time) and not attempt.is_disturbed
            self._misses += not is_sure_hit
            self._hits_in_a_row = (self._hits_in_a_row + 1) * is_sure_hit
            self._misses_in_a_row = (self._misses_in_a_row + 1) * (not is_hit)
        if moves_clock or attempt.is_disturbed:
            self.forgets()

    def forgets(self) -> None:
        self._misses_in_a_row = 0

    def rests(self, report: Facts) -> None:
        is_due = self._misses >= self._fewest_misses and self._hits_in_a_row <= self._most_hits + 1
        if report.doubts_plan and not is_due:
            self._complain("doubts a plan that works")
        elif not report.doubts_plan and self._misses_in_a_row >= self._most_misses:
            self._complain("trusts a plan whose passes do not come")
