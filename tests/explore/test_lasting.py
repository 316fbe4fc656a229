"""The age that a long deployment sees, against the stationary solver, closed forms and years."""

import re
from pathlib import Path

import pytest

import qaoi

SITES = Path(__file__).parent / "sites"
FOUR_READS = {"kind": "schedule", "times": ["00:00", "06:00", "12:00", "18:00"]}
ON_A_CALENDAR = '--set=queries={kind="schedule", times=["00:00", "06:00", "12:00", "18:00"]}'
SITE = """
[clock]
slot = "20min"
start = 2027-01-01
horizon = "2d"
[channel]
kind = "constant"
loss = 0.2
[queries]
kind = "periodic"
period = "6h"
[energy]
rate = "4.5/day"
bucket = 8
refill = "steady"
"""


@pytest.fixture
def site(folder):
    """Stationary as it stands, so its figures are long-run ones from another solver."""
    Path("site.toml").write_text(SITE)
    return qaoi.load("site.toml")


@pytest.mark.parametrize(
    "energy",
    [
        {},
        {"rate": "5/day", "bucket": 30},  # Just what is needed, so the start is felt for long.
        {"rate": "0.5/day", "refill": "random"},
        {"rate": "3.6/day", "charge": "delivery"},
        {"rate": "6/day", "refill": "random", "bucket": 20},
    ],
    ids=str,
)
@pytest.mark.parametrize("horizon", ["1d", "1y"])
def test_any_horizon_tells_the_long_run(site, energy, horizon):
    site = site.with_values({f"energy.{key}": each for key, each in energy.items()})
    calendar = qaoi.solve(site.with_values({"queries": FOUR_READS, "clock.horizon": horizon}))
    assert qaoi.lasting_qaoi(calendar) == pytest.approx(qaoi.solve(site).metrics.qaoi, rel=0.03)


@pytest.mark.parametrize("start", ["2027-01-10", "2027-07-10"])
def test_a_week_of_one_season_tells_the_whole_year(site, start):
    # A query reads an age of 1 at noon, and of 2 at 12:20 if there is no link in between. Here the
    # node lacks a token for the second read of summer, since it can hold only one.
    queries = [
        {"kind": "schedule", "times": "12:00"},
        {"kind": "schedule", "times": "12:20", "months": "jun-aug"},
    ]
    energy = {"rate": "2/day", "bucket": 1, "refill": "steady"}
    values = {
        "queries": queries,
        "energy": energy,
        "channel.loss": 0,
        "clock.start": f"{start}T03:00",
    }
    policy = qaoi.solve(site.with_values(values | {"clock.horizon": "7d"}))
    assert qaoi.lasting_qaoi(policy) == pytest.approx((365 + 2 * 92) / (365 + 92), rel=0.005)


def test_a_list_of_windows_is_taken_whole_and_repeated(site):
    # The only link ends 1 h before the read for a week, and 3 h before it for three more.
    rows = [f"2027-01-{day:02}T{hour:02}:00Z,2027-01-{day:02}T{hour + 1:02}:00Z"
            for day in range(1, 29) for hour in [10 if day <= 7 else 8]]  # fmt: skip
    Path("windows.csv").write_text("\n".join(["start,end", *rows]))
    channel = {"kind": "windows", "file": "windows.csv", "loss": 0}
    values = {"channel": channel, "queries": {"kind": "schedule", "times": "12:00"}}
    policy = qaoi.solve(site.with_values(values))
    assert policy.metrics.qaoi == pytest.approx(4)
    assert qaoi.lasting_qaoi(policy) == pytest.approx((4 + 3 * 10) / 4, rel=0.03)


@pytest.mark.parametrize("command", [("solve",), ("build", "-o", "b"), ("report", "-o", "r.html")])
def test_headlines_lead_with_it(cli, site, command):
    long_run = cli.json("solve", "site.toml")
    assert long_run["lasting_qaoi"] == long_run["qaoi"]
    text = cli(command[0], "site.toml", ON_A_CALENDAR, *command[1:]).stdout
    for each in (text, *(page.read_text("utf-8") for page in Path().glob("*.html"))):
        each = re.sub("</?b>", "", each).replace("\xa0", " ")
        minutes = re.search(r"data is (\S+) min old on average, over a long deployment", each)[1]
        assert float(minutes) == pytest.approx(20 * long_run["qaoi"], rel=0.02)
        assert "Over its own 2 days this plan gives 3" in each


def test_baselines_and_airtime_are_for_the_long_run_too(cli, site):
    long_run, short = cli.json("solve", "site.toml"), cli.json("solve", "site.toml", ON_A_CALENDAR)
    assert short["qaoi"] < long_run["qaoi"] / 1.5
    for name, each in short["baselines"].items():
        assert each["lasting_qaoi"] == pytest.approx(long_run["baselines"][name]["qaoi"], rel=0.03)
    bills = [each["airtime"]["credits_per_month"] for each in (short, long_run)]
    assert bills[0] == pytest.approx(bills[1], rel=0.01)


def test_without_an_income_nothing_lasts(cli, site):
    command = "solve", "site.toml", ON_A_CALENDAR, "--set=energy.rate=0"
    assert cli.json(*command)["lasting_qaoi"] is None
    assert "no figures for a long deployment" in cli(*command).stderr


@pytest.mark.slow
def test_size_finds_a_rate_that_lasts_and_says_what_it_breaks(cli, site):
    budget = "--set=energy.rate=100 credits/month", "--set=node.sample_every=1h"
    result = cli("size", "site.toml", ON_A_CALENDAR, *budget, "--target=40min")
    values = dict(re.findall(r'^  (\S+) = "(.*)"', result.stdout, re.MULTILINE))
    assert values["energy.charge"] == "delivery"
    years = site.with_values(values | {"queries": FOUR_READS, "clock.horizon": "10y"})
    assert 20 * qaoi.solve(years).metrics.qaoi == pytest.approx(40, rel=0.02)
    assert re.search(r"carry only 1\d\.\d of the 24 readings", result.stdout)
    assert re.search(r"takes 1\d\d credits a month, over your 100", result.stderr)


def test_a_sweep_goes_by_it(cli, site):
    command = "sweep", "site.toml", "--vary=energy.rate=3/day,6/day", "-o"
    long_runs = cli.json(*command, "a.csv")["points"]
    for long_run, short in zip(
        long_runs, cli.json(*command, "b.csv", ON_A_CALENDAR)["points"], strict=True
    ):
        assert short["lasting_qaoi"] == pytest.approx(long_run["qaoi"], rel=0.02)
        assert short["lasting_baseline_retry"] == pytest.approx(
            long_run["baseline_retry"], rel=0.03
        )
        assert short["deliveries_per_day"] == pytest.approx(0.8 * short["attempts_per_day"])
    assert f"{short['lasting_qaoi']:.2f} slots" in cli(*command, "c.csv", ON_A_CALENDAR).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"), [("tide", {}), ("buoy", {}), ("glacier", {"energy.rate": "1.15/day"})]
)
def test_days_of_passes_tell_what_three_years_give(name, values):
    scenario = qaoi.load(SITES / f"{name}.toml", values)
    years = qaoi.solve(scenario.with_values({"clock.horizon": "3y"})).metrics.qaoi
    week = qaoi.solve(scenario.with_values({"clock.horizon": "7d"}))
    assert week.metrics.qaoi < years / 2
    assert qaoi.lasting_qaoi(week) == pytest.approx(years, rel=0.05)
