"""A correct node passes under outages, and does not doubt its plan for them."""

import pytest

import qaoi
from qaoi.examples import path_of

START = {"clock.start": "2026-07-24", "node.modem_sleep_pin": 4}


@pytest.mark.slow
def test_a_node_that_retries_through_long_outages_keeps_to_its_plan(hil):
    values = {"channel.outage_share": 0.3, "channel.outage_length": "1h", "clock.horizon": "6d"}
    scenario = qaoi.load(path_of("river-gauge"), START | values | {"energy.charge": "delivery"})
    verdict = hil(scenario, slots=6 * 1440, seed=2)
    assert verdict.attempts > 2.5 * verdict.deliveries
    assert not any(message.flags for message in verdict.messages)


def test_a_plan_without_dates_can_be_tested_under_outages(hil, tmp_path):
    channel = 'kind = "constant"\nloss = 0\noutage_share = 0.5\noutage_length = "5min"'
    (truth := tmp_path / "truth.toml").write_text(f"[channel]\n{channel}\n")
    verdict = hil(qaoi.load(path_of("geo")), slots=2000, truth=truth)
    assert 0.2 < verdict.deliveries / verdict.attempts < 0.6
    assert verdict.qaoi_interval[0] > verdict.predicted_qaoi
