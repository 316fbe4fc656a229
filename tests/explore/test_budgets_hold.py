"""Budgets in credits, tolerances in time, and advice that says what it costs."""

import itertools
import math
import re
from pathlib import Path

import pytest

import qaoi
from qaoi_offline.site import battery
from qaoi_offline.site.messages import MessageSizes
from qaoi_offline.site.radios import ROCKBLOCK

SITE = """
[clock]
slot = "15min"
start = 2027-01-01
horizon = "2d"
[channel]
kind = "constant"
loss = 0.2
[queries]
kind = "schedule"
times = ["00:00", "06:00", "12:00", "18:00"]
[energy]
rate = "100 credits/month"
bucket = 4
"""
DAILY = '--set=queries={kind="schedule", times="06:00"}'
ON_CELLS = {
    "battery": {"capacity": "19Ah", "life": "3y", "board": "feathers3"},
    "node": {"radio": "rockblock", "modem_sleep_pin": 5, "sleep": "deep"},
    "energy": None,
}


@pytest.fixture
def site(folder):
    Path("site.toml").write_text(SITE)
    return qaoi.load("site.toml")


@pytest.mark.parametrize(("reading_bytes", "credits"), [(8, 1), (42, 1), (43, 2), (332, 7)])
def test_credits_buy_fewer_of_longer_messages(cli, site, reading_bytes, credits):
    airtime = cli.json("solve", "site.toml", f"--set=node.reading_bytes={reading_bytes}")["airtime"]
    assert 98 <= airtime["credits_per_month"] <= 100
    assert airtime["messages_per_day"] * 30.4375 == pytest.approx(100 / credits, rel=0.02)


@pytest.mark.parametrize("text", ["100credits/mo", "100 Credits per month", "1200 credit a year"])
def test_spellings_of_a_budget(site, text):
    assert site.with_values({"energy.rate": text}).settings.energy == site.settings.energy


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"energy.rate": "100 credits"}, 'rate: .* write it as "100 credits/month"'),
        ({"energy.rate": "-5 credits/month"}, "is not a budget"),
        ({"policy.tolerance": "1%"}, 'tolerance: .* 0.01 for 1%, or text such as "5min"'),
        ({"policy.tolerance": 5}, "policy.tolerance: 5 is out of range"),
    ],
)
def test_bad_values(site, values, words):
    with pytest.raises(qaoi.InputError, match=words):
        site.with_values(values)


@pytest.mark.parametrize(("reading_bytes", "credits"), [(2, 2), (12, 2), (12, 7), (30, 3), (40, 1)])
@pytest.mark.parametrize("readings", [1, 6, 24, 96])
def test_no_way_to_share_out_the_readings_costs_more(reading_bytes, credits, readings):
    sizes = MessageSizes(ROCKBLOCK, reading_bytes, credits, 256, 86400 / readings)
    bills = [math.ceil(sizes.size_bytes(n) / 50) for n in range(sizes.readings_that_fit + 1)]
    messages = math.floor(sizes.messages_within(20 / 86400) * 86400 + 1e-9)
    dearest = {0: 0}  # By the readings that are carried.
    for _ in range(messages):
        before, dearest = dearest, {}
        for (carried, bill), (count, more) in itertools.product(before.items(), enumerate(bills)):
            if carried + count <= readings:
                dearest[carried + count] = max(dearest.get(carried + count, 0), bill + more)
    assert 10 <= max(dearest.values()) <= 20


def test_credits_follow_from_each_message_and_not_from_the_mean_one(cli, site):
    # Of each pair of messages, one has a day's 24 readings in 71 bytes, and the other none.
    site = '--set=queries={kind="schedule", times=["06:15", "06:30"]}', "--set=channel.loss=0"
    site += "--set=energy.rate=2/day", "--set=energy.refill=steady"
    node = '--set=node={sample_every="1h", reading_bytes=2, credits=2}'
    airtime = cli.json("solve", "site.toml", *site, node)["airtime"]
    assert airtime["message_bytes"] < 50
    assert airtime["credits_per_month"] == pytest.approx((2 + 1) * 30.4375, rel=0.01)


@pytest.mark.parametrize("rate", ["100/month", "100 credits/month"])
def test_each_mend_for_lost_readings_does_what_it_says(cli, site, rate):
    site = "solve", "site.toml", '--set=node={sample_every="15min", reading_bytes=2}'
    site += (f'--set=energy={{rate="{rate}", bucket=4, refill="steady", charge="delivery"}}',)
    warning = cli(*site).stderr
    timer = re.search(r'on the same budget, set node.sample_every = "(\w+)"', warning)[1]
    airtime = cli.json(*site, f"--set=node.sample_every={timer}")["airtime"]
    assert airtime["warning"] is None and airtime["credits_per_month"] <= 100

    credits, bill = re.search(r"node.credits = (\d).* to (\d+) credits a month", warning).groups()
    budget = f"--set=energy.rate={rate.replace('100 ', f'{bill} ')}"
    airtime = cli.json(*site, f"--set=node.credits={credits}", budget)["airtime"]
    assert airtime["carries_all"]
    assert airtime["credits_per_month"] == pytest.approx(int(bill), rel=0.02)


def test_readings_are_missed_in_months_without_a_read(cli, site):
    site = '--set=queries={kind="schedule", times="06:00", months="jan-jun"}', "--start=2027-01-01"
    result = cli("solve", "site.toml", *site, '--set=node={sample_every="6h", backlog=8}')
    assert re.search(r"so (49|50)\.\d% of them will be dropped", result.stderr)


@pytest.mark.parametrize("queries", [DAILY, '--set=queries={kind="periodic", period="1d"}'])
def test_a_tolerance_in_time_gives_up_that_much_and_saves_the_attempts(cli, site, queries):
    site = "solve", "site.toml", queries, "--set=clock.slot=5min", "--start=2027-01-01"
    site += "--set=clock.horizon=60d", '--set=energy={rate="6/day", bucket=8, refill="steady"}'
    exact = cli.json(*site)
    advice = re.search(
        r'set policy.tolerance = "(\d+)min".*', cli(*site, "--set=node.sample_every=2h").stdout
    )
    assert "carry only about" in advice[0]
    modest = cli.json(*site, f"--set=policy.tolerance={advice[1]}min")
    assert modest["qaoi"] - exact["qaoi"] <= modest["gap"] + 1e-6 <= int(advice[1]) / 5 + 1e-5
    assert modest["tx_rate"] < exact["tx_rate"] / 2


def test_the_battery_counts_the_clock_and_the_listening(site):
    plain = site.with_values(ON_CELLS).battery.daily_charge(6)
    with_clock = site.with_values(ON_CELLS | {"node.rtc": "ds3231"}).battery.daily_charge(6)
    assert with_clock.total - plain.total == pytest.approx(110e-6 * 86400)
    assert plain.listening == pytest.approx(6 * 0.1 * 17 * (0.045 + 0.046))


def test_a_timer_too_quick_for_deep_sleep_costs_light_sleep(site):
    quick = {"clock.slot": "1min", "node.sample_every": "4min", "battery.life": "30d"}
    charge = site.with_values(ON_CELLS | quick).battery.daily_charge(0)
    assert charge.total == pytest.approx(86400 * 1.5e-3 + 360 * 3 * 46.2e-3)


def test_a_measured_sleep_current_that_leaves_out_the_clock_is_warned_of(cli, site):
    cells = '--set=battery={capacity="9Ah", sleep_current="50uA"}'
    assert (
        "the DS3231 alone may take 110 uA"
        in cli("solve", "site.toml", cells, "--set=node.rtc=ds3231").stderr
    )


@pytest.mark.parametrize("later_a", [200e-6, 1.0])
def test_a_bundle_keeps_its_rate_when_a_release_reckons_otherwise(site, monkeypatch, later_a):
    policy = qaoi.solve(site.with_values(ON_CELLS | {"node.rtc": "ds3231", "clock.slot": "1h"}))
    bundle = qaoi.build(policy, "bundle")
    monkeypatch.setitem(battery.RTC_A, "ds3231", later_a)
    assert bundle.policy.model.energy == policy.model.energy
