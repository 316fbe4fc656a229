"""Scenarios given as mappings, and rules given as functions."""

import tomllib

import numpy as np
import pytest

import qaoi
from support import REFERENCE

TABLES = {
    "channel": {"kind": "periodic", "loss": [0.2, 1, 0.5]},
    "queries": {"kind": "periodic", "period": 4, "offset": 1},
    "energy": {"rate": 0.25, "bucket": 3},
}
MARKOV = {"channel": {"kind": "markov", "transitions": [[0.7, 0.3], [0.5, 0.5]], "loss": [0.1, 1]}}


def test_a_mapping_gives_the_scenario_of_its_file(monkeypatch):
    monkeypatch.chdir(REFERENCE)
    path = REFERENCE / "contacts-steady.toml"
    tables = tomllib.loads(path.read_text())
    ours, files = (qaoi.solve(qaoi.load(each, {"energy.bucket": 2})) for each in (tables, path))
    assert ours.metrics.qaoi == files.metrics.qaoi
    assert tables == tomllib.loads(path.read_text())


def test_a_mapping_may_hold_numpy_values_and_none():
    channel = {"kind": "periodic", "loss": np.array([0.2, 1, 0.5])}
    scenario = qaoi.load(TABLES | {"channel": channel, "policy": {"max_age": None}})
    assert scenario.settings.channel == qaoi.load(TABLES).settings.channel


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "channel"),
        (TABLES | {"energy": {1: 2}}, "energy.1: a key is text"),
        (3, "a path or a mapping"),
    ],
)
def test_what_is_no_scenario_is_refused(given, message):
    with pytest.raises(qaoi.InputError, match=message):
        qaoi.load(given)


def test_sending_whenever_there_is_a_token_gives_a_geometric_age():
    scenario = qaoi.load(TABLES, {"channel": {"kind": "constant", "loss": 0.2}})
    policy = qaoi.policy_from_rule(scenario, lambda: True)
    assert qaoi.evaluate(policy).qaoi == pytest.approx(1 / (0.25 * 0.8))


@pytest.mark.parametrize("values", [{}, MARKOV, {"energy.refill": "steady"}])
def test_the_optimum_written_as_a_rule_has_its_metrics(values):
    scenario = qaoi.load(TABLES, values | {"policy.max_age": 60})
    best = qaoi.solve(scenario)
    policy = qaoi.policy_from_rule(
        scenario,
        lambda age, tokens, channel, query, slot: best.sends(age, tokens, channel, query, slot),
    )
    assert qaoi.evaluate(policy).qaoi == pytest.approx(best.metrics.qaoi)


@pytest.mark.parametrize("source", [TABLES, REFERENCE / "contacts-steady.toml"])
def test_a_simulation_does_what_the_rule_says(source):
    def rule(age, tokens, slot):
        return (slot % 5 < 2) & (age >= 9 - 2 * tokens) & (age != 12)

    policy = qaoi.policy_from_rule(qaoi.load(source), rule, period=5, up_to_age=20)
    trace = qaoi.simulate(policy, 1000)
    expected = rule(trace.age, trace.tokens, np.arange(1000)) & (trace.tokens > 0)
    assert expected.any() and np.array_equal(trace.sent, expected)


def test_a_rule_that_waits_for_a_link_is_the_greedy_baseline():
    policy = qaoi.policy_from_rule(
        qaoi.load(REFERENCE / "contacts-steady.toml"), lambda loss: loss < 1
    )
    assert qaoi.evaluate(policy).qaoi == pytest.approx(qaoi.compare(policy)["greedy"].qaoi)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: qaoi.evaluate(lambda age: age > 3), "policy_from_rule"),
        (lambda s: qaoi.simulate(s, 10), "policy_from_rule"),
        (lambda s: qaoi.policy_from_rule(s, lambda a: a > 3), "'a' is unknown.*age, tokens"),
        (lambda s: qaoi.policy_from_rule(s, lambda slot: True, period=0), "period=0"),
        (lambda s: qaoi.evaluate(qaoi.policy_from_rule(s, lambda: False)), "unbounded"),
        (lambda s: qaoi.policy_from_rule(s, lambda age, slot: age > 3 and slot, 1001), "up_to_age"),
    ],
)
def test_a_mistake_is_told_with_its_mend(call, message):
    with pytest.raises(qaoi.InputError, match=message):
        call(qaoi.load(TABLES))
