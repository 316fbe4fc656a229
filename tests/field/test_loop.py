"""From the field and back, with the real firmware on the virtual board."""

import csv
import tomllib
from itertools import pairwise

import pytest

from field_support import VALLEY, qaoi, qaoi_json, under
from qaoi import load, solve
from qaoi_hil.board import NoInterpreter, find_interpreter

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)

NODE = '[node]\nradio = "rockblock"\n'


def fly(folder, planned_mask, true_mask, *settings):
    """Returns the truth, and what `qaoi hil` and then `qaoi field` say of 30 days under it."""
    (truth := folder / "truth.toml").write_text(VALLEY.replace("n = 35", f"n = {true_mask}") + NODE)
    options = [f"--set={each}" for each in (f"channel.min_elevation={planned_mask}", *settings)]
    qaoi("build", truth, *options, "-o", bundle := folder / "bundle")
    log = folder / "log.csv"
    verdict = qaoi_json("hil", bundle, "--truth", truth, "--slots", 43_200, "--log", log)
    return load(truth), verdict, qaoi_json("field", bundle, log, "-o", folder / "field.html")


def rise_over_the_best(truth, lines):
    channel = tomllib.loads(lines)["channel"]
    replanned = solve(truth.with_values({f"channel.{key}": each for key, each in channel.items()}))
    return under(replanned, truth).metrics.qaoi / solve(truth).metrics.qaoi - 1


def test_a_plan_for_25_degrees_is_mended_by_a_month_under_35(tmp_path):
    truth, verdict, result = fly(tmp_path, 25, 35)
    fit = result["modems"][0]["fit"]
    assert result["qaoi"] == pytest.approx(verdict["qaoi"], rel=0.05)
    assert result["qaoi"] > 2 * result["predicted_qaoi"]
    assert fit["verdict"] == "differs"
    assert fit["mask"]["interval"][0] <= 35 <= fit["mask"]["interval"][1]
    assert rise_over_the_best(truth, fit["lines"]) < 0.15
    assert "Loss by elevation" in (tmp_path / "field.html").read_text("utf-8")


@pytest.mark.slow
def test_a_node_that_doubts_its_plan_still_shows_the_mask(tmp_path):
    truth, _, result = fly(tmp_path, 25, 55)
    (modem,) = result["modems"]
    assert modem["flags"]["plan_doubted"] > modem["messages"] / 4
    assert modem["fit"]["mask"]["value"] == pytest.approx(55, abs=3)
    assert rise_over_the_best(truth, modem["fit"]["lines"]) < 0.3  # Only some 40 deliveries.


@pytest.mark.slow
def test_every_hourly_reading_reaches_the_series(tmp_path):
    _, verdict, _ = fly(tmp_path, 35, 35, "node.sample_every=1h", "node.credits=3")
    qaoi("decode", tmp_path / "log.csv", "-o", tmp_path / "readings.csv")
    with (tmp_path / "readings.csv").open(encoding="utf-8") as file:
        hours = [row["sampled_at"][:13] for row in csv.DictReader(file) if row["source"] == "timer"]
    assert all(earlier < later for earlier, later in pairwise(hours))
    assert len(hours) == verdict["readings"]["arrived"] > 29 * 24


def test_a_log_of_several_stretches_has_a_modem_for_each(tmp_path):
    (site := tmp_path / "site.toml").write_text(VALLEY.replace("30d", "2d"))
    qaoi("build", site, "-o", tmp_path / "bundle")
    log = tmp_path / "log.csv"
    verdict = qaoi_json("hil", tmp_path / "bundle", "--slots", 3 * 2880, "--log", log)
    modems = qaoi_json("field", tmp_path / "bundle", log)["modems"]
    assert [each["modem"] for each in modems] == [f"RockBLOCK {run}" for run in range(3)]
    assert sum(each["messages"] for each in modems) == verdict["deliveries"]
