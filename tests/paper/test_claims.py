"""The claims that docs/reference/paper.md lists, at the paper's parameters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qaoi
from qaoi.paper import episodes
from qaoi.paper.catalogue import CHARTS, CONSTANT, GILBERT, RANDOM_QUERIES
from qaoi.paper.settings import Setting

solved = cache(Setting.solve)


def pq_and_qapa(setting):
    return [solved(each).metrics for each in setting.for_both_systems()]


def test_on_a_finite_horizon_qapa_is_fresher_with_fewer_sends_and_eaoi_sends_least():
    def means(system):
        outcome = episodes.outcome(system)
        pmfs = (outcome.qaoi_pmf, outcome.aoi_pmf, outcome.sends_pmf)
        return [pmf @ np.arange(len(pmf)) for pmf in pmfs]

    at_query, overall, sends = zip(*map(means, ("PQ", "QAPA", "EAoI")), strict=True)
    assert at_query[1] < at_query[2] < at_query[0]
    assert overall[0] < min(overall[1:])
    assert sends[2] < sends[1] < sends[0]


@pytest.mark.parametrize("send_cost", episodes.SEND_COSTS)
def test_qapa_is_keenest_in_the_last_slot_and_eaoi_in_the_one_before(send_cost):
    qapa, eaoi = (episodes.episode(name, send_cost).thresholds(1000) for name in ("QAPA", "EAoI"))
    assert list(qapa) == sorted(qapa, reverse=True)
    assert eaoi.argmin() == episodes.SLOTS - 2


def test_pq_waits_eight_slots_with_one_token_and_four_with_four():
    rules = solved(Setting("PQ")).policy.rules
    thresholds = [rules.switch_points(0, tokens) for tokens in range(1, 11)]
    assert thresholds == [[9], [7], [6], [5], [4], [4], [3], [3], [3], [2]]


def test_under_pq_the_age_does_not_depend_on_the_time_since_a_query():
    pmfs = qaoi.age_by_slots_since_query(solved(Setting("PQ")).policy)
    assert len(pmfs) == 40
    assert np.ptp(pmfs, axis=0).max() < 1e-9


def test_the_bound_of_six_is_reached_only_with_steady_refill():
    starved = Setting(loss=0, rate=0.05, query_period=10)
    steady = starved.scenario().with_values({"energy.refill": "steady"})
    assert qaoi.evaluate(qaoi.solve(steady)).qaoi == pytest.approx((1 + 11) / 2)
    assert 6.5 < solved(replace(starved, discount=None)).metrics.qaoi < solved(starved).metrics.qaoi


def test_pq_has_the_lower_aoi_only_without_the_discount():
    lossy = Setting(loss=0.7, rate=0.05)
    pq, qapa = pq_and_qapa(lossy)
    assert qapa.aoi < pq.aoi
    assert qapa.qaoi < pq.qaoi
    pq, qapa = pq_and_qapa(replace(lossy, discount=None))
    assert pq.aoi < qapa.aoi


def test_the_simple_rule_is_nearer_to_qapa_than_to_pq():
    pq, qapa = pq_and_qapa(CONSTANT)
    simple = qaoi.compare(solved(CONSTANT).policy)["simple"]
    assert qapa.qaoi < simple.qaoi < qapa.qaoi + 0.1 * (pq.qaoi - qapa.qaoi)


@pytest.mark.parametrize("pass_period", [5, 10, 20])
def test_no_query_reads_an_age_below_the_pass_period_less_one(pass_period):
    pq, qapa = pq_and_qapa(Setting(loss=0, pass_period=pass_period))
    assert pq.qaoi_distribution.percentile(0) == pass_period - 1
    assert qapa.qaoi == pytest.approx(pass_period - 1)


@pytest.mark.parametrize("pass_period", [1, 5, 10, 20])
def test_an_age_of_about_twenty_slots_needs_the_token_rate_of_the_text(pass_period):
    text, caption = (
        solved(Setting("PQ", 0, rate, 40, pass_period)).metrics for rate in (0.05, 0.1)
    )
    assert 16 < text.aoi < 20
    assert caption.aoi < 10
    assert text.qaoi - text.aoi == pytest.approx(max(pass_period / 2 - 1, 0), abs=0.5)


def test_pq_and_qapa_are_one_policy_under_bernoulli_queries():
    # The textbook method does not know this shortcut, so it tests the claim.
    changes = {"queries": {"kind": "bernoulli", "probability": 1 / 40}, "policy.max_age": 400}
    qapa = qaoi.solve(CONSTANT.scenario().with_values(changes), method="textbook")
    pq = solved(Setting("PQ"))
    for query in (0, 1):
        for tokens in range(1, 11):
            assert qapa.rules.switch_points(query, tokens) == pq.policy.rules.switch_points(
                0, tokens
            )
    assert qaoi.evaluate(qapa).qaoi == pytest.approx(pq.metrics.aoi)


def test_random_queries_leave_qapa_a_smaller_gain_that_is_not_negligible():
    def gain(setting):
        pq, qapa = pq_and_qapa(setting)
        return 1 - qapa.qaoi / pq.qaoi

    assert 0.25 < gain(RANDOM_QUERIES) < gain(CONSTANT)
    assert 0.1 < gain(replace(RANDOM_QUERIES, loss=0.7)) < gain(RANDOM_QUERIES)


def test_qapa_has_the_better_aoi_tail_on_gilbert_elliott_only_with_the_discount():
    pq, qapa = pq_and_qapa(GILBERT)
    assert pq.aoi < qapa.aoi
    assert (qapa.aoi_distribution.ccdf[25:100] < pq.aoi_distribution.ccdf[25:100]).all()
    pq, qapa = pq_and_qapa(replace(GILBERT, discount=None))
    assert (qapa.aoi_distribution.ccdf[25:100] > pq.aoi_distribution.ccdf[25:100]).all()


@pytest.mark.parametrize(("label", "setting"), CHARTS["discount"].cases)
def test_the_long_run_average_beats_the_discount(label, setting):
    assert (
        solved(replace(setting, discount=None)).metrics.qaoi < 0.98 * solved(setting).metrics.qaoi
    )
