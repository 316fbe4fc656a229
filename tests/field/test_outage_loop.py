"""From outages in the field to a plan for them, with the real firmware on the virtual board."""

import tomllib
from dataclasses import replace

import pytest

from field_support import qaoi, qaoi_json
from qaoi import load, solve
from qaoi_hil.board import NoInterpreter, find_interpreter

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)

TRUTH = """
clock = { start = 2026-07-24, horizon = "20d" }
channel = { kind = "constant", loss = 0.03, outage_share = 0.25, outage_length = "5min" }
queries = { kind = "schedule", times = ["00:00", "03:00", "06:00", "09:00", "12:00", "15:00"] }
energy = { rate = "24/day", bucket = 6, refill = "steady" }
node = { radio = "rockblock" }
"""


@pytest.mark.slow
def test_a_plan_that_knew_of_no_outages_is_mended_by_its_log(tmp_path):
    (path := tmp_path / "truth.toml").write_text(TRUTH)
    qaoi("build", path, "--set=channel.outage_share=0", "-o", bundle := tmp_path / "bundle")
    log = tmp_path / "log.csv"
    qaoi("hil", bundle, "--truth", path, "--slots", 28_800, "--log", log)
    fit = qaoi_json("field", bundle, log)["modems"][0]["fit"]
    assert (fit["verdict"], fit["outages"]["verdict"]) == ("differs", "found")
    for key, true in (("share", 0.25), ("length_s", 300)):
        low, high = fit["outages"][key]["interval"]
        assert low <= true <= high < 4 * low

    best, fitted = solve(truth := load(path)), tomllib.loads(fit["lines"])["channel"]
    plans = ({"outage_share": 0}, fitted)
    before, after = (
        replace(
            solve(truth.with_values({"channel": truth.document["channel"] | keys})),
            model=best.model,
        ).metrics.qaoi
        for keys in plans
    )
    assert after < 1.1 * best.metrics.qaoi < before / 1.5
