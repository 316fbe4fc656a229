"""Where a node's failed attempts lay between two deliveries, given its table and their number.

The age is known, since it counts from the first delivery. The tokens are not, so they are
filtered forwards as the hidden state of a Markov chain, and histories are then drawn backwards.
A node may stray from its table, as after a reset. The chain allows for that with small chances,
so a history strays only where no other fits.
"""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.rules import Rules

OFF_PLAN = -1
"""In place of the slot of an attempt that the table does not call for."""

_STRAY_ATTEMPT = 1e-5  # In each slot.
_SKIPPED_ATTEMPT = 1e-3
_STRAY_TOKEN = 1e-5
_MISSED_TOKEN = 1e-2


class Gap(NamedTuple):
    """By slot, from the one after a delivery to that of the next."""

    sends: Flags
    """By attempts made, slot and tokens, whether the table sends."""
    arrival: Floats
    """The chance that a token arrives."""
    failures: int
    is_cut_short: bool
    """Whether more failures follow these, so that the rest of the gap is not replayed."""
    loss_is_free: bool


class Replay(NamedTuple):
    histories: Ints
    """By history, the slot in the gap of each failure, and then of the delivery."""
    strays: Flags
    """By history, whether it leaves the table."""
    tokens: Floats
    """The chance of each number after the gap."""


def table_sends(rules: Rules, positions: Ints, ages: Ints) -> Flags:
    return _sends(rules.offsets, rules.switches, rules.bucket, positions, ages)


def replay(gap: Gap, tokens: Floats, draws: Floats) -> Replay:
    """`tokens` are chances before the gap. `draws` are from [0, 1), by history and slot."""
    arrival = gap.arrival.clip(_STRAY_TOKEN, 1 - _MISSED_TOKEN)
    gap = gap._replace(arrival=arrival)
    filtered = _filter(gap, tokens)
    after = filtered[-1, -1]
    if gap.is_cut_short:
        after = np.ones(len(tokens))
    return Replay(*_draw(gap, filtered, draws), after / after.sum())


@compiled
def _sends(offsets: Ints, switches: Ints, bucket: int, positions: Ints, ages: Ints) -> Flags:
    sends = np.zeros((len(positions), bucket + 1), np.bool_)
    for slot, position in enumerate(positions):
        for tokens in range(1, bucket + 1):
            row = position * bucket + tokens - 1
            for point in range(offsets[row], offsets[row + 1]):
                sends[slot, tokens] ^= switches[point] <= ages[slot]
    return sends


@piece
def _chance(gap: Gap, slot: int, made: int, tokens: int, attempts: int, later: int) -> float:
    """Of making 0 or 1 `attempts` in a slot, after `made` in the gap, and having `later` tokens."""
    is_last = slot == len(gap.arrival) - 1
    if gap.is_cut_short and made == gap.failures:
        return 1.0 if attempts == is_last and later == tokens else 0.0
    if (is_last and not attempts) or (attempts and is_last != (made == gap.failures)):
        return 0.0
    attempt = 1 - _SKIPPED_ATTEMPT if gap.sends[made, slot, tokens] else _STRAY_ATTEMPT
    left = max(tokens - 1, 0) if attempts and (is_last or not gap.loss_is_free) else tokens
    arrival = gap.arrival[slot] if left < gap.sends.shape[2] - 1 else 0.0
    refill = arrival if later == left + 1 else 1 - arrival if later == left else 0.0
    return float((attempt if attempts else 1 - attempt) * refill)


@compiled
def _filter(gap: Gap, first_tokens: Floats) -> Floats:
    """Chances by slot, attempts made and tokens, given the attempts before that slot."""
    _, slots, levels = gap.sends.shape
    filtered = np.zeros((slots + 1, gap.failures + 2, levels))
    for tokens in range(levels):
        filtered[0, 0, tokens] = first_tokens[tokens] + _STRAY_TOKEN
    for slot in range(slots):
        for made in range(gap.failures + 1):
            for tokens in range(levels):
                for attempts in range(2):
                    for later in range(max(tokens - 1, 0), min(tokens + 2, levels)):
                        chance = _chance(gap, slot, made, tokens, attempts, later)
                        filtered[slot + 1, made + attempts, later] += (
                            filtered[slot, made, tokens] * chance
                        )
        total = 0.0
        for value in filtered[slot + 1].flat:
            total += value
        for made in range(gap.failures + 2):
            for tokens in range(levels):
                filtered[slot + 1, made, tokens] /= total
    return filtered


@compiled
def _draw(gap: Gap, filtered: Floats, draws: Floats) -> tuple[Ints, Flags]:
    _, slots, levels = gap.sends.shape
    histories = np.zeros((len(draws), gap.failures + 1), np.int64)
    strays, weights = np.zeros(len(draws), np.bool_), np.zeros(6)
    for history in range(len(draws)):
        made = gap.failures + 1
        later = _pick(filtered[slots, made], levels, draws[history, slots])
        for slot in range(slots - 1, -1, -1):
            for choice in range(6):
                attempts, tokens = choice // 3, later - 1 + choice % 3
                weights[choice] = 0.0
                if 0 <= made - attempts <= gap.failures and 0 <= tokens < levels:
                    chance = _chance(gap, slot, made - attempts, tokens, attempts, later)
                    weights[choice] = filtered[slot, made - attempts, tokens] * chance
            choice = _pick(weights, 6, draws[history, slot])
            made, later = made - choice // 3, later - 1 + choice % 3
            is_replayed = not gap.is_cut_short or made < gap.failures
            is_planned = is_replayed and gap.sends[made, slot, later]
            strays[history] |= is_replayed and is_planned != (choice >= 3)
            if choice >= 3:
                histories[history, made] = slot if is_planned else OFF_PLAN
    return histories, strays


@piece
def _pick(weights: Floats, count: int, draw: float) -> int:
    total = 0.0
    for index in range(count):
        total += weights[index]
    left, picked = draw * total, 0
    for index in range(count):
        if weights[index] > 0 and left >= 0:
            picked = index
        left -= weights[index]
    return picked
