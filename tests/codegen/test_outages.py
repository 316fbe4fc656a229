"""What a bundle does about outages: in its fallback, and in when the node doubts its plan."""

from dataclasses import replace

import numpy as np
import pytest

import qaoi
from qaoi.examples import path_of
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.safeguards import safeguards_for
from qaoi_offline.solver import fallback

OUTAGES = {
    "clock.start": "2026-07-24",
    "clock.horizon": "60d",
    "channel.outage_share": 0.2,
    "channel.outage_length": "30min",
}


def is_doubted(policy, doubt, seed):
    trace, total = qaoi.simulate(policy, policy.model.horizon, seed), 0
    for is_hit in trace.delivered[trace.sent]:
        total = max(total + (-doubt.hit if is_hit else doubt.miss), 0)
        if total >= doubt.limit:
            return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize(("charge", "length"), [("delivery", "30min"), ("attempt", "1d")])
def test_outages_raise_no_doubt_but_a_wrong_plan_does(charge, length):
    values = OUTAGES | {"energy.charge": charge, "channel.outage_length": length}
    policy = qaoi.solve(qaoi.load(path_of("river-gauge"), values))
    doubt = safeguards_for(policy).doubt_deaf
    assert not any(is_doubted(policy, doubt, seed) for seed in range(30))
    unaware = replace(policy, model=policy.model.ignoring_outages())
    assert any(is_doubted(policy, safeguards_for(unaware).doubt_deaf, seed) for seed in range(30))
    no_sky = replace(policy, model=replace(policy.model, loss=np.ones(policy.model.horizon)))
    assert is_doubted(no_sky, doubt, seed=0)


def test_the_fallback_spreads_its_tries():
    policy = qaoi.solve(qaoi.load(path_of("buoy"), OUTAGES))
    unaware = fallback.fallback_for(replace(policy, model=policy.model.ignoring_outages()))
    outlook = fallback.outlook(policy).qaoi
    assert outlook < fallback._qaoi_after_the_end(policy, unaware) / 2
    assert policy.metrics.qaoi < outlook < 1.4 * policy.metrics.qaoi


def test_a_bundle_keeps_them(tmp_path):
    policy = qaoi.solve(qaoi.load(path_of("buoy"), OUTAGES | {"clock.horizon": "2d"}))
    qaoi.build(policy, tmp_path / "bundle")
    opened = Bundle.open(tmp_path / "bundle").policy
    assert opened.model.outages == (0.2, 1800)
    assert opened.metrics.qaoi == pytest.approx(policy.metrics.qaoi)
