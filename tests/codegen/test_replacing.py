"""Building where something already is."""

import json
import os
import signal
from pathlib import Path

import pytest

import qaoi
from qaoi_codegen import folder as folder_module
from qaoi_codegen.bundle import Bundle
from support import REFERENCE, call_qaoi


@pytest.fixture
def earlier(calendar_policy, tmp_path):
    return qaoi.build(calendar_policy, tmp_path / "out")


def test_nothing_of_the_earlier_bundle_remains(earlier, geo_policy, tmp_path):
    bundle = qaoi.build(geo_policy, earlier.folder)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.relative_to(bundle.folder).as_posix() for path in files} == {
        *bundle.manifest.hashes,
        "manifest.json",
    }
    assert not (bundle.folder / "inputs").exists()


def test_users_files_in_a_bundle_stay(earlier, geo_policy):
    folder = earlier.folder
    names = ["notes.txt", "source/qaoi_sensor.py", "inputs/mine.csv", "runs/1/trace.csv"]
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    (folder / "link").symlink_to("runs")
    bundle = qaoi.build(geo_policy, folder)
    assert [(folder / name).read_text() for name in names] == names
    assert (folder / "link").readlink() == Path("runs")
    assert "qaoi_sensor.py" not in bundle.board_files(compiled=False)


def test_each_edit_of_a_generated_file_is_kept_beside_it(earlier, geo_policy, caplog):
    for edit in ("first", "second"):
        (earlier.folder / "main.py").write_text(edit)
        qaoi.build(geo_policy, earlier.folder)
    kept = sorted(earlier.folder.glob("main.py.*"))
    assert [path.read_text() for path in kept] == ["first", "second"]
    assert "main.py.kept-2" in caplog.text


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json"])
def test_a_folder_of_other_files_is_refused(name, geo_policy, tmp_path):
    (tmp_path / name).write_text('{"format": 1}')
    with pytest.raises(qaoi.InputError, match="name a new or empty folder"):
        qaoi.build(geo_policy, tmp_path)
    with pytest.raises(qaoi.InputError, match="this is a file"):
        qaoi.build(geo_policy, tmp_path / name)
    with pytest.raises(qaoi.InputError, match="cannot write it"):
        qaoi.build(geo_policy, tmp_path / name / "below")
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"format": 1}']


def test_the_working_folder_is_not_pulled_away(earlier, geo_policy, monkeypatch):
    monkeypatch.chdir(earlier.folder / "source")
    with pytest.raises(qaoi.InputError, match="working folder"):
        qaoi.build(geo_policy, "..")


def test_a_link_to_the_folder_stays_a_link(earlier, geo_policy, tmp_path):
    (tmp_path / "current").symlink_to(earlier.folder)
    bundle = qaoi.build(geo_policy, tmp_path / "current")
    assert (tmp_path / "current").is_symlink()
    assert Bundle.open(earlier.folder).plan_id == bundle.plan_id != earlier.plan_id


def fail_at_call(monkeypatch, method, number, fault):
    owner = folder_module if method == "write_synced" else Path
    original, calls = getattr(owner, method), []

    def wrapper(path, *arguments, **options):
        calls.append(path)
        if len(calls) == number:
            fault()
        return original(path, *arguments, **options)

    monkeypatch.setattr(owner, method, wrapper)


@pytest.mark.parametrize(
    "method, number, survivor",
    [
        ("write_synced", 1, "old"),
        ("write_synced", 12, "old"),
        ("rename", 2, "new"),
        ("unlink", 3, "new"),
    ],
)
def test_ctrl_c_leaves_one_whole_bundle(
    method, number, survivor, earlier, geo_policy, tmp_path, tmp_path_factory, monkeypatch
):
    new = qaoi.build(geo_policy, tmp_path_factory.mktemp("new"))
    (earlier.folder / "notes.txt").write_text("mine")
    fail_at_call(monkeypatch, method, number, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        qaoi.build(geo_policy, earlier.folder)
    assert Bundle.open(earlier.folder).plan_id == {"old": earlier, "new": new}[survivor].plan_id
    assert (earlier.folder / "notes.txt").read_text() == "mine"
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("method, number", [("write_synced", 12), ("rename", 1), ("rename", 2)])
def test_a_full_disk_leaves_the_old_bundle(
    method, number, earlier, geo_policy, tmp_path, tmp_path_factory, monkeypatch
):
    def disk_full():
        raise OSError(28, "No space left on device")

    qaoi.build(geo_policy, tmp_path_factory.mktemp("compiled-already"))
    fail_at_call(monkeypatch, method, number, disk_full)
    with pytest.raises(qaoi.InputError, match="No space left"):
        qaoi.build(geo_policy, earlier.folder)
    assert Bundle.open(earlier.folder).plan_id == earlier.plan_id
    assert os.listdir(tmp_path) == ["out"]


def test_the_command_says_what_changed(earlier, write_calendar, tmp_path):
    build = ("build", write_calendar(tmp_path / "site"), "-o", earlier.folder)
    assert "nothing changed" in call_qaoi(*build).stdout

    changed = call_qaoi(*build, "--start", "2026-07-26", "--set", "clock.horizon=2d").stdout
    now = Bundle.open(earlier.folder).manifest
    words = " ".join(changed.split())
    assert "valid from 2026-07-24T00:00:00Z 2026-07-26T00:00:00Z" in words
    assert "valid until 2026-07-28T00:00:00Z unchanged" in words
    assert "passes 57 28" in words
    assert f"table bytes {earlier.manifest.table_bytes:,} {now.table_bytes:,}" in words
    assert f"{now.predicted.qaoi:.2f} slots" in words

    result = json.loads(call_qaoi(*build, "--json").stdout)
    assert (result["previous"]["passes"], result["passes"]) == (28, 57)
    assert result["table_bytes"] == earlier.manifest.table_bytes < result["bundle_bytes"]


def test_slots_shorter_than_a_second_are_refused(tmp_path):
    scenario = qaoi.load(REFERENCE / "geo-qapa.toml", {"clock.slot": "500ms"})
    with pytest.raises(qaoi.InputError, match=r"clock\.slot: .*whole number of seconds"):
        qaoi.build(qaoi.solve(scenario), tmp_path / "out")
    assert not list(tmp_path.iterdir())
