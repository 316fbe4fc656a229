"""The forward pass, stretches, months and baselines, against the distribution over every state."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import qaoi
from dense_calendar import calendars, follow
from qaoi import examples
from qaoi_offline.solver.baselines import BASELINES, baseline, best_baseline
from qaoi_offline.solver.calendar import evaluation
from qaoi_offline.solver.calendar.months import by_month
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.rules_of_thumb import best_tries
from stretches import evaluate_stretch
from support import ORBITS, REFERENCE, needs_orbits

CONTACTS = REFERENCE / "contacts-random.toml"
policy_names = st.sampled_from([None, *BASELINES])


def policy_of(calendar, name):
    scenario, model = calendar
    return baseline(scenario, model, name) if name else qaoi.solve(scenario, model=model)


def assert_same_means(metrics, dense):
    for name in ("qaoi", "aoi", "delivery_rate", "expected_age"):
        assert getattr(metrics, name) == pytest.approx(getattr(dense, name), rel=1e-9, abs=1e-12)
    assert metrics.send_probability == pytest.approx(dense.sends, abs=1e-11)


@settings(max_examples=60)
@given(calendars(), policy_names, st.data())
def test_a_stretch_from_any_state_has_the_exact_distributions(calendar, name, data):
    policy = policy_of(calendar, name)
    horizon = policy.model.horizon
    first = data.draw(st.integers(0, horizon - 1))
    slots = data.draw(st.sampled_from([horizon - first, (horizon - first + 1) // 2]))
    state = data.draw(st.integers(1, 300)), data.draw(st.integers(0, policy.rules.bucket))
    assume(policy.model.query_probability[first + 1 : first + slots + 1].any())
    metrics, dense = (each(policy, first, slots, *state) for each in (evaluate_stretch, follow))
    assert_same_means(metrics, dense)
    for ours, pmf in (
        (metrics.qaoi_distribution, dense.qaoi_pmf),
        (metrics.aoi_distribution, dense.aoi_pmf),
    ):
        assert ours.pmf == pytest.approx(pmf[: len(ours.pmf)], abs=1e-11)


@settings(max_examples=40)
@given(calendars(tolerances=(0, 0.05)), policy_names)
def test_folding_keeps_every_mean_however_coarse(calendar, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluation, "_RESOLUTION_TIMES_ROWS", 0)
        patch.setattr(evaluation, "_LEAST_RESOLUTION", 1)
        policy = policy_of(calendar, name)
        assert_same_means(policy.metrics, follow(policy))


def test_folding_blurs_the_distribution_only_a_little(monkeypatch):
    scenario = qaoi.load(
        CONTACTS,
        {
            "channel": {"kind": "constant", "loss": 0.3},
            "queries": {"kind": "schedule", "times": ["06:00", "18:00"]},
        },
    )
    exact = baseline(scenario, build_model(scenario), "greedy").metrics.aoi_distribution
    monkeypatch.setattr(evaluation, "_RESOLUTION_TIMES_ROWS", 0)
    folded = baseline(scenario, build_model(scenario), "greedy").metrics.aoi_distribution
    assert 1e-9 < np.abs(folded.ccdf[:2000] - exact.ccdf[:2000]).max() < 1e-3


def test_months_follow_the_wall_clock_and_add_up():
    values = {
        "clock": {"slot": "1h", "start": "2026-01-30T00:00:00Z", "horizon": "33d"},
        "channel": {"kind": "constant", "loss": 0.3},
        "queries": {"kind": "schedule", "times": "00:00", "timezone": "Pacific/Auckland"},
        "energy.rate": "2/day",
    }
    policy = qaoi.solve(qaoi.load(CONTACTS, values))
    months = by_month(policy.model, policy.metrics, ZoneInfo("Pacific/Auckland"))
    dense = follow(policy)
    assert [(each.first_day, each.queries) for each in months] == [
        (date(2026, 1, 1), 1),
        (date(2026, 2, 1), 28),
        (date(2026, 3, 1), 4),
    ]
    ages = dense.expected_age[dense.expected_age > 0]
    assert [each.qaoi for each in months] == pytest.approx(
        [ages[0], ages[1:29].mean(), ages[29:].mean()]
    )
    assert sum(each.sends for each in months) == pytest.approx(dense.sends.sum())


def retry_with(scenario, model, tries):
    """Written slot by slot, from the rule's words."""
    thresholds, links = np.zeros((model.horizon, model.energy.bucket), int), []
    for slot in range(model.horizon - model.latency):
        links += [slot] * int(model.loss[slot] < 1)
        if model.query_probability[slot + 1 + model.latency]:
            for link in links[-tries:]:
                thresholds[link] = link - links[-tries:][0] + 1
            links = []
    return Policy(scenario, model, Layout(model.horizon), Rules.from_thresholds(thresholds))


@pytest.mark.parametrize("name", ["random", "steady", "airtime", "latency", "daylight"])
def test_retry_has_the_best_number_of_tries(name):
    scenario = qaoi.load(REFERENCE / f"contacts-{name}.toml")
    model = build_model(scenario)
    ages = [retry_with(scenario, model, tries).metrics.qaoi for tries in range(1, 25)]
    assert baseline(scenario, model, "retry").metrics.qaoi == pytest.approx(min(ages))


@needs_orbits
@pytest.mark.parametrize(("latitude", "simulated"), [(61, 20.4), (28, 43.9)])
def test_retry_on_real_iridium_agrees_with_a_separate_simulation(latitude, simulated):
    channel = {
        "kind": "orbit",
        "elements": ORBITS / "2026-07-24" / "iridium-next.tle",
        "latitude": latitude,
        "longitude": 7,
        "min_elevation": 35,
        "loss": [[35, 0.5], [70, 0.1]],
    }
    clock = {"start": "2026-07-24T00:00:00Z", "horizon": "21d"}
    values = {"clock": clock, "channel": channel, "energy.refill": "steady"}
    scenario = qaoi.load(examples.path_of("iridium-valley"), values)
    found = baseline(scenario, build_model(scenario), "retry").metrics.qaoi
    assert found == pytest.approx(simulated, abs=0.1)


@pytest.mark.parametrize("best", [1, 2, 5, 17, 140, 1000])
def test_the_search_for_tries_finds_a_far_minimum_in_few_steps(best):
    asked = []
    assert best_tries(lambda tries: asked.append(tries) or 9 + abs(tries - best), 1000) == best
    assert len(asked) == len(set(asked)) < 35


def test_the_best_baseline_is_the_freshest_of_those_computed():
    results = qaoi.compare(qaoi.solve(qaoi.load(CONTACTS)))
    name, metrics = best_baseline(results)
    assert metrics is results[name]
    assert all(metrics.qaoi <= each.qaoi for each in results.values())
    assert best_baseline({**results, name: None})[1].qaoi > metrics.qaoi
    assert best_baseline(dict.fromkeys(results)) is None
