"""Latency, billing by delivery, the retry rule and rounded rates, on stationary channels."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import qaoi
from qaoi_offline.solver.baselines import baseline
from qaoi_offline.solver.processes import build_model

UNIFORM = {"kind": "uniform", "shortest": 2, "longest": 5}


def best_age_with_a_delay_line(interval_pmf, latency, loss, rate, cap):
    """Plain value iteration on states that hold the last `latency` + 1 ages. The bucket is 1."""
    hazards = interval_pmf / np.cumsum(interval_pmf[::-1])[::-1]
    lines = itertools.product(range(1, cap + 1), repeat=latency + 1)
    states = list(itertools.product(range(len(hazards)), (0, 1), lines))
    number = {state: index for index, state in enumerate(states)}
    moves = np.zeros((2, len(states), len(states)))
    for (since, tokens, ages), action, asked, arrives, gets_through in itertools.product(
        states, *[(0, 1)] * 4
    ):
        chance = (1 - hazards[since], hazards[since])[asked] * (1 - rate, rate)[arrives]
        sends = action * tokens
        age = 1 if sends and gets_through else min(ages[-1] + 1, cap)
        after = 0 if asked else since + 1, min(tokens - sends + arrives, 1), (*ages[1:], age)
        if chance:
            cell = action, number[since, tokens, ages], number[after]
            moves[cell] += chance * (loss, 1 - loss)[gets_through]
    costs = np.array([(ages[0] + latency) * (since == 0) for since, _, ages in states])
    values = np.zeros(len(states))
    while np.ptp(step := costs + (moves @ values).min(axis=0) - values) > 1e-9:
        values += step / 2
    return step.mean() * (interval_pmf @ np.arange(1, len(hazards) + 1))


@pytest.mark.parametrize("method", ["structured", "textbook"])
@pytest.mark.parametrize(
    ("queries", "pmf"),
    [({"kind": "periodic", "period": 3}, [0, 0, 1]), (UNIFORM | {"longest": 3}, [0, 0.5, 0.5])],
)
def test_latency_equals_a_model_that_remembers_the_last_ages(stationary, method, queries, pmf):
    energy = {"rate": 0.3, "bucket": 1}
    scenario = stationary(queries=queries, energy=energy, channel__latency=2, policy__max_age=4)
    expected = best_age_with_a_delay_line(np.array(pmf), 2, loss=0.2, rate=0.3, cap=4)
    assert qaoi.solve(scenario, method).metrics.qaoi == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("latency", [1, 39, 1000])
def test_latency_only_shifts_every_rule_that_knows_of_periodic_queries(stationary, latency):
    prompt, late = (qaoi.compare(qaoi.solve(stationary(channel__latency=n))) for n in (0, latency))
    for name in ("aoi", "greedy", "simple", "retry"):
        assert late[name].qaoi == pytest.approx(prompt[name].qaoi + latency)


def test_ages_by_slots_since_a_query_are_those_read(stationary):
    policy = qaoi.solve(stationary(queries=UNIFORM, channel__latency=3, energy__bucket=2))
    at_query, pmf = qaoi.age_by_slots_since_query(policy)[0], policy.metrics.qaoi_distribution.pmf
    assert at_query[:40] == pytest.approx(pmf[:40], abs=1e-9)


def test_billed_by_delivery_greedy_delivers_every_token(stationary):
    scenario = stationary(energy__charge="delivery", channel__loss=0.5, energy__bucket=30)
    metrics = baseline(scenario, build_model(scenario), "greedy").metrics
    assert (metrics.delivery_rate, metrics.tx_rate) == pytest.approx((0.1, 0.2))


def test_retry_has_the_closed_form_where_tokens_never_run_out(stationary):
    scenario, loss, period = stationary(energy={"rate": 1, "bucket": 1}), 0.2, 40

    def age_with(k):
        first_success = loss ** np.arange(k) * (1 - loss)
        return (first_success @ (k - np.arange(k)) + loss**k * period) / (1 - loss**k)

    metrics = baseline(scenario, build_model(scenario), "retry").metrics
    assert metrics.qaoi == pytest.approx(min(map(age_with, range(1, 20))))


def test_retry_on_queries_without_memory_is_the_best_threshold_on_the_age(stationary):
    queries = {"kind": "bernoulli", "probability": 0.25}
    scenario = stationary(queries=queries, energy={"rate": 0.2, "bucket": 1})
    retry = baseline(scenario, build_model(scenario), "retry")
    assert retry.metrics.qaoi == pytest.approx(qaoi.solve(scenario).metrics.qaoi)


@pytest.mark.parametrize("typed", ["300/month", "250/mo", "1234/year", "7/2y", "9000/month"])
def test_a_steady_rate_per_month_or_year_is_rounded_down_to_a_short_cycle(stationary, typed):
    exact = stationary(energy__rate=typed).settings.energy.rate
    model = build_model(stationary(energy__rate=typed, energy__refill="steady"))
    assert 0.99 * exact <= model.energy.rate <= exact
    shorter = np.arange(40, model.period, 40)
    assert (np.floor(shorter * float(exact)) < 0.99 * shorter * float(exact)).all()


@pytest.mark.parametrize(("typed", "rate"), [("101/day", (101, 1440)), ("53/week", (53, 10080))])
def test_any_other_steady_rate_is_kept(stationary, typed, rate):
    scenario = stationary(energy__rate=typed, energy__refill="steady")
    assert scenario.settings.energy.rate == Fraction(*rate)


def test_the_node_refills_at_the_rounded_rate(stationary, tmp_path):
    scenario = stationary(queries__period=360, energy__rate="300/month", energy__refill="steady")
    qaoi.build(qaoi.solve(scenario.with_values({"energy.bucket": 2})), tmp_path)
    source = "".join(path.read_text() for path in tmp_path.rglob("*.py"))
    assert "RATE_TOKENS = 11\nRATE_SLOTS = 1620\n" in source  # 22 tokens in 54 hours.
