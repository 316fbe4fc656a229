"""Stationary solves against closed forms, and what is said when there is no answer."""

from dataclasses import replace

import numpy as np
import pytest

import qaoi
from qaoi_offline.solver.baselines import baseline
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.stationary import planner
from qaoi_offline.solver.stationary.routes import Route
from qaoi_offline.solver.stationary.solve import solve
from qaoi_offline.solver.stationary.textbook.flat import evaluate_flat

BERNOULLI = {"kind": "bernoulli", "probability": 0.1}
UNIFORM = {"kind": "uniform", "shortest": 2, "longest": 5}


def baseline_metrics(scenario, name):
    return qaoi.evaluate(baseline(scenario, build_model(scenario), name))


@pytest.mark.parametrize(("rate", "loss"), [(0.1, 0.2), (1, 0.5), (0.004, 0.9)])
def test_greedy_on_a_constant_channel_gives_a_geometric_age(stationary, rate, loss):
    metrics = baseline_metrics(stationary(energy__rate=rate, channel__loss=loss), "greedy")
    delivery = rate * (1 - loss)
    ages = np.arange(len(metrics.aoi_distribution.pmf))
    assert (metrics.qaoi, metrics.aoi) == pytest.approx((1 / delivery,) * 2, rel=1e-8)
    assert metrics.tx_rate == pytest.approx(rate)
    assert metrics.qaoi_distribution.ccdf[:30] == pytest.approx((1 - delivery) ** ages[:30])
    for percent in (50, 95, 99):
        expected = np.ceil(np.log(1 - percent / 100) / np.log(1 - delivery) - 1e-9)
        assert metrics.qaoi_distribution.percentile(percent) == expected


def test_the_age_reaches_a_low_cap_as_often_as_the_geometric_tail_says(stationary):
    metrics = baseline_metrics(stationary(policy__max_age=20), "greedy")
    assert metrics.cap_mass == pytest.approx(0.92**19)


def test_metrics_hold_where_a_delivery_takes_a_hundred_thousand_slots(stationary):
    energy = {"rate": 0.01, "bucket": 1}
    scenario = stationary(channel__loss=0.999, energy=energy, policy__max_age=3)
    for policy in (qaoi.solve(scenario), baseline(scenario, build_model(scenario), "greedy")):
        fast, flat = qaoi.evaluate(policy), evaluate_flat(policy)
        assert (fast.qaoi, fast.tx_rate) == pytest.approx((flat.qaoi, flat.tx_rate), rel=1e-8)


def test_a_fixed_interval_on_steady_tokens_gives_a_sawtooth(stationary):
    metrics = baseline_metrics(stationary(energy__refill="steady"), "fixed")
    assert metrics.aoi == pytest.approx(5.5 + 10 * 0.2 / 0.8)
    assert metrics.qaoi == pytest.approx(10 / 0.8)


def test_a_fixed_interval_waits_for_the_next_pass(stationary):
    passes = {"kind": "periodic", "loss": [1, 1, 0, 1, 1, 1]}
    scenario = stationary(channel=passes, energy__rate=0.125)
    policy = baseline(scenario, build_model(scenario), "fixed")
    assert [slot for slot in range(24) if policy.sends(1, 1, slot=slot)] == [2, 8, 20]


def test_the_simple_rule_sends_when_tokens_cover_the_slots_to_the_query(stationary):
    scenario = stationary()
    policy = baseline(scenario, build_model(scenario), "simple")
    for since_query in range(40):
        sending = [tokens for tokens in range(11) if policy.sends(1, tokens, query=since_query)]
        assert sending == list(range(40 - since_query, 11))


def test_the_simple_rule_counts_the_expected_slots_to_a_random_query(stationary):
    scenario = stationary(queries={"kind": "uniform", "shortest": 3, "longest": 7})
    policy = baseline(scenario, build_model(scenario), "simple")
    needed = [min(b for b in range(11) if policy.sends(1, b, query=state)) for state in range(7)]
    assert needed == [5, 4, 3, 3, 2, 2, 1]


@pytest.mark.parametrize("name", ["aoi", "greedy", "simple", "fixed"])
@pytest.mark.parametrize("queries", [UNIFORM, {"kind": "periodic", "period": 6, "offset": 1}])
@pytest.mark.parametrize("refill", ["random", "steady"])
def test_baselines_have_the_metrics_of_the_flat_chain(stationary, name, queries, refill):
    scenario = stationary(
        channel={"kind": "periodic", "loss": [0.1, 1, 1, 0.5]},
        queries=queries,
        energy={"rate": 0.2, "bucket": 3, "refill": refill},
        policy__max_age=40,
    )
    policy = baseline(scenario, build_model(scenario), name)
    fast, flat = qaoi.evaluate(policy), evaluate_flat(policy)
    assert (fast.qaoi, fast.aoi, fast.tx_rate) == pytest.approx((flat.qaoi, flat.aoi, flat.tx_rate))


def test_long_outages_raise_the_cap_until_it_does_not_matter(stationary):
    # With a token every slot and no loss in the good state, an outage alone ages the data.
    channel = {"kind": "markov", "transitions": [[0.99, 0.01], [0.002, 0.998]], "loss": [0, 1]}
    scenario = stationary(channel=channel, queries=BERNOULLI, energy={"rate": 1, "bucket": 1})
    metrics = qaoi.evaluate(qaoi.solve(scenario))
    assert metrics.qaoi == pytest.approx(1 + (0.01 / 0.012) / 0.002, rel=1e-8)
    assert metrics.cap_mass < 1e-9


def test_rare_deliveries_with_a_bucket_of_one_converge(stationary):
    scenario = stationary(channel__loss=0.9, queries__period=1, energy={"rate": 0.01, "bucket": 1})
    assert 990 < qaoi.evaluate(qaoi.solve(scenario)).aoi <= 1000  # Greedy gives 1000.


@pytest.mark.parametrize(("loss", "bucket"), [(0.001, 2), (0.01, 12), (0, 6)])
def test_steady_refill_with_low_loss_reaches_the_textbook_optimum(stationary, loss, bucket):
    scenario = stationary(
        channel__loss=loss,
        queries__period=1,
        energy={"rate": 0.2, "bucket": bucket, "refill": "steady"},
        policy__max_age=25,
    )
    expected = evaluate_flat(qaoi.solve(scenario, method="textbook")).aoi
    assert qaoi.evaluate(qaoi.solve(scenario)).aoi == pytest.approx(expected, abs=1e-7)


def test_an_unconverged_answer_is_never_returned(stationary, monkeypatch):
    monkeypatch.setattr(planner, "PATIENCE_SWEEPS", [2])
    scenario = stationary()
    with pytest.raises(qaoi.CheckFailed, match="no convergence"):
        solve(scenario, build_model(scenario), routes=[Route.AGE_SWEEPS])


@pytest.mark.parametrize("queries", [UNIFORM, BERNOULLI, {"kind": "periodic", "period": 7}])
def test_ages_by_slots_since_a_query_match_a_simulation(stationary, queries):
    policy = qaoi.solve(stationary(queries=queries, energy={"rate": 0.3, "bucket": 2}))
    pmfs, trace = qaoi.age_by_slots_since_query(policy), qaoi.simulate(policy, 400_000, seed=1)
    slots = np.arange(len(trace.age))
    since_query = slots - np.maximum.accumulate(np.where(trace.is_query, slots, 0))
    for count in range(4):
        seen = np.bincount(trace.age[since_query == count], minlength=8)
        assert pmfs[count, :8] == pytest.approx(seen[:8] / seen.sum(), abs=0.012)


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"channel__loss": 1}, "channel.loss"),
        ({"energy__rate": 0}, "energy.rate"),
        ({"queries": BERNOULLI | {"probability": 0}}, "queries"),
        ({"channel": {"kind": "markov", "transitions": [[0.9, 0.1], [0, 1]], "loss": [0, 1]}}, ""),
    ],
)
def test_an_unbounded_age_is_named_with_its_cause(stationary, values, key):
    with pytest.raises(qaoi.InputError, match=f"{key}.*unbounded"):
        qaoi.solve(stationary(**values))


def test_an_unbounded_age_under_max_age_is_the_cap_with_a_warning(stationary, caplog):
    metrics = qaoi.evaluate(qaoi.solve(stationary(channel__loss=1, policy__max_age=50)))
    assert (metrics.qaoi, metrics.cap_mass, metrics.tx_rate) == pytest.approx((50, 1, 0))
    assert "unbounded" in caplog.text


def test_a_policy_that_never_sends_has_no_metrics(stationary):
    policy = qaoi.solve(stationary())
    with pytest.raises(qaoi.InputError, match="unbounded"):
        qaoi.evaluate(replace(policy, rules=policy.rules.up_to_age(0)))


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"queries__period": 10**9}, "queries.period"),
        ({"queries": UNIFORM | {"longest": 10**12}}, "queries.longest"),
        ({"policy__max_age": 10**10}, "policy.max_age"),
        ({"queries__period": 9000, "energy__bucket": 1000}, "queries.period"),
        ({"energy__rate": 0.1234567, "energy__refill": "steady"}, "energy.rate"),
        ({"energy__rate": 1e-7}, "energy.rate"),
        ({"channel__loss": 0.999999}, "channel.loss"),
        ({"queries__period": 300_000}, "queries.period"),
    ],
)
def test_a_model_past_the_limits_is_refused_with_the_key(stationary, values, key):
    with pytest.raises(qaoi.InputError, match=f"{key}: .*limit"):
        qaoi.solve(stationary(**values))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"age": 0, "tokens": 1, "query": 0}, "at least 1"),
        ({"age": 1, "tokens": 11, "query": 0}, "0 to 10"),
        ({"age": 1, "tokens": 1, "query": 40}, "0 to 39"),
        ({"age": 1, "tokens": 1}, "slot="),
        ({"age": 1, "tokens": 1, "query": 3, "slot": 4}, "never occur together"),
    ],
)
def test_a_state_that_does_not_exist_is_refused(stationary, state, message):
    with pytest.raises(qaoi.InputError, match=message):
        qaoi.solve(stationary()).sends(**state)


def test_a_baseline_that_cannot_be_computed_loses_no_other(stationary, caplog):
    # A timer of 99,991 slots and a period of 40 make too many joint states together.
    scenario = stationary(
        channel={"kind": "periodic", "period": 40, "window": 39, "loss": 0.2},
        energy={"rate": 1 / 99_991, "bucket": 1},
        policy__max_age=5,
    )
    results = qaoi.compare(qaoi.solve(scenario))
    assert [name for name, metrics in results.items() if metrics is not None] == [
        "aoi",
        "greedy",
        "simple",
        "retry",
    ]
    assert "'fixed' is left out" in caplog.text
