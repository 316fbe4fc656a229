"""Backward induction against a plain recursion over every state."""

import functools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qaoi
from qaoi_offline.solver.baselines import baseline
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.optimum import CalendarOptimum
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.processes import build_model
from support import REFERENCE

CONTACTS = REFERENCE / "contacts-random.toml"


@st.composite
def calendars(draw):
    slots = draw(st.integers(1, 14))

    def array(choices, size):
        return draw(st.lists(st.sampled_from(choices), min_size=size, max_size=size))

    queries = [0.0, *array([0.0, 0.0, 1.0, 0.3], slots - 1), 1.0]
    rate = draw(st.sampled_from([Fraction(1, 3), Fraction(0), Fraction(1), Fraction(2, 5)]))
    energy = Energy(rate, draw(st.integers(1, 3)), draw(st.booleans()), draw(st.booleans()))
    scenario = qaoi.load(
        CONTACTS,
        {
            "policy.objective": draw(st.sampled_from(["qaoi", "aoi"])),
            "policy.discount": draw(st.sampled_from([None, 0.8])),
        },
    )
    max_age = draw(st.sampled_from([None, 1, 2, 5]))
    loss = np.array(array([1.0, 0.0, 0.2, 0.7], slots))
    return scenario, CalendarModel(scenario.timeline, energy, max_age, loss, np.array(queries))


def cost_of_action(model, weights, discount=1.0, policy=None, send_cost=0.0):
    """The expected cost after a decision, under `policy` from then on or else under the best."""
    energy, horizon = model.energy, len(model.loss)

    def value(slot, age, tokens):
        cost = weights[slot] * age
        if slot == horizon:
            return cost
        if policy:
            return cost + after(slot, age, tokens, policy.sends(age, tokens, slot=slot))
        return cost + min(after(slot, age, tokens, sends) for sends in {False, tokens > 0})

    @functools.cache
    def after(slot, age, tokens, sends):
        arrival = float(energy.rate)
        if energy.steady:
            arrival = math.floor((slot + 1) * energy.rate) - math.floor(slot * energy.rate)
        success, older = sends * (1 - model.loss[slot]), min(age + 1, model.max_age or math.inf)
        return send_cost * sends + discount * sum(
            chance * odds * value(slot + 1, next_age, min(tokens - spent + gain, energy.bucket))
            for next_age, chance, spent in (
                (1, success, sends),
                (older, 1 - success, sends and not energy.loss_is_free),
            )
            for gain, odds in ((1, arrival), (0, 1 - arrival))
        )

    return after


@settings(max_examples=150)
@given(calendars())
def test_every_decision_is_the_best_and_ties_wait(calendar):
    scenario, model = calendar
    policy, asked = qaoi.solve(scenario, model=model), scenario.settings.policy
    weights = model.query_probability if asked.objective == "qaoi" else [1] * (len(model.loss) + 1)
    after = cost_of_action(model, weights, asked.discount or 1.0)
    for slot in range(len(model.loss)):
        for age in range(1, (model.max_age or 20) + 1):
            for tokens in range(1, model.energy.bucket + 1):
                saving = after(slot, age, tokens, False) - after(slot, age, tokens, True)
                if not 1e-11 < saving < 1e-7:
                    assert policy.sends(age, tokens, slot=slot) == (saving > 1e-9)


@settings(max_examples=100)
@given(calendars(), st.sampled_from(["aoi", "greedy", "simple", "fixed", None]))
def test_metrics_are_the_expectations_over_slots_one_to_the_horizon(calendar, name):
    scenario, model = calendar
    policy = baseline(scenario, model, name) if name else qaoi.solve(scenario, model=model)
    slots, bucket = len(model.loss), model.energy.bucket

    def total(weights, send_cost=0.0):
        after = cost_of_action(model, weights, policy=policy, send_cost=send_cost)
        return after(0, 1, bucket, policy.sends(1, bucket, slot=0))

    metrics = qaoi.evaluate(policy)
    assert metrics.qaoi * model.query_probability.sum() == pytest.approx(
        total(model.query_probability)
    )
    assert metrics.aoi * slots == pytest.approx(total([1] * (slots + 1)))
    assert metrics.tx_rate * slots == pytest.approx(total([0] * (slots + 1), send_cost=1.0))


def test_the_solvers_own_cap_gives_the_answer_of_no_cap():
    scenario = qaoi.load(CONTACTS)
    policy = qaoi.solve(scenario)
    uncapped = CalendarOptimum(scenario, policy.model).solve_at(scenario.timeline.slots + 2)
    assert policy.certificate.age_cap < scenario.timeline.slots
    assert qaoi.evaluate(policy).qaoi == pytest.approx(uncapped.metrics.qaoi, rel=1e-8)


def test_a_discount_does_not_hide_a_distant_query():
    scenario = qaoi.load(CONTACTS, {"policy.discount": 0.9})
    loss, queries = np.ones(1000), np.zeros(1001)
    loss[10], queries[1000] = 0, 1
    model = replace(build_model(scenario), loss=loss, query_probability=queries)
    assert qaoi.evaluate(qaoi.solve(scenario, model=model)).qaoi == pytest.approx(990)


def test_periodic_queries_keep_to_the_clock_whatever_the_start():
    values = {"clock.start": "2026-07-24T04:30:00Z", "clock.horizon": "1d", "queries.offset": "1h"}
    queries = build_model(qaoi.load(CONTACTS, values)).query_probability
    assert np.flatnonzero(queries).tolist() == [150, 510, 870, 1230]


def test_random_queries_enter_as_each_slots_probability():
    uniform = {"kind": "uniform", "shortest": 2, "longest": 3}
    queries = build_model(qaoi.load(CONTACTS, {"queries": uniform})).query_probability
    assert queries[:7] == pytest.approx([0, 0, 1 / 2, 1 / 2, 1 / 4, 1 / 2, 3 / 8])
    assert queries[-1] == pytest.approx(1 / 2.5)


def test_a_horizon_without_a_query_is_refused():
    with pytest.raises(qaoi.InputError, match="no query falls within the horizon"):
        qaoi.solve(qaoi.load(CONTACTS, {"clock.horizon": "5h"}))


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"clock.horizon": "900d", "energy.bucket": 1000}, "clock.horizon"),
        ({"policy.max_age": 4_000_000, "energy.bucket": 100}, "policy.max_age"),
        ({"queries": {"kind": "uniform", "shortest": 1, "longest": 10**6}}, "queries.longest"),
    ],
)
def test_a_calendar_past_the_limits_is_refused_with_the_key(values, key):
    with pytest.raises(qaoi.InputError, match=f"{key}: .*limit"):
        qaoi.solve(qaoi.load(CONTACTS, values))
