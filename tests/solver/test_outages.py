"""Outages that the node cannot see: their keys, exact metrics, and how good the plans found are."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import qaoi
from dense_calendar import calendars, follow, least_age
from qaoi_offline.solver.calendar import occupancy, rounds
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.solve import with_fewer_sends
from support import REFERENCE

TRACKER = REFERENCE / "outages" / "tracker.toml"
CASES = sorted(TRACKER.parent.glob("*.toml"))


def answers(path):
    return json.loads(path.with_suffix(".json").read_text("utf-8"))


@pytest.mark.parametrize("is_long", [False, True], ids=["every slot", "as on a long calendar"])
@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_the_plan_and_the_bound_are_those_of_the_reference(path, is_long, monkeypatch):
    if is_long:
        monkeypatch.setattr(rounds, "_FEW_ROWS", 0)
    policy, right = qaoi.solve(qaoi.load(path)), answers(path)
    assert right["bound"] - 1e-5 <= policy.metrics.qaoi <= 1.02 * right["reached"]
    bound = policy.metrics.qaoi - policy.certificate.gap_slots
    assert 0.999 * right["bound"] <= bound <= right["bound"] + 1e-5


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_a_plan_that_ignores_them_gives_what_the_reference_says(path):
    model = build_model(scenario := qaoi.load(path))
    ignoring = qaoi.solve(scenario, model=model.ignoring_outages())
    flown = replace(ignoring, model=model)
    assert flown.metrics.qaoi == pytest.approx(answers(path)["ignoring"], rel=1e-4)


@settings(max_examples=40)
@given(calendars(tolerances=(0, 0, 0.01, 0.2), has_outages=True))
def test_metrics_are_exact_and_the_gap_is_a_true_bound(calendar):
    scenario, model = calendar
    asked = scenario.settings.policy
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(occupancy, "_MOST_OCCUPANCY", 20_000)
        policy = qaoi.solve(scenario, model=model)
    found, right = policy.metrics, follow(policy)
    for name in ("qaoi", "aoi", "delivery_rate"):
        assert getattr(found, name) == pytest.approx(getattr(right, name), rel=1e-9)
    assert found.send_probability == pytest.approx(right.sends, abs=1e-12)
    age = getattr(found, asked.objective)
    assert age - policy.certificate.gap_slots <= least_age(model, asked.objective) + 1e-6

    best = qaoi.solve(scenario.with_values({"policy.tolerance": 0}), model=model)
    best_age = getattr(best.metrics, asked.objective)
    assert age <= best_age * (1 + asked.tolerance + 1e-9)
    ignoring = replace(qaoi.solve(best.scenario, model=model.ignoring_outages()), model=model)
    assert best_age <= 1.01 * getattr(ignoring.metrics, asked.objective)


def test_two_tries_both_fail_as_the_closed_form_says():
    values = {
        "channel.loss": 0,
        "clock.horizon": 2,
        "queries.period": 2,
        "channel.outage_length": 2.5,
    }
    both_fail = 0.18 * (0.18 + 0.82 * math.exp(-1 / 2.5 / 0.82))
    ages = qaoi.compare(qaoi.solve(qaoi.load(TRACKER, values)))["greedy"].qaoi_distribution
    assert ages.pmf == pytest.approx([0, 0.82, 0.18 - both_fail, both_fail])


def test_a_tolerance_still_buys_fewer_sends():
    scenario = qaoi.load(TRACKER, {"energy.rate": "96/day", "energy.charge": "delivery"})
    best = qaoi.solve(scenario)
    simple = qaoi.solve(scenario.with_values({"policy.tolerance": 0.05})).metrics
    assert simple.qaoi <= 1.05 * best.metrics.qaoi
    assert simple.tx_rate < 0.8 * best.metrics.tx_rate
    priced = with_fewer_sends(best).metrics
    assert priced.qaoi <= 1.1 * best.metrics.qaoi
    assert priced.tx_rate < 0.8 * best.metrics.tx_rate


def test_the_simulation_agrees_with_the_exact_metrics():
    values = {"channel.outage_length": "10min", "queries.period": "1h", "energy.rate": "48/day"}
    policy = qaoi.solve(qaoi.load(TRACKER, values))
    traces = [qaoi.simulate(policy, 2881, seed) for seed in range(300)]
    for exact, by_run in (
        (policy.metrics.qaoi, [trace.age[trace.is_query].mean() for trace in traces]),
        (policy.metrics.delivery_rate, [trace.delivered[:-1].mean() for trace in traces]),
    ):
        assert np.mean(by_run) == pytest.approx(exact, abs=4 * np.std(by_run) / 300**0.5)


def test_a_share_of_0_is_no_outages():
    assert not qaoi.load(TRACKER, {"channel.outage_share": 0}).is_calendar


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"outage_length": None}, "outage_share needs outage_length"),
        ({"outage_share": None}, "outage_length needs outage_share"),
        ({"outage_share": 18}, "channel.outage_share: .*for 18% write 0.18"),
        ({"outage_share": 1}, "channel.outage_share: .*below 1"),
        ({"outage_length": "0s"}, "channel.outage_length: .*set outage_share to 0"),
        ({"outage_length": math.nan}, "channel.outage_length: nan is out of range"),
        ({"outage_length": True}, "channel.outage_length: True is not a duration"),
    ],
)
def test_a_bad_key_is_named_with_its_mend(values, message):
    with pytest.raises(qaoi.InputError, match=message):
        qaoi.load(TRACKER, {f"channel.{key}": value for key, value in values.items()})


def test_other_kinds_of_channel_say_which_take_them():
    with pytest.raises(qaoi.InputError, match="goes with kind 'constant' or 'windows' or 'orbit'"):
        qaoi.load(REFERENCE / "leo-qapa.toml", {"channel.outage_share": 0.1})
