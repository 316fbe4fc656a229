"""The structured solver and its metrics against the flat model, on random small scenarios."""

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qaoi
from qaoi_offline.base.errors import Unbounded
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.environment import Environment, RulesInModel
from qaoi_offline.solver.stationary.evaluation import long_run
from qaoi_offline.solver.stationary.routes import Evaluation, Route
from qaoi_offline.solver.stationary.solve import solve
from qaoi_offline.solver.stationary.textbook.chain import MarkovChain
from qaoi_offline.solver.stationary.textbook.flat import FlatProcess, evaluate_flat
from qaoi_offline.solver.stationary.textbook.joint import JointStates
from random_scenarios import lively_scenarios, scenarios

ROUTES = [route for route in Route if route != Route.SMALLER_BUCKET]


def solved(scenario, method="structured", route=None):
    try:
        policy = solve(scenario, build_model(scenario), method, route and [route])
    except Unbounded:
        reject()
    assert route in (None, policy.certificate.route)
    return policy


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


def assert_is_the_textbook_optimum_from_every_state(fast):
    textbook = solved(fast.scenario, "textbook")
    assert fast.certificate.gap_slots < 1e-4
    gap = fast.certificate.gap_slots + textbook.certificate.gap_slots
    assert cost_per_slot(fast) == pytest.approx(cost_per_slot(textbook), abs=gap)


@settings(max_examples=120)
@given(scenarios)
def test_the_policy_is_within_its_certificate_of_the_textbook_optimum_from_every_state(scenario):
    assert_is_the_textbook_optimum_from_every_state(solved(scenario))


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=25)
@given(lively_scenarios, st.sampled_from([4, 9]), st.sampled_from([25, 40]))
def test_each_route_reaches_the_optimum(route, scenario, bucket, cap):
    scenario = scenario.with_values({"energy.bucket": bucket, "policy.max_age": cap})
    assert_is_the_textbook_optimum_from_every_state(solved(scenario, route=route))


@pytest.mark.parametrize("route", Evaluation)
@settings(max_examples=25)
@given(lively_scenarios, st.sampled_from([2, 9]), st.sampled_from([12, 25]))
def test_each_evaluation_gives_the_distribution_of_the_flat_chain(route, scenario, bucket, cap):
    policy = solved(scenario.with_values({"energy.bucket": bucket, "policy.max_age": cap}))
    model, flat = policy.model, evaluate_flat(policy)
    environment = Environment.of(scenario, model, policy.layout.period)
    subject = RulesInModel(scenario, model, policy.layout, policy.rules)
    slots, _, sends = long_run(
        subject, environment, np.zeros(environment.size, int), routes=[route]
    )
    assert slots[0] == pytest.approx(flat.aoi_pmf[model.latency :], abs=1e-7)
    assert sends == pytest.approx([flat.tx_rate, flat.delivery_rate], abs=1e-7)


@settings(max_examples=6)
@given(lively_scenarios)
def test_a_cap_far_above_the_usual_ages_is_reached_from_a_low_one(scenario):
    scenario = scenario.with_values({"policy.max_age": 400, "energy.rate": 0.5, "energy.bucket": 2})
    assert_is_the_textbook_optimum_from_every_state(solved(scenario, route=Route.AGE_SWEEPS))


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=8)
@given(lively_scenarios)
def test_the_solvers_own_cap_gives_the_optimum_without_a_cap(route, scenario):
    scenario = scenario.with_values({"policy.max_age": None, "policy.discount": None})
    policy = solved(scenario, route=route)
    higher = scenario.with_values({"policy.max_age": policy.certificate.age_cap + 30})
    expected, objective = solved(higher, "textbook"), scenario.settings.policy.objective
    assert policy.metrics.cap_mass <= 1e-9
    assert getattr(policy.metrics, objective) == pytest.approx(
        getattr(evaluate_flat(expected), objective), abs=1e-6
    )


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=12)
@given(lively_scenarios, st.sampled_from([2, 9]), st.sampled_from([0.01, 0.3]))
def test_a_tolerance_is_kept_and_the_gap_covers_what_was_given_up(route, scenario, bucket, share):
    scenario = scenario.with_values({"energy.bucket": bucket, "policy.max_age": 30})
    policy = solved(scenario.with_values({"policy.tolerance": share}), route=route)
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
