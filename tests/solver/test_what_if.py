"""What a plan gives on another channel than its own."""

from dataclasses import replace

import numpy as np
import pytest

import qaoi
from dense_calendar import follow
from qaoi.examples import path_of
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.what_if import on_channel_of, replanned, wrong_guesses
from support import REFERENCE

TYPICAL = {"channel.outage_share": 0.18, "channel.outage_length": "70s"}
SKYLINE = [[0, 20], [120, 50], [240, 20]]


def valley(values):
    return qaoi.load(path_of("river-gauge"), {"clock.start": "2026-07-24", **values})


def flown(policy, values):
    return replace(policy, model=build_model(policy.scenario.with_values(values)))


def test_each_figure_is_that_of_the_scenario_with_the_guess_changed():
    policy = qaoi.solve(valley({"clock.horizon": "20h", "channel.horizon_mask": SKYLINE}))
    found, higher = wrong_guesses(policy), [[azimuth, each + 10] for azimuth, each in SKYLINE]
    for figure, values in (
        (found.higher_mask, {"channel.min_elevation": 45, "channel.horizon_mask": higher}),
        (found.half_get_through, {"channel.loss": [[35, 0.75], [70, 0.55]]}),
        (found.typical_outages, TYPICAL),
    ):
        assert figure == pytest.approx(follow(flown(policy, values)).qaoi)
        assert figure > found.as_planned == policy.metrics.qaoi


def test_a_long_plan_is_judged_by_its_first_month():
    policy = qaoi.solve(valley({"clock.horizon": "45d", **TYPICAL}))
    found, month = wrong_guesses(policy), slice(30 * 1440 + 1)
    assert (found.slots, found.typical_outages) == (30 * 1440, None)
    for figure, values in (
        (found.as_planned, {}),
        (found.higher_mask, {"channel.min_elevation": 45}),
    ):
        assert figure == pytest.approx(flown(policy, values).metrics.expected_age[month].sum() / 60)


def test_a_mask_that_hides_every_pass_leaves_the_age_to_grow():
    values = {"clock.horizon": "1d", "channel.min_elevation": 71, "clock.slot": "10s"}
    policy = qaoi.solve(valley(values | {"channel.horizon_mask": [[0, 80]]}))
    # The queries come at 05:00 and 15:00 UTC, and the age is 1 at midnight.
    assert wrong_guesses(policy).higher_mask == pytest.approx(10 * 360 + 1)


def test_a_plan_without_dates_meets_outages_as_it_would_on_a_long_calendar():
    values = {"clock.start": "2026-07-24", "clock.horizon": 40_000, "policy.max_age": 400}
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-qapa.toml", values))
    truth = policy.scenario.with_values(TYPICAL | {"queries.offset": 0})
    rules, repeats = policy.rules, 40_000 // policy.layout.period
    offsets = [
        0,
        *(each + n * len(rules.switches) for n in range(repeats) for each in rules.offsets[1:]),
    ]
    unrolled = Rules(rules.bucket, np.array(offsets), np.tile(rules.switches, repeats))
    dated = qaoi.Policy(truth, build_model(truth), Layout(40_000), unrolled)
    assert wrong_guesses(policy).typical_outages == pytest.approx(dated.metrics.qaoi, rel=0.01)
    assert on_channel_of(policy, truth).metrics.qaoi == wrong_guesses(policy).typical_outages


def test_a_new_plan_for_them_cannot_see_them_either():
    values = {"clock.start": "2026-07-24", "clock.horizon": "1d", "policy": {}}
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-qapa.toml", values))
    truth = policy.scenario.with_values(TYPICAL)
    best = qaoi.solve(truth).metrics.qaoi
    assert replanned(on_channel_of(policy, truth)).metrics.qaoi == pytest.approx(best)


def test_a_plan_for_outages_can_be_flown_without_them():
    policy = qaoi.solve(qaoi.load(REFERENCE / "outages" / "tracker.toml"))
    clear = policy.scenario.with_values({"channel.outage_share": 0, "channel.loss": 0})
    metrics = on_channel_of(policy, clear).metrics
    assert metrics.delivery_rate == metrics.tx_rate > 0
