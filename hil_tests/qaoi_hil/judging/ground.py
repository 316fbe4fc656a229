"""The ground station and the true bucket: what really happened, whatever the node believes."""

import math

from qaoi_field.message import Message, decode
from qaoi_hil.judging.attempt import LOST_AGE, Attempt, Complain, Facts
from qaoi_hil.world.draws import Environment
from qaoi_offline.base.errors import InputError


class Ground:
    def __init__(self, env: Environment, complain: Complain) -> None:
        self._env, self._energy, self._complain = env, env.model.energy, complain
        self.sent = [0] * (env.slots + 1)
        self.spent = [0] * (env.slots + 1)
        self.on_fallback = [False] * (env.slots + 1)
        self.delivered = [False] * (env.slots + 1)
        self.arrivals: list[tuple[float, bytes, Message]] = []
        self.tokens = [self._energy.bucket]
        """The true bucket as each slot begins, so far."""
        self.overspent = 0
        # A node that earns by its clock cannot help what a wrong clock is worth.
        self._early_tokens = 0.0
        self._was_lost, self._first_age = False, 1

    def go_on_from(self, earlier: "Ground", slot: int) -> None:
        """The age and the bucket stay as another plan left them, but for a token partly earned."""
        earlier.meter_until(slot)
        self.tokens = [min(earlier.tokens[slot] + 1, self._energy.bucket)]
        self._first_age = math.ceil(earlier.ages()[slot] * earlier._env.slot_ms / self._env.slot_ms)
        self._early_tokens, self._was_lost = earlier._early_tokens, earlier._was_lost

    def reported(self, report: Facts, now_ms: float, gained_ms: float, is_timed: bool) -> None:
        """`gained_ms` is what the node's clock has gained on the truth since its last report."""
        env, finds_time = self._env, self._was_lost and not report.time_lost
        self._was_lost = report.time_lost
        if gained_ms > 1 and not finds_time:
            self.allow_early(gained_ms / env.slot_ms * float(self._energy.rate))
        slot = env.clipped(env.slot_at(now_ms))
        if self._early_tokens >= 1 and is_timed and report.slot - env.first_slot == slot:
            # The clock is right again. What the node has not paid back is let go, once.
            self.meter_until(slot)
            whole, self._early_tokens = divmod(self._early_tokens, 1)
            gained = min(max(report.tokens - self.tokens[slot] + self.spent[slot] - 1, 0), whole)
            self.tokens[slot] += int(gained)

    def allow_early(self, tokens: float) -> None:
        if self._energy.steady:
            self._early_tokens += min(tokens, self._energy.bucket) + 1e-9

    def uses_radio(self, attempt: Attempt) -> None:
        slot = self._env.clipped(attempt.slot)
        self.meter_until(slot)
        self.sent[slot] += 1
        self.on_fallback[slot] = attempt.report.on_fallback
        # A clock that is ever so slightly off can bring one token a slot early.
        early = self._early_tokens and 1 + math.ceil(self._early_tokens)
        if self.spent[slot] >= self.tokens[slot] + early:
            self.overspent += 1
            self._complain(f"overspent (tokens={self.tokens[slot]})")
        self.spent[slot] += not self._energy.loss_is_free

    def attempted(self, attempt: Attempt) -> None:
        if self._energy.loss_is_free:
            self.spent[self._env.clipped(attempt.slot)] += attempt.acknowledged

    def meter_until(self, slot: int) -> None:
        for past in range(len(self.tokens) - 1, slot):
            tokens = self.tokens[-1] - self.spent[past] + self._env.token_arrives[past]
            self.tokens.append(min(tokens, self._energy.bucket))

    def receive(self, payload: bytes, attempt: Attempt, at_ms: float) -> Message | None:
        try:
            message = decode(payload)
        except InputError as error:
            attempt.complaints.append(f"sent something else than a message: {error}")
            return None
        self.arrivals.append((at_ms, payload, message))
        report = attempt.report
        flags = {
            "fallback": report.on_fallback,
            "time_lost": report.time_lost,
            "sensor_failed": attempt.reading is None,
            "state_lost": report.age >= LOST_AGE,
            "plan_doubted": report.doubts_plan,
        }
        for is_wrong, what in (
            (message.reading != (attempt.reading or b""), "reading"),
            (
                not 0 <= report.clock_ms - message.sampled_at.timestamp() * 1000 < 1000,
                "sample time",
            ),
            (message.sequence != (report.attempts + 1) % 2**16, "sequence number"),
            (set(message.flags) != {name for name in flags if flags[name]}, "flags"),
        ):
            if is_wrong:
                attempt.complaints.append(f"sent a message with the wrong {what}")
        if message.reading == attempt.reading:
            self.delivered[self._env.clipped(self._env.slot_at(at_ms))] = True
        return message

    def ages(self) -> list[int]:
        ages = [self._first_age]
        for delivered in self.delivered[:-1]:
            ages.append(1 if delivered else ages[-1] + 1)
        return ages
