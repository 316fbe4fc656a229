"""The structured solver and its metrics against the flat model, on random small scenarios."""

from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qaoi
from qaoi_offline.base.errors import Unbounded
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary import (
    environment,
    evaluation,
    iteration,
    optimum,
    planner,
    reductions,
    token_levels,
    tolerance,
)
from qaoi_offline.solver.stationary.textbook.chain import MarkovChain
from qaoi_offline.solver.stationary.textbook.flat import FlatProcess, evaluate_flat
from qaoi_offline.solver.stationary.textbook.joint import JointStates
from random_scenarios import lively_scenarios, scenarios

EVERY_BUCKET_IS_LARGE = [
    *((module, "LARGE_BUCKET", 3) for module in (evaluation, optimum, planner, reductions)),
    (tolerance, "LARGE_BUCKET", 4),
    (reductions, "_FIRST_BUCKET", 2),
]
ROUTES = {
    "plain": [],
    "cycles": [
        (environment, "_LONG_CYCLE_SLOTS", 1),
        (environment.Environment, "wait_slots", lambda *_: 1),
    ],
    "deliveries": EVERY_BUCKET_IS_LARGE,
    "token levels": [*EVERY_BUCKET_IS_LARGE, (token_levels, "_MOST_OPERATIONS", -1)],
}


def solved(scenario, method="structured"):
    try:
        return qaoi.solve(scenario, method=method)
    except Unbounded:
        reject()


def cost_per_slot(policy):
    """From every state, the objective that the scenario asks to minimise."""
    asked, model = policy.scenario.settings.policy, policy.model
    if asked.objective == "aoi":
        model = model.without_queries()
    process = FlatProcess(JointStates(model), model.max_age)
    matrix = process.transitions(process.actions(policy))
    if asked.discount is None:
        return MarkovChain(matrix).gain_and_bias(process.costs)[0]
    system = sparse.identity(matrix.shape[0]) - asked.discount * matrix
    return (1 - asked.discount) * spsolve(system.tocsc(), process.costs)


def assert_metrics_are_those_of_the_flat_chain(policy):
    metrics, flat = qaoi.evaluate(policy), evaluate_flat(policy)
    expected = pytest.approx((flat.qaoi, flat.aoi, flat.tx_rate, flat.delivery_rate), abs=1e-6)
    assert (metrics.qaoi, metrics.aoi, metrics.tx_rate, metrics.delivery_rate) == expected
    for pmf, flat_pmf in (
        (metrics.qaoi_distribution.pmf, flat.qaoi_pmf),
        (metrics.aoi_distribution.pmf, flat.aoi_pmf),
    ):
        assert np.pad(pmf, (0, len(flat_pmf) - len(pmf))) == pytest.approx(flat_pmf, abs=1e-7)


@contextmanager
def taking(route):
    """Send small models the way that large ones go."""
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in ROUTES[route]:
            patch.setattr(module, name, value)
        yield


def assert_is_the_textbook_optimum_from_every_state(fast):
    textbook = solved(fast.scenario, "textbook")
    assert fast.certificate.gap_slots < 1e-4
    gap = fast.certificate.gap_slots + textbook.certificate.gap_slots
    assert cost_per_slot(fast) == pytest.approx(cost_per_slot(textbook), abs=gap)


@settings(max_examples=120)
@given(scenarios)
def test_the_policy_is_within_its_certificate_of_the_textbook_optimum_from_every_state(scenario):
    assert_is_the_textbook_optimum_from_every_state(solved(scenario))


@pytest.mark.parametrize("route", list(ROUTES)[1:])
@settings(max_examples=25)
@given(lively_scenarios, st.sampled_from([4, 9]), st.sampled_from([6, 25]))
def test_the_routes_of_large_models_reach_the_optimum_and_its_metrics(route, scenario, bucket, cap):
    with taking(route):
        policy = solved(scenario.with_values({"energy.bucket": bucket, "policy.max_age": cap}))
        assert_metrics_are_those_of_the_flat_chain(policy)
    assert_is_the_textbook_optimum_from_every_state(policy)


@settings(max_examples=15)
@given(lively_scenarios)
def test_a_high_cap_is_reached_from_a_low_one(scenario):
    caps, move_cap = [], iteration.ValueIteration._move_cap
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(iteration, "_WAITS_THAT_MATTER", 3)
        patch.setattr(
            iteration.ValueIteration, "_move_cap", lambda *a: caps.append(a[1]) or move_cap(*a)
        )
        policy = solved(scenario.with_values({"policy.max_age": 150}))
    assume(caps[0] < 150)
    assert_is_the_textbook_optimum_from_every_state(policy)


@pytest.mark.parametrize("route", ["plain", "cycles"])
@settings(max_examples=12)
@given(lively_scenarios)
def test_the_solvers_own_cap_gives_the_optimum_without_a_cap(route, scenario):
    scenario = scenario.with_values({"policy.max_age": None, "policy.discount": None})
    with taking(route), pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, "_WAITS_TO_THE_CAP", 2)  # So that the cap has to be raised.
        policy = solved(scenario)
    higher = scenario.with_values({"policy.max_age": policy.certificate.age_cap + 30})
    expected, objective = solved(higher, "textbook"), scenario.settings.policy.objective
    assert policy.metrics.cap_mass <= 1e-9
    assert getattr(policy.metrics, objective) == pytest.approx(
        getattr(evaluate_flat(expected), objective), abs=1e-6
    )


@pytest.mark.parametrize("route", ["plain", "cycles", "deliveries"])
@settings(max_examples=20)
@given(lively_scenarios, st.sampled_from([2, 9]), st.sampled_from([0.01, 0.3]))
def test_a_tolerance_is_kept_and_the_gap_covers_what_was_given_up(route, scenario, bucket, share):
    scenario = scenario.with_values({"energy.bucket": bucket, "policy.max_age": 30})
    with taking(route):
        policy = solved(scenario.with_values({"policy.tolerance": share}))
        assert_metrics_are_those_of_the_flat_chain(policy)
    objective, gap = scenario.settings.policy.objective, policy.certificate.gap_slots
    age, best = (getattr(each.metrics, objective) for each in (policy, solved(scenario)))
    assert age - best - 1e-7 <= gap <= share * best + 1e-7


@settings(max_examples=100)
@given(scenarios)
def test_metrics_of_the_optimum(scenario):
    assert_metrics_are_those_of_the_flat_chain(solved(scenario))


@settings(max_examples=100)
@given(scenarios, st.integers(0, 1000))
def test_metrics_of_arbitrary_rules_with_several_switch_points(scenario, seed):
    best = solved(scenario)
    bucket, positions = best.rules.bucket, best.layout.size
    rows, ages = np.nonzero(np.random.default_rng(seed).random((positions * bucket, 8)) < 0.25)
    rules = Rules.from_points(bucket, positions, rows, ages + 1)
    assert_metrics_are_those_of_the_flat_chain(Policy(scenario, best.model, best.layout, rules))
