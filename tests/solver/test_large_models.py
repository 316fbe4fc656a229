"""Large buckets, long gaps between queries and `policy.tolerance`, on stationary channels."""

import numpy as np
import pytest
from scipy import sparse

import qaoi
from qaoi_offline.solver.baselines import baseline
from qaoi_offline.solver.fewer_sends import fewer_sends
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.stationary.deliveries import DeliveryChain
from qaoi_offline.solver.stationary.routes import Route
from qaoi_offline.solver.stationary.solve import solve
from qaoi_offline.solver.stationary.textbook.flat import evaluate_flat
from qaoi_offline.solver.stationary.token_levels import TokenLevels

OPEN_SKY = {"channel__loss": 0.1, "queries__period": 360, "energy__rate": "48/day"}


def distinct_rows(policy):
    return len({tuple(row) for row in np.split(policy.rules.switches, policy.rules.offsets)})


@pytest.mark.parametrize("refill", ["random", "steady"])
def test_a_large_bucket_reaches_the_textbook_optimum(stationary, refill):
    energy = {"rate": 0.25, "bucket": 70, "refill": refill}
    scenario = stationary(queries__period=4, energy=energy, policy__max_age=24)
    expected = evaluate_flat(qaoi.solve(scenario, "textbook")).qaoi
    assert qaoi.solve(scenario).metrics.qaoi == pytest.approx(expected, abs=1e-7)


def test_a_stretched_optimum_is_taken_where_the_price_bound_vouches_for_it(stationary):
    # Without loss, sending every 10 slots gives a mean age of 5.5, and nothing does better.
    energy = {"rate": 0.1, "bucket": 120, "refill": "steady"}
    scenario = stationary(channel__loss=0, queries__period=1, energy=energy, policy__max_age=30)
    routes = Route.SMALLER_BUCKET, Route.AGE_POLICIES
    policy = solve(scenario, build_model(scenario), routes=routes)
    assert policy.certificate.route == Route.SMALLER_BUCKET
    assert policy.metrics.qaoi - policy.certificate.gap_slots <= 5.5
    assert policy.metrics.qaoi == pytest.approx(5.5, rel=1e-6)


def test_a_chain_too_wide_to_factorise_is_solved_by_merging_equal_tokens():
    random, width, nodes = np.random.default_rng(0), 6, 4200
    tokens = (np.arange(nodes)[:, None] % width + random.integers(-1, 2, (nodes, 8))).clip(0, 5)
    targets = random.integers(0, nodes // width, (nodes, 8)) * width + tokens
    entries = random.dirichlet(np.ones(8), nodes).ravel(), targets.ravel(), np.arange(nodes + 1) * 8
    matrix, costs = sparse.csr_matrix(entries), random.random(nodes)
    levels = TokenLevels(DeliveryChain(np.arange(nodes), width, matrix, np.ones(nodes)))
    assert levels._is_merged
    shares = levels.stationary(1e-13)
    assert shares.sum() == pytest.approx(1)
    assert shares @ matrix == pytest.approx(shares, abs=1e-12)
    values, (rate,) = levels.relative_values(costs, np.ones((nodes, 1)), 1e-10, 1e-9)
    assert rate == pytest.approx(shares @ costs)
    assert costs - rate + matrix @ values == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize("name", ["greedy", "simple", "fixed", "retry"])
@pytest.mark.parametrize("refill", ["random", "steady"])
def test_baselines_on_a_large_bucket_have_the_metrics_of_the_flat_chain(stationary, name, refill):
    energy = {"rate": 0.25, "bucket": 70, "refill": refill}
    scenario = stationary(queries__period=6, energy=energy, policy__max_age=20)
    policy = baseline(scenario, build_model(scenario), name)
    fast, flat = policy.metrics, evaluate_flat(policy)
    assert (fast.qaoi, fast.aoi, fast.tx_rate) == pytest.approx((flat.qaoi, flat.aoi, flat.tx_rate))


def test_a_rule_that_needs_many_tokens_to_send_at_all_is_not_taken_for_unbounded(stationary):
    # It sends each token beyond the 19th as it comes, so the age is geometric.
    scenario = stationary(queries={"kind": "bernoulli", "probability": 0.05}, energy__bucket=50)
    metrics = baseline(scenario, build_model(scenario), "simple").metrics
    assert metrics.qaoi == pytest.approx(1 / 0.08)


def test_a_rule_that_rarely_sends_has_the_mean_age_of_a_renewal_process(stationary):
    # With a bucket of 1 it sends only when a query is certain: once in 71 intervals.
    queries = {"kind": "uniform", "shortest": 50, "longest": 120}
    scenario = stationary(queries=queries, energy={"rate": 1, "bucket": 1})
    delivery, mean_interval = 0.8 / 71, 85
    other_intervals = (mean_interval - 120 * delivery) / (1 - delivery)
    expected = 1 + other_intervals * (1 - delivery) / delivery
    metrics = baseline(scenario, build_model(scenario), "simple").metrics
    assert metrics.qaoi == pytest.approx(expected, rel=1e-7)


def test_a_tolerance_drops_the_sends_that_gain_least(stationary):
    exact, sparing = (qaoi.solve(stationary(**OPEN_SKY, policy__tolerance=t)) for t in (0, 0.01))
    assert exact.metrics.qaoi == pytest.approx(1 / 0.9, rel=1e-3)
    assert exact.metrics.tx_rate * 1440 > 30
    assert sparing.metrics.tx_rate * 1440 < 18
    given_up = sparing.metrics.qaoi - exact.metrics.qaoi
    assert 0 < given_up <= sparing.certificate.gap_slots <= 0.01 * exact.metrics.qaoi
    assert fewer_sends(exact).tx_rate < exact.metrics.tx_rate / 2
    assert distinct_rows(sparing) < distinct_rows(exact) / 3


@pytest.mark.parametrize("charge", ["attempt", "delivery"])
def test_with_a_tolerance_every_number_of_tokens_sends_at_a_high_age(stationary, charge):
    energy = {"rate": 0.05, "bucket": 200, "charge": charge}
    policy = qaoi.solve(stationary(energy=energy, policy__tolerance=0.3))
    for tokens in range(1, 201):
        assert any(policy.sends(10**7, tokens, slot=slot) for slot in range(40))


def test_a_bucket_of_a_thousand_is_certified_against_the_bound_of_an_unlimited_one(stationary):
    # Without loss, sending every 10 slots gives a mean age of 5.5, and nothing does better.
    scenario = stationary(
        channel__loss=0, queries__period=1, energy__bucket=1000, policy__tolerance=0.02
    )
    policy = qaoi.solve(scenario)
    bound = policy.metrics.qaoi - policy.certificate.gap_slots
    assert 5.49 < bound <= 5.5 + 1e-12
    assert 5.5 - 1e-12 <= policy.metrics.qaoi <= 5.5 * 1.02
    assert np.ptp(policy.rules.switches[200:]) == 0
