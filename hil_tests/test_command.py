"""`qaoi hil`, its options, and the fixture in a user's own test suite."""

import csv
import hashlib
import json
import re
import subprocess
import sys
from importlib.resources import files
from statistics import fmean
from xml.etree import ElementTree

import pytest

import qaoi
import qaoi_hil
from qaoi_flash import flash
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from support import ORBITS, REFERENCE, call_qaoi, needs_orbits

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)


def build(folder, path, values=None):
    return qaoi.build(qaoi.solve(qaoi.load(path, values)), folder)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return build(tmp_path_factory.mktemp("a bundle"), REFERENCE / "leo-qapa.toml")


def test_json_and_trace_tell_the_same_story_as_the_api(bundle, tmp_path):
    options = "--slots", 400, "--seed", 5, "--faults", "reset,lost ack", "--json"
    printed = call_qaoi("hil", bundle.folder, *options, "--trace", tmp_path / "run.csv").stdout
    verdict = json.loads(printed)
    assert verdict == qaoi_hil.run(bundle, None, 400, 5, ["lost-ack", "reset"]).to_json()
    assert (verdict["passed"], verdict["slots"], verdict["mismatches"]) == (True, 400, 0)

    with (tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["slot"]) for row in rows] == list(range(401))
    assert sum(int(row["sent"]) for row in rows) == verdict["attempts"]
    assert fmean(int(row["age"]) for row in rows[1:] if row["query"] == "1") == verdict["qaoi"]
    assert sum(len(row["faults"].split()) for row in rows) == sum(verdict["faults"].values())


def test_the_verdict_says_what_it_did_not_judge_and_progress_is_brief(bundle):
    done = call_qaoi("hil", bundle.folder, "--slots", 600, "--faults", "power-cut")
    gaps = done.stdout.partition("Not judged:")[2]
    for words in ("--sensor", "wiring", "--drift", "the clock", "--drills", "[battery]"):
        assert words in gaps
    assert "This test will take about" in done.stderr
    assert len(done.stderr.splitlines()) <= 5


def test_a_test_that_shows_nothing_does_not_pass(bundle):
    printed = call_qaoi("hil", bundle.folder, "--slots", 1, status=1).stdout
    assert "no query fell in the test" in printed
    assert "no message arrived" in printed


def test_the_log_holds_each_delivery_as_the_provider_would_give_it(bundle, tmp_path):
    verdict = qaoi_hil.run(bundle, slots=300, log=tmp_path / "log.csv")
    with (tmp_path / "log.csv").open() as file:
        payloads = [bytes.fromhex(row["Payload"]) for row in csv.DictReader(file)]
    assert [qaoi.decode(payload) for payload in reversed(payloads)] == list(verdict.messages)


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("return machine.ADC(4).read_u16().to_bytes(2, 'big')", None),
        ("return 1 / 0", "your sensor file failed with ZeroDivisionError"),
    ],
)
def test_the_users_own_sensor_file_is_played(bundle, tmp_path, body, problem):
    source = f"import machine  # in °C\ndef read():\n    {body}\n"
    (tmp_path / "mine.py").write_text(source, "utf-8-sig", newline="\r\n")  # As Notepad saves it.
    verdict = qaoi_hil.run(bundle, slots=200, sensor=tmp_path / "mine.py")
    if problem:
        assert problem in verdict.failures[0]
    else:
        assert (verdict.passed, {each.reading for each in verdict.messages}) == (True, {bytes(2)})


def test_drift_is_given_with_its_unit_and_replayed(bundle):
    options = "--slots", 200, "--no-energy-file", "--json"
    verdict = json.loads(call_qaoi("hil", bundle.folder, *options, "--drift", "-0.7%").stdout)
    assert verdict["replay"].endswith("--drift -0.7% --no-energy-file")
    assert "1%" in call_qaoi("hil", bundle.folder, "--drift", "0.01", status=2).stderr


def test_the_truth_can_be_a_scenario(bundle, tmp_path):
    planned = (REFERENCE / "leo-qapa.toml").read_text()
    true = qaoi.load(REFERENCE / "leo-qapa.toml", {"channel.loss": 0.6})
    (tmp_path / "true.toml").write_text(re.sub(r"loss = .*", "loss = 0.6", planned))
    verdict = qaoi_hil.run(bundle, slots=400, truth=tmp_path / "true.toml")
    assert verdict.passed
    assert verdict.stale_plan.fresh_qaoi == pytest.approx(qaoi.evaluate(qaoi.solve(true)).qaoi)
    with pytest.raises(qaoi.InputError, match="do not fit this kind of channel"):
        qaoi_hil.run(bundle, truth=REFERENCE / "gilbert-qapa.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slots": 0}, "--slots 0: test from 1"),
        ({"slots": 10**9}, "5,000,000"),
        ({"seed": -1}, "--seed -1"),
        ({"faults": "reset,powercut"}, "did you mean power-cut"),
        ({"chip": "avr"}, "esp32, rp2, stm32"),
        ({"drift": 0.11}, "give -10% to 10%"),
        ({"faults": "rtc-failure"}, "needs node.rtc"),
        ({"log": __file__}, "qaoi did not write it"),
        ({"truth": "new.tle"}, "no passes to replace"),
        ({"trace": __file__}, "qaoi did not write it"),
    ],
)
def test_bad_options_are_refused(bundle, options, message):
    with pytest.raises(qaoi.InputError, match=message):
        qaoi_hil.run(bundle, **options)


def test_a_test_leaves_the_boards_files_as_they_were(bundle):
    with VirtualBoard() as board:
        with pytest.raises(qaoi.CheckFailed, match="holds no whole plan"):
            qaoi_hil.run(bundle, board.port)
        call_qaoi("flash", bundle.folder, "--port", board.port)
        writes = board.record_writes()
        assert qaoi_hil.run(bundle, board.port, slots=400, faults="all").passed
        assert writes == []


def test_passes_that_moved_cost_what_an_exact_count_says(tmp_path):
    (tmp_path / "plan.csv").write_text("start,end\n2026-07-24T00:50Z,2026-07-24T01:00Z\n")
    (tmp_path / "true.csv").write_text("start,end\n2026-07-24T00:30Z,2026-07-24T00:40Z\n")
    values = {
        "clock.horizon": "1h",
        "channel": {"kind": "windows", "file": str(tmp_path / "plan.csv"), "loss": 0},
        "queries.period": "1h",
    }
    bundle = build(tmp_path / "out", REFERENCE / "contacts-steady.toml", values)
    verdict = qaoi_hil.run(bundle, slots=60, truth=tmp_path / "true.csv")
    assert (verdict.mismatches, verdict.deliveries) == (0, 0)
    assert (verdict.predicted_qaoi, verdict.qaoi) == (1, 61)
    assert (verdict.stale_plan.qaoi, verdict.stale_plan.fresh_qaoi) == (61, 21)


@needs_orbits
def test_a_plan_from_old_elements_is_tested_under_new_ones(tmp_path):
    old, new = (ORBITS / date / "iridium-next.tle" for date in ("2026-07-04", "2026-07-24"))
    values = {"channel.walker": None, "channel.elements": str(old), "clock.start": "2026-07-24"}
    example = files("qaoi") / "examples" / "iridium-valley.toml"
    bundle = build(tmp_path, example, values | {"clock.horizon": "2d"})
    printed = call_qaoi("hil", bundle.folder, "--truth", new, "--slots", 2880).stdout
    assert "cost of the stale plan" in printed
    assert "PASSED" in printed


def test_a_users_suite_gets_the_fixture_a_port_and_junit_properties(bundle, tmp_path):
    (tmp_path / "test_site.py").write_text(
        f"def test_site(hil):\n    assert hil({str(bundle.folder)!r}, seed=7, slots=50).slots == 50"
    )
    with VirtualBoard() as board:
        command = [sys.executable, "-m", "pytest", "--junitxml=out.xml", f"--port={board.port}"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    found = ElementTree.parse(tmp_path / "out.xml").iter("property")
    assert {each.get("name"): each.get("value") for each in found} == {
        "qaoi_seed": "7",
        "qaoi_plan_id": bundle.plan_id,
        "qaoi_bundle_sha256": hashlib.sha256(
            (bundle.folder / "manifest.json").read_bytes()
        ).hexdigest(),
    }


def test_node_and_harness_together_fit_a_board_with_96_kb_of_heap(bundle):
    with VirtualBoard(heap_bytes=96 * 1024) as board:
        flash(bundle, board.port)
        assert qaoi_hil.run(bundle, board.port, slots=200, faults="reset").passed


def test_a_suite_with_a_port_option_of_its_own_still_runs(tmp_path):
    (tmp_path / "conftest.py").write_text(
        "def pytest_addoption(parser):\n    parser.addoption('--port', type=int, default=80)\n"
    )
    (tmp_path / "test_web.py").write_text(
        "def test_port(request):\n    assert request.config.getoption('--port') == 8080\n"
    )
    command = [sys.executable, "-m", "pytest", "--port=8080"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
