"""What the old plan gives under a new scenario, on cases that can be worked by hand."""

import re
from pathlib import Path

import pytest

from qaoi_codegen.bundle import Bundle

SITES = Path(__file__).parent / "sites"
# Nothing is lost, and each token goes just before the read at noon.
SITE = """
[clock]
slot = "1h"
start = 2027-01-01
horizon = "10d"
[channel]
kind = "constant"
loss = 0
[queries]
kind = "schedule"
times = ["12:00"]
[energy]
rate = "1/day"
bucket = 1
refill = "steady"
"""
DAILY = 'queries={kind="periodic", period="1d", offset=%d}'


def sets(*settings):
    return [f"--set={each}" for each in settings]


@pytest.fixture
def flashed(cli):
    Path("site.toml").write_text(SITE)
    cli("build", "site.toml", "-o", "old")


@pytest.mark.parametrize(
    ("settings", "old_h", "fresh_h"),
    [
        (["queries.times=15:00"], 4, 1),
        (["queries.times=15:00", "clock.start=2027-01-04"], 4, 1),  # Also on its fallback.
        (["queries.times=15:00", "clock.start=2028-01-01T12:00:00Z"], 4, 1),
        (["queries.times=15:00", "clock.slot=30min"], 4, 0.5),
        (["queries.times=15:30", "clock.start=2027-01-01T00:30:00Z"], 4, 1),
    ],
)
def test_a_read_that_moves(cli, flashed, settings, old_h, fresh_h):
    answer = cli.json("drift", "old", "site.toml", *sets(*settings), status=1)
    assert answer["qaoi"] / answer["fresh_qaoi"] == pytest.approx(old_h / fresh_h)
    assert not answer["holds"]
    assert (
        cli.json("build", "site.toml", *sets(*settings), "-o", "old")["drift"].items()
        <= answer.items()
    )


def test_a_build_shows_the_old_plan_under_the_new_scenario(cli, flashed):
    text = cli("build", "site.toml", "--set=queries.times=15:00", "-o", "old").stdout
    assert re.search(r"age at query +4.00 slots \(4 h\) +1.00 slots", text)
    assert (
        "Flash again: the new plan is worth a visit, since the old plan's data is 4.0 times" in text
    )


@pytest.mark.parametrize(
    "setting", ["clock.horizon=3d", "clock.start=2027-01-02", "energy.rate=2/day"]
)
def test_a_change_that_gains_nothing_needs_no_visit(cli, flashed, setting):
    assert "no visit is needed" in cli("drift", "old", "site.toml", f"--set={setting}").stdout


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("energy.rate=1/2d", "takes 1 attempts a day, of a budget of 0.5"),
        ("node.sample_every=12h", "only a flash changes node.sample_every"),
        ('queries={kind="bernoulli", probability=0.1}', "no figure for the old plan"),
    ],
)
def test_other_reasons_for_a_visit(cli, flashed, setting, words):
    assert words in cli("drift", "old", "site.toml", f"--set={setting}", status=1).stdout


def test_a_short_horizon_neither_flatters_the_new_plan_nor_hides_a_larger_budget(cli):
    Path("site.toml").write_text(SITE)
    poor = sets("energy.rate=0.8/day", "energy.bucket=6", "channel.loss=0.3")
    cli("build", "site.toml", *poor, "--set=clock.horizon=200d", "-o", "old")
    assert cli.json("drift", "old", "site.toml", *poor)["cost"] == pytest.approx(0, abs=0.01)
    richer = *poor, *sets("energy.rate=1.2/day", "clock.horizon=1d")
    assert "the old budget gives" in cli("drift", "old", "site.toml", *richer, status=1).stdout


def test_a_plan_that_is_right_but_ends(cli):
    # The fallback does not know that the link is there from 03:00 to 04:00 alone.
    rows = (f"2027-01-{day:02}T03:00Z,2027-01-{day:02}T04:00Z\n" for day in range(1, 30))
    Path("windows.csv").write_text("start,end\n" + "".join(rows))
    Path("site.toml").write_text(SITE.replace('"constant"', '"windows"\nfile = "windows.csv"'))
    cli("build", "site.toml", "-o", "old")
    text = cli("drift", "old", "site.toml", "--set=clock.horizon=20d", status=1).stdout
    assert "holds until it ends: flash again by 2027-01-11" in text


@pytest.mark.parametrize(
    "new", [[DAILY % 15], [DAILY % 12, "clock.start=2027-01-05T03:00:00Z"], ["queries.times=15:00"]]
)
def test_an_old_plan_without_an_end(cli, new):
    Path("site.toml").write_text(SITE)
    cli("build", "site.toml", *sets(DAILY % 12), "-o", "old")
    cli("build", "site.toml", *sets(*new), "-o", "new")
    for plan in ("old", "old/scenario.toml"):
        answer = cli.json("drift", plan, "new", status=1)
        assert (answer["qaoi"], answer["fresh_qaoi"]) == pytest.approx((4, 1))


def test_a_damaged_bundle_is_still_replaced(cli, flashed):
    Path("old/policy.npz").unlink()
    result = cli("build", "site.toml", "--set=queries.times=15:00", "-o", "old")
    assert "cannot be compared" in result.stderr and "unknown" in result.stdout


def test_elements_take_no_settings(cli, flashed):
    assert "change a scenario" in cli("drift", "old", "flock.tle", "--start=now", status=2).stderr


def test_a_fleet_names_the_sites_that_are_worth_a_visit(cli):
    command = "build", "orbit.toml", "--sites", "sites.csv", "-o", "fleet"
    Path("sites.csv").write_text("name,latitude,longitude\nStays,57,10\nMoves,57,10\n")
    cli(*command)
    Path("sites.csv").write_text("name,latitude,longitude\nStays,57,10\nMoves,57,70\nNew,50,0\n")
    sites = cli.json(*command)["sites"]
    assert [site["old_plan_holds"] for site in sites] == [True, False, None]
    assert sites[1]["old_plan_qaoi"] > 1.1 * sites[1]["qaoi"]


@pytest.mark.slow
def test_a_buoy_that_has_moved_agrees_with_a_simulation_of_its_old_plan(cli):
    from dataclasses import replace

    import numpy as np

    import qaoi

    old = qaoi.solve(here := qaoi.load(SITES / "buoy.toml"))
    flown = replace(old, model=qaoi.solve(here.with_values({"channel.longitude": -55})).model)
    runs = [qaoi.simulate(flown, 10_081, seed) for seed in range(400)]
    answer = cli.json("drift", *[SITES / "buoy.toml"] * 2, "--set=channel.longitude=-55", status=1)
    assert answer["qaoi"] == pytest.approx(np.mean([r.age[r.is_query] for r in runs]), rel=0.05)


def test_a_node_with_a_downlink_is_sent_its_plan_and_its_old_bundle_is_kept(cli):
    Path("site.toml").write_text(SITE + "[node]\ndownlink = true\n")
    cli("build", "site.toml", "-o", "b")
    first = Bundle.open("b").plan_id
    text = cli("build", "site.toml", "--set=queries.times=15:00", "-o", "b").stdout
    assert "Send the new plan with `qaoi update`, since" in text
    assert f"qaoi update b/replaced/{first} b" in text
    second = Bundle.open("b").plan_id
    text = cli("build", "site.toml", "--set=node.watchdog=false", "-o", "b").stdout
    assert "only a flash changes node.watchdog" in text
    assert {Bundle.open(each).plan_id for each in Path("b/replaced").iterdir()} == {first, second}
