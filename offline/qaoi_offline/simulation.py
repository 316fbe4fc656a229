"""Seeded Monte Carlo runs of a policy, slot by slot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.compiled import compiled
from qaoi_offline.errors import InputError
from qaoi_offline.model import CalendarModel, Chain, Floats, Ints
from qaoi_offline.policy import Policy

Flags = NDArray[np.bool_]

MAX_SLOTS = 20_000_000
_NO_DECISION = -1


@dataclass(frozen=True, eq=False)
class Trace:
    """One run, by slot from 0. `age` and `tokens` are as the slot begins."""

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
    model, rules = policy.model, policy.rules
    most = len(model.query_probability) if isinstance(model, CalendarModel) else MAX_SLOTS
    if not 1 <= slots <= most:
        raise InputError(f"slots={slots}: simulate from 1 to {most:,} slots")
    if np.min(seed) < 0:
        raise InputError(f"seed={seed}: give a whole number from 0")
    channel_draws, query_draws, loss_draws, token_draws = (
        np.random.default_rng(seed).random((slots, 4)).T
    )

    slot = np.arange(slots)
    if isinstance(model, CalendarModel):
        positions = np.where(slot < len(model.loss), slot, _NO_DECISION)
        loss = model.loss[positions]
        is_query = query_draws < model.query_probability[:slots]
    else:
        channel, query = (
            state_path(model.channel, channel_draws),
            state_path(model.queries, query_draws),
        )
        positions = policy.layout.position(slot, channel, query)
        loss, is_query = model.loss[channel], model.is_query[query]

    gets_through = loss_draws >= loss
    token_arrives = token_draws < model.energy.arrival_probability(slot)
    age, tokens, sent = _follow_rules(
        rules.offsets,
        rules.switches,
        rules.bucket,
        model.max_age or slots,
        positions,
        gets_through,
        token_arrives,
    )
    return Trace(age, tokens, sent, sent & gets_through, is_query)


def state_path(chain: Chain, draws: Floats) -> Ints:
    """The chain's state in each slot from its start, given a draw from [0, 1) for each."""
    return _walk(chain.offsets, chain.successors, chain.probabilities, chain.start, draws)


@compiled
def _walk(
    offsets: Ints, successors: Ints, probabilities: Floats, state: int, draws: Floats
) -> Ints:
    states = np.empty(len(draws), dtype=np.int64)
    for slot, draw in enumerate(draws):
        states[slot] = state
        edge, last = offsets[state], offsets[state + 1] - 1
        while edge < last and draw >= probabilities[edge]:
            draw -= probabilities[edge]
            edge += 1
        state = successors[edge]
    return states


@compiled
def _follow_rules(
    offsets: Ints,
    switches: Ints,
    bucket: int,
    max_age: int,
    positions: Ints,
    gets_through: Flags,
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
        tokens = min(tokens - int(sent[slot]) + int(token_arrives[slot]), bucket)
    return ages, token_counts, sent
