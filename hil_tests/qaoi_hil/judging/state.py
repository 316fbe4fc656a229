"""Holds the state that the node reports against the truth: its age, tokens and counters.

Each has a range, which a fault widens by what it hides from the node, and a report narrows again.
"""

import math
from collections import Counter

from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import LOST_AGE, Attempt, Boot, Complain, Facts
from qaoi_hil.judging.decisions import steady_arrivals
from qaoi_hil.world.draws import Environment

_OF_MESSAGES = ("attempts", "deliveries", "sensor_errors", "radio_errors")
_OF_RESETS = {"PWRON": "power_resets", "WDT": "watchdog_resets", "HARD": "other_resets"}


class AgeJudge:
    """The slot less the age is the slot of the last delivery, whatever the clock has done since."""

    def __init__(self, env: Environment, complain: Complain) -> None:
        self._env, self._complain = env, complain
        self._possible = {env.first_slot - 1}
        self._past: set[int] = set()
        self._delivered_in: int | None = None
        self._may_be_lost = self._may_be_anything = False

    def follow(self, env: Environment) -> None:
        def moved(slots: set[int]) -> set[int]:
            return {each for slot in slots for each in env.slots_like(slot, self._env)}

        self._possible, self._past = moved(self._possible), moved(self._past)
        if self._delivered_in is not None:
            slots = moved({self._delivered_in})
            self._possible, self._delivered_in = self._possible | slots, min(slots)
        self._env = env

    def attempted(self, attempt: Attempt) -> None:
        # A message without a reading may be followed by another, to try the sensor again.
        if attempt.acknowledged:
            self._delivered_in = attempt.report.slot
            if attempt.reading is not None and not attempt.is_disturbed:
                self._possible, self._may_be_lost = set(), False

    def boots(self, boot: Boot) -> None:
        if boot.forgets:
            self._possible |= self._past
            self._may_be_lost = self._may_be_anything = True

    def reported(self, report: Facts, clock_may_have_leapt: bool) -> None:
        last, delivered_in = report.slot - report.age, self._delivered_in
        is_true = last in self._possible or (self._may_be_lost and report.age >= LOST_AGE)
        if delivered_in is not None:
            # The delivery may have set the clock, or ended in the next slot.
            is_true |= min(delivered_in, report.slot) <= last <= max(delivered_in, report.slot)
        if clock_may_have_leapt or self._may_be_anything:
            # A clock that goes back past the delivery leaves an age of 0.
            is_true |= last < max(self._possible, default=last)
            is_true |= delivered_in is not None and last < delivered_in
        if not is_true:
            age = report.slot - max(self._possible, default=delivered_in or 0)
            self._complain(f"counts age={report.age}, not {age}")
        self._possible, self._delivered_in = {last}, None
        self._may_be_lost, self._may_be_anything = report.age >= LOST_AGE, False
        self._past.add(last)


class TokenJudge:
    def __init__(self, context: Context, env: Environment, complain: Complain) -> None:
        self._env, self._energy, self._complain = env, env.model.energy, complain
        self._earns_unseen_time = context.format >= 3
        self._least = self._most = self._energy.bucket
        self._slot, self._harvested, self._hidden = env.first_slot - 1, 0, 0

    def follow(self, env: Environment, unread_harvest: int) -> None:
        """The two plans' tokens arrive in other slots, so the change may bring or cost one."""
        self._slot, self._harvested = env.slots_like(self._slot, self._env)[0], -unread_harvest
        self._env, self._energy = env, env.model.energy
        self.widen(1, 1)

    def unread_harvest(self, slot: int) -> int:
        return 0 if self._energy.steady else self._env.harvested[slot] - self._harvested

    def widen(self, fewer: float, more: float = 0) -> None:
        self._least -= math.ceil(min(fewer, 3 * self._energy.bucket + 1))
        self._most += math.ceil(min(more, self._energy.bucket))

    def time_leaps(self, span_ms: float) -> None:
        """By this much, or by 0 if the time is plainly lost."""
        if self._energy.steady:
            worth = span_ms / self._env.slot_ms * max(float(self._energy.rate), 1e-9) + 1
            self.widen(worth if self._earns_unseen_time else math.inf, worth)
            self._hidden += math.ceil(min(worth - 1, self._energy.bucket))

    def attempted(self, attempt: Attempt) -> None:
        if attempt.report.sends:
            is_free = self._energy.loss_is_free
            self._least -= not is_free or attempt.acknowledged or attempt.is_disturbed
            is_spent = attempt.used_radio
            if is_free:
                is_spent = attempt.acknowledged and not attempt.is_disturbed
            # The node cannot tell whether the time that a leap hid came before this or after.
            if is_spent and self._hidden:
                self._hidden -= 1
            else:
                self._most -= is_spent

    def reported(self, report: Facts, now_ms: float, is_timed: bool, reads_energy: bool) -> None:
        """`is_timed` says that the node's slot can be trusted."""
        env, bucket = self._env, self._energy.bucket
        slot = report.slot if is_timed else env.first_slot + env.slot_at(now_ms)
        harvested = env.harvested[env.clipped(env.slot_at(now_ms))]
        fewest, most = (harvested - self._harvested) * reads_energy, harvested - self._harvested
        if self._energy.steady:
            most = steady_arrivals(env, self._slot, slot)
            fewest, most = most - (slot < self._slot), max(most, 0)
        if not (self._energy.steady or reads_energy):
            return
        self._least, self._most = min(self._least + fewest, bucket), min(self._most + most, bucket)
        self._slot, self._harvested = slot, harvested
        if is_timed or not self._energy.steady:
            if not self._least <= report.tokens <= self._most:
                nearest = min(max(report.tokens, self._least), self._most)
                self._complain(f"counts tokens={report.tokens}, not {nearest}")
            self._least = self._most = report.tokens
            self._hidden = 0


class CounterJudge:
    """Between two reports, each count must rise by what is sure and may by what is possible."""

    def __init__(self, context: Context, complain: Complain) -> None:
        self._is_format_1, self._complain = context.format == 1, complain
        self._names = _OF_MESSAGES + (() if self._is_format_1 else tuple(_OF_RESETS.values()))
        self._counts = dict.fromkeys(self._names, 0)
        self._sure: Counter[str] = Counter()
        self._possible: Counter[str] = Counter()
        self._may_fall_by: float = 0
        self._is_running = self._is_all_damaged = False

    def happens(self, name: str, is_sure: bool = True) -> None:
        self._possible[name] += 1
        self._sure[name] += is_sure

    def attempted(self, attempt: Attempt) -> None:
        if attempt.report.sends:
            self.happens("attempts", attempt.used_radio)
        if attempt.acknowledged:
            self.happens("deliveries", not attempt.is_disturbed)
        if attempt.is_disturbed:
            self.happens("radio_errors", attempt.radio_failed and not self._is_format_1)

    def boots(self, boot: Boot) -> None:
        self._is_all_damaged |= boot.damaged_files == 2
        if boot.forgets:  # The file that is left may be a save behind.
            self._may_fall_by = math.inf if boot.is_stale or self._is_all_damaged else 2
        if not boot.is_wake_up:
            self._sure.clear()  # It may not have been saved.
            # The node blames a reset on the step that it was taking.
            self._possible.update(("sensor_errors", "radio_errors"))
        if boot.cause in _OF_RESETS:
            self.happens(_OF_RESETS[boot.cause], self._is_running and not boot.is_planned)
        self._is_running = False

    def rests(self, report: Facts) -> None:
        if self._is_all_damaged and (report.attempts or report.age < LOST_AGE):
            self._complain("believes a saved state that is damaged")
        for name in self._names:
            count, before = getattr(report, name), self._counts[name]
            least = before - self._may_fall_by if self._may_fall_by else before + self._sure[name]
            if not least <= count <= before + self._possible[name]:
                self._complain(f"counts {count} {name.replace('_', ' ')}, not {max(least, 0)}")
            self._counts[name] = count
        self._sure.clear()
        self._possible.clear()
        self._may_fall_by, self._is_running, self._is_all_damaged = 0, True, False
