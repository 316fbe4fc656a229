"""Build, harness and field tell the same of one node, which runs on the virtual board."""

from pathlib import Path

import pytest

from qaoi_hil.board import NoInterpreter, find_interpreter

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)

pytestmark = pytest.mark.slow

# A message that follows another within minutes is short, and the others take two credits.
SITE = """
[clock]
start = 2027-05-20
horizon = "24d"
[channel]
kind = "constant"
loss = 0.1
[[queries]]
kind = "schedule"
times = ["00:00", "08:00", "16:00"]
[battery]
capacity = "19Ah"
life = "2y"
board = "feathers3"
[energy]
bucket = 4
[node]
radio = "rockblock"
modem_sleep_pin = 27
sleep = "deep"
rtc = "ds3231"
sample_every = "2h"
reading_bytes = 12
credits = 2
"""
MELT = '[[queries]]\nkind = "schedule"\ntimes = ["04:00", "12:00"]\nmonths = "jun-aug"\n'


def flown(cli, text, days, *settings):
    Path("site.toml").write_text(text)
    built = cli.json("build", "site.toml", *settings, "-o", "bundle")
    verdict = cli.json("hil", "bundle", "--slots", days * 1440, "--log", "log.csv")
    return built, verdict, cli.json("field", "bundle", "log.csv")["modems"][0]


def test_charge_credits_and_messages_agree_within_5_per_cent(cli):
    built, verdict, field = flown(cli, SITE, 24)
    airtime, battery = built["airtime"], built["battery"]
    assert 1.2 < airtime["credits_per_message"] < 1.8
    for measured, predicted in (
        (verdict["power"]["mah_per_day"], battery["mah_per_day"]["total"]),
        (verdict["attempts"] / 24, battery["attempts_per_day"]),
        (verdict["deliveries"] / 24, airtime["messages_per_day"]),
        (field["messages_per_day"], airtime["messages_per_day"]),
        (field["credits"] / 24 * 30.4375, airtime["credits_per_month"]),
    ):
        assert measured == pytest.approx(predicted, rel=0.05)
    assert verdict["power"]["difference"] is None


def test_a_run_that_lives_on_its_first_bucket_says_so(cli):
    settings = "--set=clock.horizon=3d", "--set=energy.bucket=20"
    _, verdict, _ = flown(cli, SITE, 3, *settings)
    assert "on its first bucket" in verdict["power"]["difference"]


def test_the_node_and_its_log_follow_the_seasons(cli):
    # Three reads a day up to 31 May, and five from then on.
    settings = "--set=clock.start=2027-05-30", "--set=clock.horizon=4d", "--set=channel.loss=0"
    _, verdict, field = flown(cli, SITE + MELT, 4, *settings)
    assert verdict["queries"] == 2 * 3 + 2 * 5
    assert field["queries"] >= verdict["queries"] - 1 and field["qaoi"] == pytest.approx(1)
    cli("report", "bundle", "-o", "report.html")
