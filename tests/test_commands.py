"""`qaoi init`, `solve` and `demo`, and what all commands share."""

import json
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner

from qaoi import examples
from qaoi.cli import COMMANDS, main
from support import REFERENCE, ROOT, call_qaoi, run_qaoi


@pytest.mark.parametrize("name", examples.NAMES)
def test_every_example_solves_and_beats_every_baseline(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call_qaoi("init", name)
    dates = "--start=2026-07-24", "--set=clock.horizon=14d"
    result = call_qaoi("solve", f"{name}.toml", *dates, "--json")
    answer = json.loads(result.stdout)
    assert "warning" not in result.stderr
    assert set(answer["baselines"]) == {"aoi", "greedy", "simple", "fixed", "retry"}
    assert all(1 < answer["qaoi"] < each["qaoi"] for each in answer["baselines"].values())


def test_init_lists_every_example_file():
    listed = [each["name"] for each in json.loads(run_qaoi("init", "--json").stdout)]
    assert sorted(listed) == sorted(p.stem for p in examples.path_of("geo").parent.glob("*.toml"))


def test_init_never_replaces_a_file(tmp_path):
    (tmp_path / "geo.toml").write_text("mine")
    assert "exists" in run_qaoi("init", "geo", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "geo.toml").read_text() == "mine"


def test_init_suggests_the_nearest_example():
    assert "did you mean gilbert" in run_qaoi("init", "gilbret", status=2).stderr


def test_solve_gives_the_papers_two_policies_side_by_side():
    answer = json.loads(call_qaoi("solve", REFERENCE / "leo-qapa.toml", "--json").stdout)
    for metrics, name in ((answer, "leo-qapa"), (answer["baselines"]["aoi"], "leo-pq")):
        expected = json.loads((REFERENCE / f"{name}.json").read_text())
        assert metrics["qaoi"] == pytest.approx(expected["qaoi"], abs=1e-5)


def test_solve_tells_people_ages_as_time_and_takes_settings():
    settings = "--set", "clock.slot=1h", "--set", "policy.discount="
    text = call_qaoi("solve", REFERENCE / "geo-qapa.toml", *settings).stdout
    assert "1.32 slots (79.1 min)" in text  # geo-average.json holds 1.31813.
    assert all(word in text for word in ("p50", "p95", "p99", "greedy", "optimum", "age cap"))


def test_bad_input_is_one_line_on_stderr_and_debug_shows_where():
    arguments = "solve", REFERENCE / "geo-qapa.toml", "--json", "--set", "energy.rat=1"
    result = run_qaoi(*arguments, status=2)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    command = [sys.executable, "-m", "qaoi", *arguments, "--debug"]
    assert "Traceback" in subprocess.run(command, capture_output=True, text=True).stderr


@pytest.mark.parametrize("option", ["--start=now", "--start=Now", "--set=clock.start=now"])
def test_a_plan_can_start_now(option, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1773100830)
    result = CliRunner().invoke(
        main, ["passes", str(examples.path_of("geo-orbit")), option, "--json"]
    )
    start = datetime.fromisoformat(json.loads(result.stdout)[0]["start"])
    assert start == datetime(2026, 3, 10, tzinfo=UTC)


def test_no_test_starts_a_calendar_today_in_this_process_or_another():
    arguments = ["passes", str(examples.path_of("geo-orbit")), "--json"]
    for result in (CliRunner().invoke(main, arguments), run_qaoi(*arguments)):
        start = datetime.fromisoformat(json.loads(result.stdout)[0]["start"])
        assert start == datetime(2026, 7, 24, tzinfo=UTC)


def test_a_misspelt_command_gets_the_nearest():
    assert "Did you mean 'solve'?" in run_qaoi("slove", "site.toml", status=2).stderr


def test_ctrl_c_while_a_command_loads_ends_it_as_at_any_other_time(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("importlib.import_module", interrupt)
        result = CliRunner().invoke(main, ["init"])
    assert (result.exit_code, result.stderr) == (130, "error: interrupted\n")


def test_help_loads_no_compiler_nor_other_heavy_library():
    script = (
        "import sys; from qaoi.cli import main; main(['--help'], standalone_mode=False); "
        "print({'numba', 'numpy', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    text = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(f"  {name} " in text for name in COMMANDS)
    assert text.endswith("set()\n")


def test_the_demo_prints_what_the_readme_shows_and_leaves_nothing_behind(tmp_path):
    result = run_qaoi("demo", cwd=tmp_path)
    readme = (ROOT / "README.md").read_text("utf-8")
    shown = readme.partition("```text\n")[2].partition("```")[0].splitlines()
    printed = result.stdout.strip().splitlines()
    if "nothing was flashed" in result.stderr:
        del shown[len(printed) :]
    assert printed == shown, "paste the output of `make demo` into the README"
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_demo_as_json(tmp_path):
    answer = json.loads(run_qaoi("demo", "--json", cwd=tmp_path).stdout)
    if answer["hil"] is None:
        pytest.skip("no MicroPython interpreter")
    assert answer["hil"]["passed"]
    assert answer["hil"]["decisions"] >= 7 * 1440
    assert answer["table_bytes"] <= 25_000
