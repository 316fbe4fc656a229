"""What a bundle holds, and what opening one checks."""

import dataclasses
import json
import runpy
import shutil
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest

import qaoi
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.modules import render
from qaoi_codegen.safeguards import safeguards_for
from qaoi_offline.solver.fallback import fallback_for
from support import REFERENCE, run_qaoi


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def assert_same_policy(restored, policy):
    assert (restored.layout, restored.certificate) == (policy.layout, policy.certificate)
    np.testing.assert_equal(dataclasses.asdict(restored.rules), dataclasses.asdict(policy.rules))
    np.testing.assert_equal(dataclasses.asdict(restored.model), dataclasses.asdict(policy.model))


@pytest.fixture
def copy(calendar_bundle, tmp_path):
    return shutil.copytree(calendar_bundle.folder, tmp_path / "copy")


def test_the_manifest_describes_the_plan(calendar_policy, calendar_bundle):
    manifest = json.loads((calendar_bundle.folder / "manifest.json").read_text())
    assert manifest["format"] == 3
    assert calendar_bundle.valid_from == datetime(2026, 7, 24, tzinfo=UTC)
    assert manifest["valid_until"] == "2026-07-28T00:00:00Z"
    assert manifest["passes"] == 57
    assert manifest["predicted"]["qaoi"] == qaoi.evaluate(calendar_policy).qaoi
    assert manifest["scenario"]["energy"] == {"rate": "8/day", "bucket": 3}
    assert {*manifest["hashes"], "manifest.json"} == set(contents(calendar_bundle.folder))


def test_the_plan_module_holds_the_scenario(write_calendar, micropython, tmp_path):
    node = {"radio": "rockblock", "tx_pin": "PA9", "rx_pin": 5, "watchdog": False}
    scenario = qaoi.load(write_calendar(tmp_path), {"node": node, "energy.refill": "steady"})
    bundle = qaoi.build(qaoi.solve(scenario), tmp_path / "bundle")
    script = "from qaoi_node.table import load_plan\nprint(load_plan().__dict__)"
    plan = micropython(tmp_path, bundle.board_files(compiled=True), script)
    expected = {key.upper(): value for key, value in node.items()}
    expected |= {"PLAN_ID": bundle.plan_id, "START_UNIX_S": 1784851200, "SLOT_S": 60}
    expected |= {"SLOTS": 5760, "PERIOD": 5760, "FALLBACK_PERIOD_S": 21600, "MODEM_SLEEP_PIN": None}
    expected |= {"BUCKET": 3, "RATE_TOKENS": 1, "RATE_SLOTS": 180, "STEADY": True}
    assert {key: plan[key] for key in expected} == expected


def test_text_in_the_plan_module_stays_text(geo_policy, micropython, tmp_path):
    text = "\"'\\\n{{ 1 }}\nraise SystemExit(3) # é☃"
    table = {"positions": 1}
    source = render(
        "plan.py",
        format=2,
        plan_id="",
        start_unix_s=0,
        valid_until=None,
        rhythm=fallback_for(geo_policy).rhythm,
        safeguards=safeguards_for(geo_policy),
        probe_every=5,
        driver=None,
        radio=geo_policy.scenario.settings.node.radio_kind,
        timeline=geo_policy.model.timeline,
        energy=geo_policy.model.energy,
        layout=geo_policy.layout,
        table=table,
        fallback=table,
        node={"name": text, "credits": 1},
    )
    script = "import plan\nprint(plan.NAME.encode())"
    assert micropython(tmp_path, {"plan.py": source}, script).decode() == text


def test_the_same_inputs_give_the_same_bytes_anywhere(write_calendar, calendar_bundle, tmp_path):
    scenario = write_calendar(tmp_path / "elsewhere é")
    absolute = f"channel.file='{scenario.with_name('my passes.csv')}'"
    run_qaoi("build", scenario, "-o", "out", "--set", absolute, cwd=tmp_path)
    assert contents(tmp_path / "out") == contents(calendar_bundle.folder)


def test_a_bundle_can_be_rebuilt_from_itself(copy):
    before = contents(copy)
    qaoi.build(qaoi.solve(qaoi.load(copy / "scenario.toml")), copy)
    assert contents(copy) == before


def test_one_changed_decision_changes_only_the_table_and_the_plan(
    calendar_policy, calendar_bundle, tmp_path
):
    switches = calendar_policy.rules.switches.copy()
    switches[-1] += 1
    rules = dataclasses.replace(calendar_policy.rules, switches=switches)
    bundle = qaoi.build(dataclasses.replace(calendar_policy, rules=rules), tmp_path)
    before, after = calendar_bundle.board_files(True), bundle.board_files(True)
    changed = {name for name in after if after[name] != before[name]}
    assert changed == {"qaoi_table.bin", "qaoi_plan.mpy", "qaoi_spare.mpy"}
    assert bundle.plan_id != calendar_bundle.plan_id


def test_the_bundle_alone_gives_back_a_calendar_policy(write_calendar, tmp_path):
    policy = qaoi.solve(qaoi.load(write_calendar(tmp_path / "site")))
    qaoi.build(policy, tmp_path / "built")
    shutil.rmtree(tmp_path / "site")
    restored = Bundle.open((tmp_path / "built").rename(tmp_path / "moved")).policy
    assert_same_policy(restored, policy)
    assert_same_policy(qaoi.solve(restored.scenario), policy)


@pytest.mark.parametrize("name", ["gilbert-qapa", "leo-pq", "not-a-threshold-qapa"])
def test_the_bundle_alone_gives_back_a_stationary_policy(name, tmp_path):
    policy = qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml"))
    bundle = qaoi.build(policy, tmp_path)
    assert_same_policy(bundle.policy, policy)
    assert bundle.valid_from is bundle.valid_until is None


@pytest.mark.parametrize(
    "package, compiled", [("package.json", True), ("source/package.json", False)]
)
def test_a_mip_package_lists_the_board_files(package, compiled, calendar_bundle):
    path = calendar_bundle.folder / package
    urls = json.loads(path.read_text())["urls"]
    listed = {target: (path.parent / source).read_bytes() for target, source in urls}
    assert listed == calendar_bundle.board_files(compiled)


def test_a_board_gets_only_the_drivers_that_it_uses(calendar_policy, calendar_bundle, tmp_path):
    node = {"radio": "rockblock", "sample_every": "1h"}
    scenario = calendar_policy.scenario.with_values({"node": node})
    equipped = qaoi.build(dataclasses.replace(calendar_policy, scenario=scenario), tmp_path)
    extra = equipped.board_files(False).keys() - calendar_bundle.board_files(False).keys()
    assert extra == {"qaoi_node/iridium.py", "qaoi_node/backlog.py"}


def test_the_listing_is_a_module_that_holds_the_policys_thresholds(calendar_bundle):
    listed = runpy.run_path(calendar_bundle.folder / "thresholds.py")["THRESHOLDS"]
    rules = calendar_bundle.policy.rules
    assert list(listed) == np.flatnonzero(rules.can_send).tolist()
    for slot, line in listed.items():
        for tokens, row in enumerate(line, 1):
            assert np.ravel(row or ()).tolist() == rules.switch_points(slot, tokens)


def test_opening_loads_no_numerics(calendar_bundle):
    script = (
        "import sys; from qaoi_codegen.bundle import Bundle; Bundle.open(sys.argv[1]); "
        "sys.exit('numba' in sys.modules or 'numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, calendar_bundle.folder], check=True)


@pytest.mark.parametrize("name", ["compiled/qaoi_table.bin", "policy.npz", "inputs/file.csv"])
def test_a_changed_or_missing_file_is_named(name, copy):
    (copy / name).write_bytes(b"x" + (copy / name).read_bytes()[1:])
    with pytest.raises(qaoi.InputError, match=f"{name}: changed since it was built"):
        Bundle.open(copy)
    (copy / name).unlink()
    with pytest.raises(qaoi.InputError, match=f"{name}: missing"):
        Bundle.open(copy)


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda manifest: {**manifest, "format": 4}, "reads formats 1 to 3, not 4; upgrade"),
        (lambda manifest: {**manifest, "predicted": None}, "predicted: .* damaged"),
        (lambda manifest: {**manifest, "hashes": {}}, "main.py is not listed"),
        (lambda manifest: {**manifest, "hashes": {"../x": ""}}, r"hashes\.\.\./x"),
        (lambda manifest: [manifest], "its content: .* damaged"),
    ],
)
def test_a_wrong_manifest_is_refused(edit, message, copy):
    path = copy / "manifest.json"
    path.write_text(json.dumps(edit(json.loads(path.read_text()))))
    with pytest.raises(qaoi.InputError, match=message):
        Bundle.open(copy)


def test_what_is_not_a_bundle_is_refused(copy):
    (copy / "manifest.json").write_text('{"format": 1, "pla')
    for folder, message in [
        (copy, "not valid JSON"),
        (copy / "source", "it has no manifest.json"),
        (copy / "absent", "no such folder"),
        (copy / "scenario.toml", "it is a file"),
    ]:
        with pytest.raises(qaoi.InputError, match=message):
            Bundle.open(folder)
