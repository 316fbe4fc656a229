"""Stretches of a node's life, as calls to the C library and the answers that the solver gives.

The age and the tokens are counted here by the model's rules. Losses are spaced so that no
safeguard has a reason to leave the policy, and so no decision is excused.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qaoi_codegen.bundle import Bundle
from qaoi_hil.c_target.player import Verb
from qaoi_offline.base.arrays import Ints

_LOST, _DELIVERED = 0, 1
_YEAR_S = 365 * 86_400
_LOSS = 0.25
_SENDS_PER_ALARM = 10
_WAKE_QUESTIONS_PER_SLOT = 0.005
# The library may stop looking for a wake-up after about this many slots.
_SURE_LOOKAHEAD_SLOTS = 2_400


@dataclass(frozen=True)
class Stretch:
    name: str
    first_slot: int
    slots: int
    harvests: bool = False
    is_time_lost: bool = False


@dataclass
class Life:
    stretch: Stretch
    start_s: int
    slot_s: int
    script: list[tuple[int, int, int, int]] = field(default_factory=list)
    due: dict[int, tuple[bool, int, int]] = field(default_factory=dict)
    """By the number of each call of is_due: the right answer, the age and the tokens."""
    attempts: dict[int, bool] = field(default_factory=dict)
    """By slot, whether the attempt there was due, and so no alarm."""

    def call(self, verb: int, now_s: int, argument: int = 0) -> None:
        self.script.append((verb, now_s, argument, 0))

    def mismatches(self, results: Ints) -> Iterator[str]:
        attempt_slots = np.array(list(self.attempts))
        for number, result in enumerate(results.tolist()):
            verb, now_s, _, _ = self.script[number]
            slot, problem = (now_s - self.start_s) // self.slot_s, None
            if number in self.due and result != self.due[number][0]:
                _, age, tokens = self.due[number]
                problem = (
                    "the C sent, the policy waited" if result else "the C waited, the policy sent"
                )
                problem += f" (age {age}, tokens {tokens})"
            elif verb == Verb.NEXT_WAKE:
                later = attempt_slots[np.searchsorted(attempt_slots, slot, "right") :]
                problem = self._fault_of_wake(slot, result, int(later[0]) if len(later) else None)
            if problem:
                yield f"{self.stretch.name}, slot {slot}: {problem}"

    def _fault_of_wake(self, slot: int, wake_s: int, next_attempt: int | None) -> str | None:
        wake, into_s = divmod(wake_s - self.start_s, self.slot_s)
        if into_s or wake <= slot:
            return f"the next wake-up, {wake_s}, is not the start of a later slot"
        if next_attempt is None or not self.attempts[next_attempt]:
            return None  # What would have been due without the alarm or the end is not known.
        if wake > next_attempt:
            return f"the C sleeps until slot {wake}, past a send in slot {next_attempt}"
        if wake < min(next_attempt, slot + _SURE_LOOKAHEAD_SLOTS) and not self.stretch.harvests:
            return f"the C wakes in slot {wake}, but nothing is due before slot {next_attempt}"
        return None


def stretches(bundle: Bundle, slots: int) -> list[Stretch]:
    """An eighth of `slots` for each hard case, and the rest from the plan's start."""
    model, part = bundle.policy.model, slots // 8
    harvests = not model.energy.steady
    hard = [
        Stretch("with the other kind of refill", 0, part, not harvests),
        Stretch("with the time lost", 0, part, is_time_lost=True),
    ]
    if model.horizon:
        hard.append(
            Stretch("past the plan's end", max(model.horizon - part // 2, 0), part, harvests)
        )
    else:
        hard.append(Stretch("a year on", _YEAR_S // bundle.manifest.slot_s, part, harvests))
    # The fallback follows the wall clock. Of two changes in a row, one leaves it shifted.
    changes = [slot for slot, _ in bundle.fallback.rhythm.shifts[1:]]
    for slot in changes[len(changes) // 2 :][:2]:
        first = max(slot - part // 2, 0)
        hard.append(Stretch("across a change of the wall clock", first, part, is_time_lost=True))
    found = [Stretch("from the plan's start", 0, slots - part * len(hard), harvests), *hard]
    return [stretch for stretch in found if stretch.slots]


def live(bundle: Bundle, stretch: Stretch, rng: np.random.Generator) -> Life:
    policy, energy = bundle.policy, bundle.policy.model.energy
    life = Life(stretch, int(policy.model.timeline.start.timestamp()), bundle.manifest.slot_s)
    slots = stretch.first_slot + np.arange(stretch.slots)
    if stretch.harvests:
        arrives = rng.random(len(slots)) < energy.arrival_probability(slots)
    else:
        arrives = np.diff([slot * energy.rate // 1 for slot in [*slots.tolist(), slots[-1] + 1]])
    is_planned = policy.model.covers(slots) & (not stretch.is_time_lost)
    failure_s = bundle.manifest.safeguards.failure_s if bundle.manifest.safeguards else 0
    alarm_chance = float(energy.rate) / _SENDS_PER_ALARM

    now_s = life.start_s + stretch.first_slot * life.slot_s
    life.call(Verb.START, now_s)
    if stretch.is_time_lost:
        life.call(Verb.LOSE_TIME, now_s)
    if stretch.harvests:
        life.call(Verb.HARVEST, now_s)
    age, tokens, arrived, was_lost, next_loss_s = 1, energy.bucket, 0, False, 0
    for index, slot in enumerate(slots.tolist()):
        into_slot, alarm_draw, loss_draw, wake_draw = rng.random(4).tolist()
        now_s = life.start_s + slot * life.slot_s + int(into_slot * life.slot_s)
        if stretch.harvests and arrived:
            life.call(Verb.HARVEST, now_s, arrived)
        if is_planned[index]:
            is_due = policy.rules.sends(policy.layout.position(slot, 0, 0), age, tokens)
        else:
            is_due = bundle.fallback.sends(slot, age, tokens)
        life.due[len(life.script)] = is_due, age, tokens
        life.call(Verb.IS_DUE, now_s)
        if is_due or alarm_draw < alarm_chance:
            life.attempts[slot] = is_due
            was_lost = loss_draw < _LOSS and not was_lost and now_s >= next_loss_s
            next_loss_s = now_s + failure_s if was_lost else next_loss_s
            life.call(Verb.SPEND, now_s)
            life.call(Verb.SETTLE, now_s, _LOST if was_lost else _DELIVERED)
            tokens -= not (was_lost and energy.loss_is_free)
            age *= was_lost
            life.due[len(life.script)] = False, age, tokens
            life.call(Verb.IS_DUE, now_s)
        if slot in life.attempts or not index or wake_draw < _WAKE_QUESTIONS_PER_SLOT:
            life.call(Verb.NEXT_WAKE, now_s)
        arrived = int(arrives[index])
        age, tokens = age + 1, min(tokens + arrived, energy.bucket)
    return life
