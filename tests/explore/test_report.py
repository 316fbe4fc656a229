import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import qaoi
from qaoi.report.strips import StripChart
from qaoi.report.thresholds import ThresholdMap
from qaoi_hil.board import NoInterpreter, find_interpreter
from qaoi_offline.site.scenario import from_document
from support import REFERENCE, ROOT

RESULT = {"passed": False, "slots": 900, "mismatches": 3, "qaoi": 7.25, "predicted_qaoi": 6.5}


class Page(HTMLParser):
    def __init__(self, path="out.html"):
        super().__init__()
        self.tags, self.attributes, self._pieces = [], [], []
        self.feed(Path(path).read_text("utf-8"))
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self._pieces.append(data)


def report(cli, scenario, *options):
    cli("report", scenario, "-o", "out.html", *options)
    return Page()


def test_the_answer_comes_first_in_real_units(cli):
    expected = json.loads((REFERENCE / "leo-qapa.json").read_text())
    page = report(cli, REFERENCE / "leo-qapa.toml")
    assert f"the data is {expected['qaoi']:.3g} min old on average" in page.text
    assert "which arrive in 144 attempts" in page.text  # all of 0.1 a minute
    table_bytes = cli.json("build", REFERENCE / "leo-qapa.toml", "-o", "bundle")["table_bytes"]
    assert f"{table_bytes:,} bytes" in page.text


def test_the_page_is_small_self_contained_and_repeatable(cli):
    page, content = report(cli, "orbit.toml"), Path("out.html").read_text("utf-8")
    assert len(content) < 200_000
    assert page.tags.count("svg") == 8 and not {"script", "link", "iframe"} & set(page.tags)
    ids = [value for name, value in page.attributes if name == "id"]
    targets = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    targets += re.findall(r"url\((.*?)\)", content)
    assert len(ids) == len(set(ids))
    assert all(each.startswith("data:") or each.removeprefix("#") in ids for each in targets)
    report(cli, "orbit.toml")
    assert Path("out.html").read_text("utf-8") == content


def test_a_name_that_promises_another_format_gets_a_warning(cli):
    assert "written as HTML" in cli("report", "stationary.toml", "-o", "page.pdf").stderr


def test_names_stay_text(cli):
    name = "<img src=x>&amp;{{ 1 }}$x^$"
    Path("flock.tle").rename(f"{name}.tle")
    Path(f"{name}.toml").write_text(Path("orbit.toml").read_text().replace("flock", name))
    Path("hil.json").write_text(json.dumps(RESULT | {"failures": [name], "plan_id": name}))
    page = report(cli, f"{name}.toml", "--hil", "hil.json", "--start", "2026-04-10")
    assert "img" not in page.tags
    for shown in (f"{name}.toml", f"{name}.tle: the elements", f"another plan ({name})"):
        assert shown in page.text


def test_a_harness_result_is_shown_beside_the_prediction(cli):
    try:
        find_interpreter()
    except NoInterpreter as error:
        pytest.skip(str(error))
    cli("build", "stationary.toml", "-o", "bundle")
    result = cli.json("hil", "bundle", "--slots", 500)
    Path("hil.json").write_text(json.dumps(result), "utf-16")  # as PowerShell redirects
    text = report(cli, "bundle/scenario.toml", "--hil", "hil.json").text
    assert "the test passed" in text and "another plan" not in text
    assert f"{result['qaoi_interval'][1]:.3g} min" in text


def test_a_failed_test_of_another_plan_is_named_as_both(cli):
    power = {"mah_per_day": 12.5, "predicted_mah_per_day": 13.1, "life_days": 730.5}
    Path("hil.json").write_text(json.dumps(RESULT | {"power": power, "longest_silence": 180}))
    text = report(cli, "stationary.toml", "--hil", "hil.json").text
    assert "12.5 mAhpredicted 13.1 mAh; lasts 2 years" in text and "silence3 h" in text
    for words in ("the test failed", "another plan", "Measured7.25 min", "Predicted6.5 min"):
        assert words in text


@pytest.mark.parametrize("content", ["", "PASSED", "[]", json.dumps(RESULT | {"qaoi": "low"})])
def test_what_is_no_harness_result_is_refused(cli, content):
    Path("hil.json").write_text(content)
    result = cli("report", "stationary.toml", "-o", "out.html", "--hil", "hil.json", status=2)
    assert "hil.json" in result.stderr and "qaoi hil DIR --json" in result.stderr


def test_a_users_file_is_not_overwritten(cli):
    before = Path("orbit.toml").read_text()
    cli("report", "orbit.toml", "-o", "orbit.toml", status=2)
    assert Path("orbit.toml").read_text() == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scenario", "settings", "words"),
    [
        ("stationary", ['queries={kind="bernoulli", probability=0.1}'], "since the last query"),
        ("stationary", ["clock.slot=250ms", "queries.period=1"], "no bundle can be built"),
        ("stationary", ["channel.loss=1", "policy.max_age=30"], "Ages stop counting at 30 min"),
        ("orbit", ["clock.horizon=12h", "energy.bucket=1"], "time from the start"),
        ("orbit", ["clock.horizon=16d", "clock.start=2026-03-10T07:09:30"], "first 15 of 17 days"),
    ],
)
def test_unusual_scenarios(cli, scenario, settings, words):
    assert words in report(cli, f"{scenario}.toml", *(f"--set={each}" for each in settings)).text


def test_the_threshold_map_has_the_papers_waits():
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-pq.toml"))
    thresholds = ThresholdMap.of_stationary(policy, policy.model)
    minutes = thresholds.thresholds_s(thresholds.panels[""])[:, 0] / 60
    assert minutes.tolist() == [9, 7, 6, 5, 4, 4, 3, 3, 3, 2]


def test_the_threshold_map_counts_down_to_the_query(folder):
    policy = qaoi.solve(qaoi.load("stationary.toml", {"queries.offset": 3}))
    thresholds = ThresholdMap.of_stationary(policy, policy.model)
    assert (thresholds.panels[""][-1], thresholds.labels[-1]) == (2, "1 min")
    assert thresholds.queries_before.tolist() == [10]


def test_the_timeline_puts_each_slot_at_its_time_of_day(folder):
    policy = qaoi.solve(qaoi.load("orbit.toml", {"clock.start": "2026-03-10T07:30:00"}))
    sends = qaoi.evaluate(policy).send_probability
    strips = StripChart.of_calendar(policy.model, sends).strips
    hours = {each.label: (each.edges_s[each.queries > 0] / 3600).tolist() for each in strips}
    assert hours == {"10 Mar": [12, 18], "11 Mar": [0, 6]}
    assert np.array_equal(np.concatenate([each.sends for each in strips]), sends)


OFFICE = {
    "clock": {"slot": "1h", "start": "2026-10-20T00:00:00Z", "horizon": "70d"},
    "channel": {"kind": "constant", "loss": 0.5},
    "queries": {"kind": "schedule", "times": ["07:00", "17:00"], "timezone": "America/New_York"},
    "energy": {"rate": 1, "bucket": 1},
}


def test_the_timeline_keeps_to_the_schedules_clock_when_that_changes():
    policy = qaoi.solve(from_document(OFFICE))
    zone, sends = policy.scenario.settings.zone, policy.metrics.send_probability
    strips = StripChart.of_calendar(policy.model, sends, zone).strips
    # The plan starts on the evening before, and summer time ends on 1 November.
    assert (strips[0].label, strips[-1].label) == ("19 Oct", "02 Nov")
    for strip in strips[1:]:
        assert (strip.edges_s[strip.queries > 0] / 3600).tolist() == [7, 17]


def test_a_long_plan_is_shown_month_by_month_in_the_schedules_zone(cli):
    # Tokens come in every slot of October and November, and none in December.
    monthly = [1] * 11 + [0]
    energy = {"rate": 11 / 12, "bucket": 1, "monthly": monthly, "timezone": "America/New_York"}
    Path("office.toml").write_text(tomli_w.dumps(OFFICE | {"energy": energy}))
    october, november, december = cli.json("report", "office.toml", "-o", "out.html")["months"]
    assert (november["month"], november["queries"]) == ("2026-11", 60)
    assert october["qaoi"] == pytest.approx(2, rel=1e-3) and december["qaoi"] > 100
    text = Page().text
    assert "its worst is December 2026" in text and "19 Oct 2026 20:00 to" in text
    assert "America/New_York" in text and "UTC" not in text


def test_a_bundle_of_the_first_release_keeps_its_id_and_size(cli):
    shutil.unpack_archive(ROOT / "tests" / "codegen" / "format-1.zip", "both")
    Path("both/calendar").rename("old")
    manifest = json.loads(Path("old/manifest.json").read_text())
    Path("hil.json").write_text(json.dumps(RESULT | {"plan_id": manifest["plan_id"]}))
    text = report(cli, "old/scenario.toml", "--hil", "hil.json").text
    assert "another plan" not in text and f"{manifest['table_bytes']:,} bytes" in text
    assert "fallback, for which there is no estimate" in text
    changed = "old/scenario.toml", "--hil", "hil.json", "--set", "energy.bucket=1"
    assert "another plan" in report(cli, *changed).text
