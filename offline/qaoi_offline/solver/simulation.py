"""Seeded Monte Carlo runs of a policy, slot by slot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qaoi_offline.base.arrays import Flags, Ints
from qaoi_offline.base.compiled import compiled
from qaoi_offline.base.errors import InputError
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy, require_policy

MAX_SLOTS = 20_000_000
_NO_DECISION = -1


@dataclass(frozen=True, eq=False)
class Trace:
    """One run, by slot from 0. `age` is what a query reads, and `tokens` are as the slot begins."""

    age: Ints
    tokens: Ints
    sent: Flags
    delivered: Flags
    is_query: Flags


def simulate(policy: Policy, slots: int, seed: int | Sequence[int] = 0) -> Trace:
    """Run `policy` from its model's start state.

    A seed fixes the channel, the queries, the losses and the tokens, whatever the policy and the
    length of the run. A calendar of T slots runs for at most T + 1: slot T is only read.
    """
    require_policy(policy, "simulate")
    most = longest_run(policy.model)
    if not 1 <= slots <= most:
        raise InputError(f"slots={slots}: simulate from 1 to {most:,} slots")
    if np.min(seed) < 0:
        raise InputError(f"seed={seed}: give a whole number from 0")
    return simulate_from(policy, 0, slots, seed)


def longest_run(model: Model, most_slots: int = MAX_SLOTS) -> int:
    """The slot after a plan's last is still read."""
    return model.slots_covered(0, most_slots - 1) + 1


def simulate_from(policy: Policy, first_slot: int, slots: int, seed: int | Sequence[int]) -> Trace:
    """As `simulate`, for a node that starts later, with a full bucket and an age of 1."""
    model, rules = policy.model, policy.rules
    channel_draws, query_draws, loss_draws, token_draws = (
        np.random.default_rng(seed).random((slots, 4)).T
    )
    slot = first_slot + np.arange(slots)
    channel, query, loss, query_probability = model.conditions(slot, channel_draws, query_draws)
    positions = policy.layout.position(slot, channel, query)
    positions[~model.covers(slot)] = _NO_DECISION
    gets_through = loss_draws >= loss
    age, tokens, sent = _follow_rules(
        rules.offsets,
        rules.switches,
        rules.bucket,
        model.max_age or slots,
        positions,
        gets_through,
        gets_through | (not model.energy.loss_is_free),
        token_draws < model.energy.arrival_probability(slot),
    )
    is_query = query_draws < query_probability
    return Trace(as_read(age, model.latency), tokens, sent, sent & gets_through, is_query)


def as_read(ages: Ints, latency: int) -> Ints:
    """By slot of a run, the age that a query reads: that of `latency` slots before, plus those.

    Slots before the run count as its first.
    """
    return ages[np.maximum(np.arange(len(ages)) - latency, 0)] + latency


@compiled
def _follow_rules(
    offsets: Ints,
    switches: Ints,
    bucket: int,
    max_age: int,
    positions: Ints,
    gets_through: Flags,
    costs_token: Flags,
    token_arrives: Flags,
) -> tuple[Ints, Ints, Flags]:
    ages, token_counts = np.empty_like(positions), np.empty_like(positions)
    sent = np.zeros_like(gets_through)
    age, tokens = 1, bucket
    for slot, position in enumerate(positions):
        ages[slot], token_counts[slot] = age, tokens
        if tokens > 0 and position != _NO_DECISION:
            row = position * bucket + tokens - 1
            for point in range(offsets[row], offsets[row + 1]):
                sent[slot] ^= switches[point] <= age
        age = 1 if sent[slot] and gets_through[slot] else min(age + 1, max_age)
        tokens = min(
            tokens - int(sent[slot] and costs_token[slot]) + int(token_arrives[slot]), bucket
        )
    return ages, token_counts, sent
