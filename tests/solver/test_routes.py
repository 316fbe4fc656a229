"""Which route a model takes, and steady refill on a clock: the first scenario that users write."""

import random

import pytest

import qaoi
from qaoi_offline.solver.baselines import baseline
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.routes import Evaluation, Route, evaluations_for, routes_for
from qaoi_offline.solver.stationary.solve import solve
from qaoi_offline.solver.stationary.textbook.flat import evaluate_flat

STEADY = {"rate": "8/day", "bucket": 3, "refill": "steady"}
MARKOV = {"kind": "markov", "transitions": [[0.9, 0.1], [0.2, 0.8]], "loss": [0.1, 1]}
UNIFORM = {"kind": "uniform", "shortest": 60, "longest": 120}


@pytest.mark.parametrize(
    ("values", "route"),
    [
        ({}, "age-sweeps"),
        ({"energy__bucket": 40, "queries__period": 5}, "age-policies"),
        ({"queries": UNIFORM}, "cycle-sweeps"),
        ({"queries__period": 360, "energy": STEADY}, "cycle-policies"),
        ({"queries__period": 360, "queries__offset": 7, "energy": STEADY}, "cycle-policies"),
        ({"channel": MARKOV, "queries__period": 120}, "cycle-sweeps"),
    ],
)
def test_the_certificate_names_the_route_that_the_model_took(stationary, values, route):
    assert qaoi.solve(stationary(**values)).certificate.route == route


def test_a_huge_bucket_first_tries_a_smaller_one(stationary):
    scenario = stationary(queries__period=360, energy={"rate": "10/day", "bucket": 1000})
    model = build_model(scenario)
    routes = routes_for(model, Environment.of(scenario, model), 1.0, 180, 1500, is_rough=False)
    assert routes[:2] == (Route.SMALLER_BUCKET, Route.AGE_POLICIES)


@pytest.mark.parametrize(
    ("values", "route"),
    [
        ({"queries__period": 360, "energy": STEADY}, Evaluation.DELIVERY_MATRIX),
        ({"queries": UNIFORM}, Evaluation.CYCLE_SWEEPS),
        (
            {
                "channel": MARKOV,
                "queries": {"kind": "bernoulli", "probability": 0.1},
                "energy__bucket": 30,
            },
            Evaluation.DELIVERY_SWEEPS,
        ),
    ],
)
def test_each_evaluation_is_some_models_first(stationary, values, route):
    scenario = stationary(**values)
    model = build_model(scenario)
    environment = Environment.of(scenario, model)
    wait_slots, has_link = environment.wait_slots(model.energy), environment.dynamics.success > 0
    assert evaluations_for(environment, model.energy, wait_slots, has_link)[0] == route


def small_periodic_model(seed):
    pick = random.Random(seed).choice
    constant = {"kind": "constant", "loss": pick([0, 0.01, 0.05, 0.1, 0.2, 0.5])}
    passes = {"kind": "periodic", "period": pick([2, 3, 4]), "window": pick([1, 2]), "loss": 0.1}
    return {
        "channel": pick([constant, constant, passes]),
        "queries": {"kind": "periodic", "period": pick([1, 2, 3, 4, 6, 8])},
        "energy": {
            "rate": pick([1, 0.75, 0.5, 0.4, 0.25, 0.2]),
            "bucket": pick([1, 2, 3, 4, 6, 8]),
            "refill": pick(["steady", "steady", "steady", "random"]),
            "charge": pick(["attempt", "delivery"]),
        },
        "policy": {"objective": pick(["qaoi", "qaoi", "aoi"])},
    }


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 600), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_every_small_periodic_model_solves_to_the_textbook_optimum(stationary, seeds):
    unsettled = 0
    for values in map(small_periodic_model, seeds):
        scenario, objective = stationary(**values), values["policy"]["objective"]
        policy = qaoi.solve(scenario)
        capped = scenario.with_values({"policy.max_age": policy.certificate.age_cap})
        try:
            reference = qaoi.solve(capped, "textbook")
        except qaoi.CheckFailed:
            # Rounding defeats it where a bucket all but never changes its level. Then only the
            # metrics of our own policy are checked.
            reference, unsettled = qaoi.solve(capped), unsettled + 1
        expected = getattr(evaluate_flat(reference), objective)
        assert getattr(policy.metrics, objective) == pytest.approx(expected, rel=1e-6), values
        assert None not in qaoi.compare(policy).values(), values
    assert unsettled <= len(seeds) // 100


def test_a_bucket_with_tokens_to_spare_solves_although_many_policies_all_but_tie(stationary):
    energy = {"rate": 0.5, "bucket": 4, "refill": "steady"}
    policy = qaoi.solve(stationary(channel__loss=0.1, queries__period=4, energy=energy))
    # Two tries before each query: the age is 1 or 2, or else 4 more than a query earlier.
    assert policy.metrics.qaoi == pytest.approx((0.9 + 0.09 * 2 + 0.01 * 4) / 0.99, abs=1e-7)


@pytest.mark.parametrize("charge", ["attempt", "delivery"])
@pytest.mark.parametrize("objective", ["qaoi", "aoi"])
@pytest.mark.parametrize("discount", [None, 0.99])
def test_leaps_and_a_sparse_grid_of_ages_lose_nothing(stationary, charge, objective, discount):
    energy = {"rate": 1 / 25, "bucket": 3, "refill": "steady", "charge": charge}
    asked = {"policy__objective": objective, "policy__discount": discount}
    scenario = stationary(channel__loss=0.4, queries__period=30, energy=energy, **asked)
    leaping, plain = (
        solve(scenario, build_model(scenario), routes=[route]).metrics
        for route in (Route.CYCLE_POLICIES, Route.AGE_POLICIES)
    )
    assert getattr(leaping, objective) == pytest.approx(getattr(plain, objective), rel=1e-7)


def test_a_timer_that_steady_refill_always_pays_for_needs_no_states_of_refill(stationary):
    # Timer, refill and queries together repeat only after three million slots.
    energy = {"rate": 7 / 6480, "bucket": 8, "refill": "steady"}
    scenario = stationary(queries__period=360, energy=energy)
    metrics = baseline(scenario, build_model(scenario), "fixed").metrics
    assert metrics.aoi == pytest.approx((926 + 1) / 2 + 926 * 0.2 / 0.8)


@pytest.mark.slow
def test_the_aoi_baseline_for_unevenly_spaced_tokens_is_within_a_thousandth(stationary):
    energy = {"rate": 7 / 2880, "bucket": 8, "refill": "steady"}
    scenario = stationary(queries__period=360, energy=energy)
    best = qaoi.solve(scenario.with_values({"policy.objective": "aoi"})).metrics
    found = baseline(scenario, build_model(scenario), "aoi").metrics
    assert best.aoi < found.aoi < best.aoi * 1.001


@pytest.mark.parametrize("name", ["retry", "aoi"])
def test_mass_leaps_exactly_over_a_markov_channel(stationary, name):
    energy = {"rate": 1 / 22, "bucket": 2, "refill": "steady"}
    scenario = stationary(channel=MARKOV, queries__period=11, energy=energy, policy__max_age=70)
    policy = baseline(scenario, build_model(scenario), name)
    fast, flat = policy.metrics, evaluate_flat(policy)
    assert (fast.qaoi, fast.aoi, fast.tx_rate) == pytest.approx((flat.qaoi, flat.aoi, flat.tx_rate))


def test_a_large_bucket_with_steady_refill_tries_a_smaller_one_first(stationary):
    energy = {"rate": "10/day", "bucket": 1000, "refill": "steady"}
    scenario = stationary(queries__period="6h", energy=energy)
    model = build_model(scenario)
    routes = routes_for(model, Environment.of(scenario, model), 1.0, 360, 1440, is_rough=False)
    assert routes[:2] == (Route.SMALLER_BUCKET, Route.CYCLE_POLICIES)
