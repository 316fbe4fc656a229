import csv
import json
import shutil
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from orbit_support import FLOCK, as_tle
from qaoi.explore.grid import Grid
from qaoi.explore.sweep import BASELINE_COLUMNS
from qaoi_offline.solver.baselines import BASELINES
from support import REFERENCE

BUCKETS = ("--vary", "energy.bucket=1,2,3,4", "-o", "out.csv")


def rows(path="out.csv"):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_points_equal_the_reference_answers(cli):
    cli(
        "sweep", REFERENCE / "geo-qapa.toml", "--vary", "policy.objective=qaoi,aoi", "-o", "out.csv"
    )
    qapa, pq = (json.loads((REFERENCE / f"geo-{n}.json").read_text()) for n in ("qapa", "pq"))
    first, second = rows()
    assert float(first["qaoi"]) == pytest.approx(qapa["qaoi"], rel=1e-3)
    assert float(first["baseline_aoi"]) == pytest.approx(pq["qaoi"], rel=1e-3)
    assert float(second["aoi"]) == pytest.approx(pq["aoi"], rel=1e-3)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("out.csv.resume").exists()


def test_a_grid_is_in_order_and_in_real_units(cli):
    vary = "--vary", "channel.loss=0,0.5,0.75", "--vary", "clock.slot=30s,2min"
    cli("sweep", "stationary.toml", "--set", "energy.rate=1", *vary, "-o", "out.csv")
    assert [(row["channel.loss"], row["clock.slot"]) for row in rows()] == [
        (loss, slot) for loss in ("0", "0.5", "0.75") for slot in ("30s", "2min")
    ]
    # With a token every slot, the age is geometric with a mean of 1 / (1 - loss) slots.
    assert [float(row["qaoi_minutes"]) for row in rows()] == pytest.approx([0.5, 2, 1, 4, 2, 8])


@pytest.mark.parametrize(("name", "warns"), [("a.xlsx", True), ("a.CSV", False), ("a", False)])
def test_a_name_that_promises_another_format_gets_a_warning(cli, name, warns):
    result = cli("sweep", "stationary.toml", "--vary", "energy.bucket=1", "-o", name)
    assert ("written as CSV" in result.stderr) == warns


def test_varied_elements_replace_a_walker_constellation(cli):
    walker = "walker = {altitude_km = 780, inclination = 86, satellites = 6, planes = 2}"
    text = Path("orbit.toml").read_text().replace('elements = "flock.tle"', walker)
    Path("walker.toml").write_text(text)
    answer = cli.json("sweep", "walker.toml", "--vary", "channel.elements=flock.tle", "-o", "a.csv")
    assert answer["points"][0]["qaoi"] == cli.json("solve", "orbit.toml")["qaoi"]
    assert answer["points"][0]["qaoi"] != cli.json("solve", "walker.toml")["qaoi"]


def test_every_baseline_has_a_column():
    assert list(BASELINE_COLUMNS) == list(BASELINES)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("4/day, 8/day", ["4/day", "8/day"]),
        ("[[35, 0.5], [70, 0.1]],0.2", ["[[35, 0.5], [70, 0.1]]", "0.2"]),
        ('"a,[b.tle",c.tle', ['"a,[b.tle"', "c.tle"]),
        ('{kind="constant", loss=0},{}', ['{kind="constant", loss=0}', "{}"]),
        ("0.95,", ["0.95", ""]),
        ("1,2,1", ["1", "2"]),
    ],
)
def test_values_split_outside_brackets_and_quotes(text, values):
    assert Grid.parse([f"key={text}"]).axes == {"key": values}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["energy.rate"], "write KEY=V1,V2"),
        (["energy.rat=0.1,0.2"], "did you mean 'rate'"),
        (["channel.loss=[0.1,0.2"], "brackets"),
        (["energy.rate=0.1", "energy.rate=0.2"], "give each key once"),
        ([f"{key}={','.join(map(str, range(50)))}" for key in "abc"], "over the limit"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(cli, options, words):
    vary = [part for option in options for part in ("--vary", option)]
    assert words in cli("sweep", "stationary.toml", *vary, "-o", "out.csv", status=2).stderr
    assert not list(Path().glob("out.*"))


def test_failed_points_lose_no_others_and_only_they_are_tried_again(cli):
    command = "sweep", "stationary.toml", "--vary", "channel.loss=0.1,20%,1,0.3", "-o", "out.csv"
    assert "2 of 4 points failed" in cli(*command, status=1).stderr
    good, invalid, unbounded, other = rows()
    assert "write 0.2" in invalid["error"] and "unbounded" in unbounded["error"]
    assert 1 < float(good["qaoi"]) < float(other["qaoi"])
    assert cli.json(*command, status=1)["resumed"] == 2
    assert cli.tasks_run == 1


def test_an_interrupted_sweep_resumes_to_the_same_bytes(cli):
    cli("sweep", "orbit.toml", *BUCKETS)
    whole = Path("out.csv").read_bytes()
    cli.interrupt_after = 3
    cli("sweep", "orbit.toml", *BUCKETS, status=130)
    journal = Path("out.csv.resume")
    journal.write_bytes(journal.read_bytes()[:-20])  # The last point was cut short.
    Path("out.csv").unlink()
    cli("sweep", "orbit.toml", *BUCKETS)
    assert cli.tasks_run == 2
    assert Path("out.csv").read_bytes() == whole


@pytest.mark.parametrize("change", ["scenario", "elements", "option"])
def test_results_of_a_changed_scenario_are_not_reused(cli, change):
    cli.interrupt_after = 3
    cli("sweep", "orbit.toml", *BUCKETS, status=130)
    if change == "scenario":
        Path("orbit.toml").write_text(Path("orbit.toml").read_text().replace("0.2", "0.3"))
    if change == "elements":
        Path("flock.tle").write_text(as_tle(FLOCK[:1]))
    cli("sweep", "orbit.toml", *BUCKETS, *(["--start", "2026-03-11"] * (change == "option")))
    assert cli.tasks_run == 4


def test_a_sweep_from_now_resumes_from_the_same_moment(cli, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1773100800)  # 2026-03-10T00:00:00Z
    cli.interrupt_after = 3
    cli("sweep", "orbit.toml", "--start", "now", *BUCKETS, status=130)
    monkeypatch.setattr(time, "time", lambda: 1773100800 + 3600)
    assert "2026-03-10T00:00:00Z" in cli("sweep", "orbit.toml", "--start", "now", *BUCKETS).stderr
    assert cli.tasks_run == 1


@pytest.mark.parametrize("name", ["out.csv", "out.png", "out.csv.resume"])
def test_a_users_file_is_not_overwritten(cli, name):
    Path(name).write_text("mine")
    assert name in cli("sweep", "stationary.toml", *BUCKETS, status=2).stderr
    assert Path(name).read_text() == "mine"
    assert cli.tasks_run == 0


def test_names_stay_text_in_the_csv_and_the_plot(cli):
    names = ["=1+1.tle", "_$x^$&.tle"]
    for name in names:
        Path(name).write_text(as_tle(FLOCK[:1]))
    vary = "--vary", "channel.longitude=-10,10", "--vary", f"channel.elements={','.join(names)}"
    cli("sweep", "orbit.toml", *vary, "-o", "out.csv", "--plot", "out.svg")
    assert (rows()[0]["channel.longitude"], rows()[0]["channel.elements"]) == ("-10", "'=1+1.tle")
    texts = {element.text for element in ElementTree.parse("out.svg").iter()}
    assert {f"channel.elements={name}" for name in names} <= texts


def test_a_sweep_of_the_first_release_is_resumed(cli, monkeypatch):
    shutil.copytree(Path(__file__).with_name("released"), ".", dirs_exist_ok=True)
    monkeypatch.setattr("qaoi.explore.journal.release", lambda: "0.1.0")
    before = rows()
    assert "lack baseline_retry" in cli("sweep", "stationary.toml", *BUCKETS).stderr
    assert cli.tasks_run == 2
    assert all(before[point].items() <= rows()[point].items() for point in (0, 1))
    assert [bool(row["baseline_retry"]) for row in rows()] == [False, False, True, True]


def test_a_table_that_a_user_added_to_is_not_overwritten(cli):
    cli("sweep", "stationary.toml", *BUCKETS)
    Path("out.csv").write_text(Path("out.csv").read_text().replace(",error", ",notes,error"))
    cli("sweep", "stationary.toml", *BUCKETS, status=2)


def test_a_point_has_its_best_baseline_credits_and_battery_life(cli):
    # With a token every slot and no loss, greedy cannot be beaten, and one send a query is enough.
    battery = '{capacity="1Ah", usable=1, sleep_current="1mA", attempt_charge="0.65As"}'
    values = "channel.loss=0", "energy.rate=1", f"battery={battery}"
    options = *(f"--set={each}" for each in values), "--vary=energy.bucket=1", "-o", "out.csv"
    assert "battery lasts" in cli("sweep", "stationary.toml", *options).stdout
    (row,) = rows()
    assert float(row[f"baseline_{row['best_baseline']}"]) == pytest.approx(1)
    assert float(row["credits_per_month"]) == pytest.approx(144 * 30, rel=0.02)
    assert float(row["battery_days"]) == pytest.approx(3600 / (86.4 + 144 * 0.65))
