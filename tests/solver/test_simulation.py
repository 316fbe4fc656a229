from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import assume, given, reject

import qaoi
from qaoi_offline.base.errors import Unbounded
from qaoi_offline.solver.stationary.environment import Environment
from random_scenarios import scenarios
from support import REFERENCE

RUNS = 40


def policy_of(name, **values):
    return qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml", values))


def assert_agrees(samples, exact, slack):
    """Runs are independent, so their spread gives the standard error."""
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    assert (np.abs(np.mean(samples, axis=0) - exact) <= 5 * error + slack).all()


def assert_runs_follow_the_distributions(policy, slots, first_counted, runs=RUNS):
    metrics = qaoi.evaluate(policy)
    traces = [qaoi.simulate(policy, slots, seed) for seed in range(runs)]
    ages = [trace.age[first_counted:] for trace in traces]
    read = [age[trace.is_query[first_counted:]] for age, trace in zip(ages, traces, strict=True)]
    for samples, exact in ((ages, metrics.aoi_distribution), (read, metrics.qaoi_distribution)):
        levels = [exact.percentile(percent) for percent in (10, 50, 90)]
        above = [(each[:, None] > levels).mean(axis=0) for each in samples]
        assert_agrees(above, exact.ccdf[levels], slack=2e-3)
        assert_agrees([each.mean() for each in samples], exact.mean, slack=2e-3 * exact.mean)
    send_rates = [trace.sent[first_counted:].mean() for trace in traces]
    assert_agrees(send_rates, metrics.tx_rate, slack=1e-3 * metrics.tx_rate + 1 / slots)


@pytest.mark.parametrize(
    "name", ["geo-qapa", "leo-pq", "leo-random-average", "gilbert-qapa", "not-a-threshold-qapa"]
)
def test_the_papers_scenarios_agree_with_the_exact_distributions(name):
    assert_runs_follow_the_distributions(policy_of(name), 42_000, first_counted=2000)


@pytest.mark.parametrize("name", ["contacts-random", "contacts-steady"])
def test_a_calendar_agrees_with_the_exact_distributions(name):
    policy = policy_of(name)
    assert_runs_follow_the_distributions(policy, len(policy.model.loss) + 1, 1, runs=400)


@given(scenarios)
def test_random_scenarios_agree_with_the_exact_distributions(scenario):
    try:
        policy = qaoi.solve(scenario)
    except Unbounded:
        reject()
    # A run that ends where no query comes has no age at query to compare.
    assume(Environment.of(scenario, policy.model).classes.max() == 0)
    assert_runs_follow_the_distributions(policy, 4000, first_counted=400)


def test_a_trace_obeys_the_model_slot_by_slot():
    policy = policy_of("leo-qapa", **{"energy.refill": "steady", "policy.max_age": 25})
    trace = qaoi.simulate(policy, 2000, seed=3)
    age, tokens = 1, 10
    for slot in range(2000):
        assert (trace.age[slot], trace.tokens[slot]) == (age, tokens)
        assert trace.is_query[slot] == (slot % 40 == 0)
        assert trace.sent[slot] == policy.sends(age, tokens, slot=slot)
        assert trace.delivered[slot] <= (trace.sent[slot] and slot % 10 < 2)
        age = 1 if trace.delivered[slot] else min(age + 1, 25)
        tokens = min(tokens - int(trace.sent[slot]) + (slot % 10 == 9), 10)
    assert trace.age.max() == 25


def test_a_seed_fixes_the_luck_whatever_the_policy_and_the_length():
    qapa, pq = policy_of("gilbert-qapa"), policy_of("gilbert-pq")
    long, short = qaoi.simulate(qapa, 5000, seed=1), qaoi.simulate(qapa, 900, seed=1)
    assert np.array_equal(np.array(astuple(long))[:, :900], astuple(short))
    assert not np.array_equal(long.age, qaoi.simulate(qapa, 5000, seed=2).age)

    other = qaoi.simulate(pq, 5000, seed=1)
    both_sent = long.sent & other.sent
    assert both_sent.sum() > 20
    assert np.array_equal(long.delivered[both_sent], other.delivered[both_sent])
    assert np.array_equal(long.is_query, other.is_query)


@pytest.mark.parametrize(
    ("name", "slots", "seed", "message"),
    [
        ("geo-pq", 0, 0, "slots=0"),
        ("geo-pq", 10**12, 0, "20,000,000"),
        ("geo-pq", 10, -1, "seed=-1"),
        ("contacts-steady", 10_082, 0, "10,081"),
    ],
)
def test_bad_arguments_are_named(name, slots, seed, message):
    with pytest.raises(qaoi.InputError, match=message):
        qaoi.simulate(policy_of(name), slots, seed)
