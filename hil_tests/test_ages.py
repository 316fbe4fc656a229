"""The interval against the harness's own worlds, which share no code with the simulator."""

from random import Random
from statistics import fmean, stdev

import numpy as np
import pytest

import qaoi
from qaoi_hil.faults.schedule import Schedule
from qaoi_hil.judging.ages import qaoi_interval
from qaoi_hil.world.draws import Environment
from qaoi_hil.world.run import Run
from support import REFERENCE


@pytest.mark.parametrize(
    ("name", "slots", "tests"),
    [("geo-qapa", 1000, 300), ("gilbert-pq", 1000, 200), ("contacts-random", 10_080, 40)],
)
def test_correct_nodes_fall_inside_and_centre_on_the_prediction(tmp_path, name, slots, tests):
    bundle = qaoi.build(qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml")), tmp_path)
    results, run = [], Run(0, slots, Schedule((), 0, Random()), has_energy_file=True)
    for seed in range(tests):
        world = Environment.draw(bundle.policy, run, np.random.default_rng(seed))
        results.append(fmean(world.ages_at_queries(world.ages_under(bundle.policy))))
    interval = qaoi_interval(bundle.policy, [(0, slots)], 0)
    assert all(result in interval for result in results)
    assert max(1, fmean(results) - 5 * stdev(results)) <= interval.low
    assert interval.high < 4 * max(results)
    # A run starts with a full bucket, which the long-run prediction has forgotten.
    tolerance = 4 * stdev(results) / tests**0.5 + 0.05 * fmean(results)
    assert fmean(results) == pytest.approx(bundle.manifest.predicted.qaoi, abs=tolerance)


def test_a_rare_result_gets_more_simulations_before_it_is_rejected():
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-qapa.toml", {"channel.loss": 0.001}))
    usual = qaoi_interval(policy, [(0, 40)], 0)
    assert 2.0 not in usual
    widened = qaoi_interval(policy, [(0, 40)], 0, lambda interval: 2.0 in interval)
    assert 2.0 in widened
    assert widened.confidence > usual.confidence
