"""Smaller models in which a policy has the same metrics."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from qaoi_offline.base.errors import NotConverged, Unbounded
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.metrics import Visits
from qaoi_offline.solver.stationary.environment import Environment, RulesInModel, is_ergodic
from qaoi_offline.solver.stationary.evaluation import EXACT, long_run
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.routes import LARGE_BUCKET
from qaoi_offline.solver.stationary.thresholds import as_rules, first_sends

_FIRST_BUCKET = 8
"""Rules of thumb on steady tokens keep within a few of empty or of full."""


def visits(policy: RulesInModel, accuracy: float = EXACT) -> Visits:
    if _never_lacks_a_token(policy):
        plenty = replace(policy.model.energy, rate=Fraction(1), bucket=1)
        rules = as_rules(first_sends(policy.rules)[:, :1])
        policy = replace(policy, model=replace(policy.model, energy=plenty), rules=rules)
    model = _with_fewest_query_states(policy, policy.model)
    if model.energy.bucket > LARGE_BUCKET and _forgets_its_start(model):
        found = _with_fewer_tokens(policy, model, accuracy)
        if found is not None:
            return found
    return _visits(policy, model, accuracy)


def _visits(policy: RulesInModel, model: StationaryModel, accuracy: float) -> Visits:
    environment = Environment.of(policy.scenario, model, policy.layout.period)
    labels = np.zeros(environment.size, np.int64)
    slots, read, sends = long_run(policy, environment, labels, accuracy)
    return Visits(slots[0], read[0], *sends)


def _never_lacks_a_token(policy: RulesInModel) -> bool:
    """Whether steady refill pays for every send that a rule, blind to the tokens, may make."""
    energy, rules, period = policy.model.energy, policy.rules, policy.layout.period
    if energy.period == 1 or np.diff(rules.offsets).max() > 1 or np.diff(first_sends(rules)).any():
        return False
    slots = np.flatnonzero(rules.can_send.reshape(period, -1).any(axis=1))
    if len(slots) > energy.rate * period:
        return False
    # By send, how far the sends before it are ahead of the refill, in parts of a token.
    tokens, parts = energy.rate.as_integer_ratio()
    ahead = np.arange(2 * len(slots)) * parts - np.append(slots, slots + period) * tokens
    return bool((ahead - np.minimum.accumulate(ahead) <= (energy.bucket - 1) * parts).all())


def _forgets_its_start(model: StationaryModel) -> bool:
    """Whether a delivery can take any time, so that the age has no period of its own."""
    return model.loss.min() > 0 or (not model.energy.steady and 0 < model.energy.rate < 1)


def _with_fewest_query_states(policy: RulesInModel, model: StationaryModel) -> StationaryModel:
    """A policy that ignores queries is tied to them by the clock alone."""
    queries, channel = model.queries, model.channel
    if policy.layout.query_states > 1:
        return model
    if not queries.is_clocked:
        return model.without_queries() if is_ergodic(queries) and model.is_query.any() else model
    if _forgets_its_start(model) and channel.is_clocked and model.is_query.sum() == 1:
        clock = math.lcm(policy.layout.period, channel.size, model.energy.period)
        period = math.gcd(queries.size, clock)
        is_query = np.arange(period) == model.is_query.argmax() % period
        return replace(
            model, queries=Chain.cycle(period, queries.start % period), is_query=is_query
        )
    return model


def _with_fewer_tokens(
    policy: RulesInModel, model: StationaryModel, accuracy: float
) -> Visits | None:
    """Most rules keep a large bucket near empty or near full, and then its size does not count.

    That is sure only where more tokens never send less.
    """
    thresholds, energy = first_sends(policy.rules), model.energy
    if np.diff(policy.rules.offsets).max() > 1:
        return None
    changes = np.diff(thresholds)
    alike_from = np.flatnonzero(changes.any(axis=0)).max(initial=-1) + 2
    keener_from = np.flatnonzero((changes > 0).any(axis=0)).max(initial=-1) + 2
    last, bucket = None, max(_FIRST_BUCKET, 2 * int(keener_from))
    is_alike = 4 * alike_from <= energy.bucket
    if is_alike:
        bucket = max(bucket, 2 * int(alike_from))
    while bucket <= (energy.bucket // 2 if is_alike else min(LARGE_BUCKET, energy.bucket // 2)):
        small = replace(policy, rules=as_rules(thresholds[:, :bucket]))
        try:
            found = _visits(small, model.with_bucket(bucket), accuracy)
        except (Unbounded, NotConverged):  # It may need more tokens than these to send at all.
            return None
        spent = found.delivery_rate if energy.loss_is_free else found.tx_rate
        never_overflows = spent >= energy.rate * (1 - 100 * accuracy)
        if never_overflows or (is_alike and last and _agree(last, found, 100 * accuracy)):
            return found
        last, bucket = found, 2 * bucket
    return None


def _agree(one: Visits, other: Visits, accuracy: float) -> bool:
    ages = min(len(one.slots), len(other.slots))
    return bool(np.abs(one.slots[:ages] - other.slots[:ages]).sum() <= accuracy)
