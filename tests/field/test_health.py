"""`qaoi field` knows a sick node from a sleeping one."""

import json
import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from field_support import IMEI, flight, payload, qaoi, under
from qaoi import build, load, solve
from qaoi_field.ages import QueryAges, Updates
from qaoi_field.chance import Chance
from qaoi_field.delivery import Delivery
from qaoi_field.plans import Plan, Promise
from qaoi_field.rock7 import write_export
from qaoi_field.silences import find_silences
from qaoi_field.traffic import by_modem

FILES = Path(__file__).parent / "files"
GLACIER = FILES / "glacier.toml", FILES / "glacier-healthy.csv"
START = datetime(2026, 7, 1, tzinfo=UTC)
DAILY = """
clock = { start = 2026-07-01, horizon = "30d", slot = "5min" }
channel = { kind = "constant", loss = 0.2 }
queries = { kind = "schedule", times = ["06:00"] }
energy = { rate = "8/day", bucket = 8, refill = "steady" }
"""


@pytest.fixture(scope="module")
def daily(tmp_path_factory):
    (path := tmp_path_factory.mktemp("daily") / "site.toml").write_text(DAILY)
    return build(solve(load(path)), path.with_name("bundle"))


@pytest.fixture
def review(daily, tmp_path):
    def run(deliveries, *options, status=0):
        write_export(tmp_path / "log.csv", deliveries)
        result = qaoi(
            "field", daily.folder, tmp_path / "log.csv", *options, "--json", status=status
        )
        return json.loads(result.stdout)["modems"]

    return run


def morning(day, flags=0, modem=IMEI, clock_error=timedelta()):
    time = START + timedelta(days=day, hours=5, minutes=55)
    return Delivery(time, modem, None, payload(day + 1, time + clock_error, flags=flags))


def problems(modem):
    return {each["kind"]: each["since"][5:16] for each in modem["health"]["problems"]}


def test_a_planned_night_is_no_silent_spell():
    result = qaoi("field", *GLACIER, "--check", "--until", "2027-05-15 05:00")
    assert result.stdout.startswith("RockBLOCK 0: healthy as of 2027-05-15 05:00\n")
    assert "silent spells    none" in result.stdout
    assert "no real difference" in result.stdout


def test_a_node_that_died_in_may_is_not_fresh_in_october(tmp_path):
    options = "--until", "2027-10-01", "--check", "-o", tmp_path / "page.html"
    result = json.loads(qaoi("field", *GLACIER, *options, "--json", status=1).stdout)
    (modem,) = result["modems"]
    assert problems(modem) == {"silent": "05-14T05:59"}
    assert [(each["to"], each["ongoing"]) for each in modem["silences"]] == [
        ("2027-10-01T00:00:00Z", True)
    ]
    # Of 169 queries, the last 139 read data that is 1 to 139 days old.
    assert result["qaoi"] / 1440 == pytest.approx(139 * 140 / 2 / 169, rel=1e-3)
    assert "silent since 2027-05-14 05:59" in (tmp_path / "page.html").read_text()


def test_outages_are_found_with_their_causes(tmp_path):
    qaoi("build", FILES / "tide.toml", "--set", "clock.horizon=14d", "-o", tmp_path / "tide")
    text = qaoi("field", tmp_path / "tide", FILES / "tide-faults.csv").stdout
    assert text.startswith("RockBLOCK 0: needs attention: its sensor fails")
    assert "36.1 h from 2027-01-03 11:49: the sensor failed" in text
    assert "41.5 h from 2027-01-05 06:27" in text and "lost its state" in text
    assert "Give the bundle" not in text


def test_a_check_looks_at_the_clock_and_a_review_says_how_old_the_log_is(daily, tmp_path):
    (path := tmp_path / "log.csv").write_text("time,delivered\n2025-01-01 05:55,1\n")
    days = (datetime.now(UTC) - datetime(2025, 1, 1, 5, 55, tzinfo=UTC)) / timedelta(days=1)
    assert f"The log ends {days:.0f} d ago" in qaoi("field", daily.folder, path).stdout
    assert (
        "silent since 2025-01-01" in qaoi("field", daily.folder, path, "--check", status=1).stdout
    )


def test_a_spell_needs_attention_for_a_week(review):
    log = [morning(day) for day in range(20) if day not in (5, 6)]
    (recent,) = review(log, "--until", "2026-07-12", "--check", status=1)
    (past,) = review(log, "--until", "2026-07-21", "--check")
    assert problems(recent) == {"silences": "07-05T05:55"}
    assert [each["seconds"] for each in past["silences"]] == [3 * 86400]


@pytest.mark.parametrize(
    ("flags", "days", "found"),
    [
        (8, range(7, 10), {"sensor_failed": "07-08T05:55"}),
        (8, range(10), {"sensor_failed": "07-01T05:55"}),
        (33, range(8, 10), {"plan_doubted": "07-09T05:55"}),
        (1, range(9, 10), {"fallback": "07-10T05:55"}),
        (3, (4, 6, 8), {"time_lost": "07-05T05:55"}),
        (3, (6,), {}),
    ],
)
def test_flags_tell_what_is_wrong_and_since_when(review, flags, days, found):
    (modem,) = review([morning(day, flags * (day in days)) for day in range(10)])
    assert problems(modem) == found


def test_a_clock_that_is_wrong_without_a_flag_is_named(review):
    log = [morning(day, clock_error=timedelta(hours=3 * (day > 6))) for day in range(10)]
    assert problems(review(log)[0]) == {"wrong_clock": "07-08T05:55"}


def test_readings_that_are_missing_from_the_series(review):
    def with_backlog(day, hours):
        """The readings of the last hours, of one byte each."""
        plain, seconds = morning(day), (hours - 1) * 3600 + 55 * 60
        ago = bytes([seconds & 127 | 128, seconds >> 7 & 127 | 128, seconds >> 14])
        body = b"\1\0" + struct.pack("BB", hours, 1) + ago + b"\x90\x1c" + bytes(hours)
        return Delivery(plain.time, IMEI, None, b"\2" + plain.payload[1:8] + body)

    (whole,) = review([with_backlog(day, 24) for day in range(5)])
    (holed,) = review([with_backlog(day, 14 if day == 3 else 24) for day in range(5)])
    assert (whole["health"]["readings_missing"], problems(whole)) == (0, {})
    assert holed["health"]["readings_missing"] == 10
    assert problems(holed) == {"readings_missing": "07-03T06:00"}


def test_one_node_of_a_fleet_that_stops_is_silent_but_one_that_is_replaced_is_not(review):
    log = [morning(day, modem="a") for day in range(10)]
    log += [morning(day, modem="b") for day in range(4)]
    log += [morning(day, modem="c") for day in range(20, 25)]
    assert list(map(problems, review(log))) == [{}, {"silent": "07-04T05:55"}, {}]
    late = review(log, "--since", "2026-07-22", "--until", "2026-07-26")
    assert [list(problems(each)) for each in late] == [["silent"], ["silent"], []]


def test_another_firmware_may_rest_every_night(review):
    hours = [hour for hour in range(20 * 24) if 8 <= hour % 24 < 20 and hour // 24 not in (9, 10)]
    log = [Delivery(START + timedelta(hours=hour), IMEI, None, b"fix") for hour in hours]
    assert [each["from"] for each in review(log)[0]["silences"]] == ["2026-07-09T19:00:00Z"]


def judged(bundle, policy, seed):
    (traffic,) = by_modem(flight(policy, seed)[1])
    plan, end = Plan.of(bundle, [traffic]), max(traffic.times)
    updates = Updates.of(traffic, plan.scenario)
    reads = QueryAges.of(updates, plan.scenario, end)
    silences = find_silences(traffic, updates, plan, Promise.of(plan.policy), end)
    return Chance.of(reads, len(updates.arrived_s), plan.policy), silences


def test_a_month_under_a_far_worse_sky_differs(daily):
    worse = under(daily.policy, daily.policy.scenario.with_values({"channel.loss": 0.7}))
    assert all(judged(daily, worse, 1000 + seed)[0].differs for seed in range(3))


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["8/day", "1.3/day"])
def test_chance_is_seldom_taken_for_a_fault(daily, tmp_path, rate):
    bundle = build(solve(daily.policy.scenario.with_values({"energy.rate": rate})), tmp_path / "b")
    months = [judged(bundle, bundle.policy, 1000 + seed) for seed in range(100)]
    truth = bundle.policy.metrics.qaoi
    assert sum(chance.interval[0] <= truth <= chance.interval[1] for chance, _ in months) >= 85
    assert sum(chance.differs for chance, _ in months) <= 10
    assert sum(bool(silences) for _, silences in months) <= 3
