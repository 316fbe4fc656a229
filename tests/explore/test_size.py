from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import pytest

import qaoi
from qaoi.explore.rates import candidate_rates, rate_text
from qaoi_offline.solver.lasting import Lasting
from qaoi_offline.solver.processes import build_model


def settings(values):
    return [f"--set={key}={value}" for key, value in values.items()]


def age_with(scenario, name, rate, percentile=None):
    scenario = scenario.with_values({"energy.rate": rate})
    model = build_model(scenario)
    lasting = Lasting.planned(scenario, model, name)
    ages = lasting.run.ages(lasting.policy)
    return ages.percentile(percentile) if percentile else ages.mean


def test_greedy_needs_the_closed_form_rate(cli):
    # It sends each token as it comes, so the age is geometric: P(delivery) = rate * (1 - loss).
    mean = cli.json("size", "stationary.toml", "--target", "7min")
    assert 1 <= mean["baselines"]["greedy"]["rate"] * 0.8 * 7 <= 1.01
    tail = cli.json("size", "stationary.toml", "--target", 7, "--percentile", "p90")
    assert 1 <= tail["baselines"]["greedy"]["rate"] * 0.8 / (1 - 0.1 ** (1 / 7)) <= 1.01


def test_without_loss_one_steady_token_a_query_is_just_enough(cli):
    values = {"channel.loss": 0, "energy.refill": "steady"}
    answer = cli.json("size", "stationary.toml", *settings(values), "--target", 1)
    assert (answer["rate"], answer["rate_setting"]) == (0.1, "144/day")


@pytest.mark.slow
@pytest.mark.parametrize("percentile", [None, 80])
def test_each_rate_reaches_the_target_and_one_percent_less_misses(cli, percentile):
    options = ["--percentile", percentile] if percentile else []
    answer = cli.json("size", "orbit.toml", "--target", "290min", *options)
    scenario = qaoi.load("orbit.toml")
    needs = {"optimal": answer, **answer["baselines"]}
    assert answer["reachable"] and answer["baselines"]["greedy"]["reachable"]
    for name, need in needs.items():
        if need["reachable"] and need["rate"]:
            assert age_with(scenario, name, need["rate_setting"], percentile) <= 290
            assert age_with(scenario, name, need["rate_that_misses"], percentile) > 290
            assert need["rate_that_misses"] >= 0.99 * need["rate"]


def test_a_lucky_interval_is_found_below_rates_that_miss(cli):
    # Sends every 10 slots come just before each query; every 9, 8, 7 or 6 they drift.
    values = {"channel.loss": 0, "queries.offset": 1, "energy.refill": "steady"}
    scenario = qaoi.load("stationary.toml", values)
    assert all(age_with(scenario, "fixed", 1 / interval) > 1.5 for interval in (6, 7, 8, 9))
    answer = cli.json("size", "stationary.toml", *settings(values), "--target", 1.5)
    assert answer["baselines"]["fixed"]["rate"] == 0.1


def test_the_search_for_a_fixed_interval_agrees_with_trying_every_rate(cli):
    values = {"channel.loss": 0.05, "queries.offset": 1, "energy.bucket": 5}
    scenario = qaoi.load("stationary.toml", values)
    rates = [
        float(rate) for rate in candidate_rates(scenario, build_model(scenario)) if rate > 0.06
    ]
    least = next(rate for rate in rates if age_with(scenario, "fixed", rate) <= 3)
    assert age_with(scenario, "fixed", 0.125) > 3 and least < 0.125
    answer = cli.json("size", "stationary.toml", *settings(values), "--target", 3)
    assert answer["baselines"]["fixed"]["rate"] == least


def test_an_unreachable_target_gives_the_best_possible(cli):
    # Each query comes just before a pass of two slots in ten, so it reads an age of 9 at best.
    values = {"channel": '{kind="periodic", period=10, window=2, loss=0}'}
    command = "size", "stationary.toml", *settings(values), "--target", "5min"
    assert "the best possible is 9 min" in cli(*command, status=1).stderr
    answer = cli.json(*command, status=1)
    assert (answer["reachable"], answer["rate"], answer["age"]) == (False, None, pytest.approx(9))


def test_a_cap_that_flatters_the_mean_is_pointed_out(cli):
    result = cli("size", "stationary.toml", "--target", 8, "--set", "policy.max_age=15")
    assert "the real mean is higher" in result.stderr


def test_the_printed_setting_can_be_pasted(cli):
    options = "--set", "energy.refill=steady", "--target", "12min", "--percentile", 95
    line = cli("size", "stationary.toml", *options).stdout.splitlines()[1]
    text = Path("stationary.toml").read_text().replace("rate = 0.2", line.replace("energy.", ""))
    Path("sized.toml").write_text(text + 'refill = "steady"')
    assert cli.json("solve", "sized.toml")["qaoi_percentiles"]["p95"] <= 12


@pytest.mark.parametrize("refill", ["random", "steady"])
@pytest.mark.parametrize("slot", ["60s", "7s", "250ms"])
def test_candidates_are_close_together_and_exact_as_text(folder, slot, refill):
    scenario = qaoi.load("stationary.toml", {"clock.slot": slot, "energy.refill": refill})
    rates = candidate_rates(scenario, build_model(scenario))
    assert all(1 < high / low < 1.17 for low, high in pairwise(rates))
    for rate in rates[::7]:
        text = rate_text(rate, scenario.timeline.slot_s)
        assert scenario.with_values({"energy.rate": text}).settings.energy.rate == rate
    if refill == "steady":
        assert max(rate.denominator for rate in rates if rate > Fraction(1, 20)) <= 1200


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--target", "soon"], "not a duration"),
        (["--target", "-3"], "above 0"),
        (["--target", "nan"], "above 0"),
        (["--target", "5", "--percentile", "0.95"], "such as 95"),
        (["--target", "50", "--set", "policy.max_age=40"], "policy.max_age"),
        (["--target", "5", "--set", "channel.loss=1"], "unbounded"),
    ],
)
def test_bad_input(cli, options, words):
    assert words in cli("size", "stationary.toml", *options, status=2).stderr
