"""The policy for a node without a usable plan."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qaoi
from qaoi_codegen.fallback import fallback_for
from qaoi_offline.model import Layout
from qaoi_offline.policy import Policy, Rules
from qaoi_offline.processes import build_model
from support import REFERENCE


def fallback_of(calendar_policy, values, loss):
    """The fallback takes nothing from the rules, so none are solved for."""
    scenario = calendar_policy.scenario.with_values(values)
    model = build_model(scenario, np.full(scenario.timeline.slots, loss))
    rules = Rules.from_thresholds(np.zeros((1, model.energy.bucket), int))
    return fallback_for(Policy(scenario, model, Layout(), rules))


def test_the_channel_is_constant_at_the_mean_loss_of_all_slots(calendar_bundle):
    success = 57 * 8 * 0.75 / 5760
    assert calendar_bundle.fallback.model.loss == pytest.approx([1 - success], abs=0.001)


def test_a_markov_channel_is_weighed_by_time_in_each_state():
    fallback = fallback_for(qaoi.solve(qaoi.load(REFERENCE / "gilbert-qapa.toml")))
    assert fallback.model.loss == pytest.approx([0.2 * 6 / 7 + 0.7 / 7], abs=0.005)
    assert fallback.layout.size == 1


@pytest.mark.parametrize("start, first_query", [("00:00", 360), ("05:59", 1), ("07:15", 285)])
def test_it_aims_at_the_queries_of_the_wall_clock(start, first_query, calendar_policy):
    fallback = fallback_of(calendar_policy, {"clock.start": f"2026-07-24T{start}Z"}, loss=0.3)
    sends = [slot for slot in range(360) if fallback.sends(age=360, tokens=1, slot=slot)]
    assert first_query - 1 in sends
    assert len(sends) < 10


@pytest.mark.parametrize(
    "values, loss",
    [
        ({"queries.period": "20min", "energy.rate": "48/day"}, 0.4),
        ({"queries.period": "1h", "energy.rate": "48/day"}, 0.9),
        ({"queries.period": "2h", "energy.rate": "6/day"}, 0.2),
        ({"queries": {"kind": "bernoulli", "probability": 0.01}}, 0.5),
    ],
)
def test_it_is_near_the_optimum_for_its_channel(values, loss, calendar_policy):
    fallback = fallback_of(calendar_policy, values, loss)
    optimum = qaoi.evaluate(qaoi.solve(fallback.scenario)).qaoi
    assert optimum * 0.9999 <= qaoi.evaluate(fallback).qaoi <= optimum * 1.05


@settings(max_examples=25)
@given(
    loss=st.sampled_from([0.0, 0.3, 0.9, 0.999, 1.0]),
    period=st.sampled_from([1, 2, 7, 360, 5000, 10**6]),
    rate=st.sampled_from([0, 1e-6, "1/day", "8/day", 0.3, 1]),
    bucket=st.sampled_from([1, 2, 6, 1000]),
)
def test_it_never_goes_silent(loss, period, rate, bucket, calendar_policy):
    values = {"queries.period": period, "energy.rate": rate, "energy.bucket": bucket}
    fallback = fallback_of(calendar_policy, values, loss)
    before_query = fallback.layout.period - 1
    for tokens in {1, (bucket + 1) // 2, bucket}:
        assert fallback.sends(10**8, tokens, query=before_query)
