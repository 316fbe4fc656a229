"""The ground station and the true bucket: what really happened, whatever the node believes."""

import math

from qaoi_field.message import Message, decode
from qaoi_hil.judging.attempt import Attempt, Complain, Facts
from qaoi_hil.judging.clock import SETTLED_MS
from qaoi_hil.judging.decisions import OLDEST_AGE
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
        self._last: tuple[Facts, float] | None = None

    def reported(self, report: Facts, now_ms: float) -> None:
        if not self._energy.steady:
            return
        if self._last and (report.time_lost or not self._last[0].time_lost):
            gained_ms = report.clock_ms - self._last[0].clock_ms - (now_ms - self._last[1])
            self.allow_early(max(gained_ms, 0) / self._env.slot_ms * float(self._energy.rate))
        self._last = report, now_ms
        if self._early_tokens >= 1 and abs(report.clock_ms - now_ms) <= SETTLED_MS:
            # The clock is right again. What the node has not paid back is let go, once.
            slot = self._env.clipped(self._env.slot_at(now_ms))
            self.meter_until(slot)
            whole, self._early_tokens = divmod(self._early_tokens, 1)
            excess = report.tokens - self.tokens[slot] + self.spent[slot] - 1
            self.tokens[slot] += int(min(max(excess, 0), whole))

    def allow_early(self, tokens: float) -> None:
        self._early_tokens += min(tokens, self._energy.bucket)

    def uses_radio(self, attempt: Attempt, clock_is_exact: bool) -> None:
        slot = self._env.clipped(attempt.slot)
        self.meter_until(slot)
        self.sent[slot] += 1
        self.on_fallback[slot] = attempt.report.on_fallback
        # A clock that is ever so slightly off can bring one token a slot early.
        is_strict = clock_is_exact or not self._energy.steady
        early = 0 if is_strict else 1 + math.ceil(self._early_tokens)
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
            "state_lost": report.age >= OLDEST_AGE // 2,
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
        ages = [1]
        for delivered in self.delivered[:-1]:
            ages.append(1 if delivered else ages[-1] + 1)
        return ages
