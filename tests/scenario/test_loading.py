"""Scenario files as people type and save them."""

import json
import pickle
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import qaoi
from support import REFERENCE

TEXT = """\
[clock]
slot = "30s"

[channel]
kind = "constant"
loss = 0.2

[queries]
kind = "periodic"
period = "1h"

[energy]
rate = "8/day"
bucket = 6
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "my site.toml"
    path.write_text(TEXT)
    return path


def test_durations_and_rates_become_slots(path):
    settings = qaoi.load(path).settings
    assert (settings.queries.period, settings.energy.rate) == (120, Fraction(1, 360))


@pytest.mark.parametrize(("text", "slots"), [("1.5h", 180), ("1h 30min", 180), ("2 days", 5760)])
def test_spellings_of_a_duration(path, text, slots):
    assert qaoi.load(path, {"queries.period": text}).settings.queries.period == slots


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace(" = ", "\u00a0=\u00a0").encode(),
    ],
    ids=["bom", "utf-16", "unmarked utf-16", "crlf", "non-breaking spaces"],
)
def test_how_a_file_was_saved_does_not_matter(path, saved):
    expected = qaoi.load(path).settings
    path.write_bytes(saved)
    assert qaoi.load(path).settings == expected


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("bucket", "buckt", "energy.buckt: unknown key; did you mean 'bucket'"),
        ("[energy]", "[enrgy]", "enrgy: unknown key; did you mean 'energy'"),
        ("bucket = 6", "discount = 0.9", "energy.discount: .* did you mean 'policy.discount'"),
        ("[clock]", "", "slot: unknown key; did you mean 'clock.slot'"),
        ('"periodic"', '"bernoulli"', "queries.period: .* goes with kind 'periodic'"),
        ('"constant"', '"constnat"', "channel.kind: .* did you mean 'constant'"),
        ('kind = "constant"', "", "channel.kind: missing; choose from constant"),
        ("bucket = 6", "", "energy.bucket: missing"),
        ("0.2", "20%", "line 6: .* for 20% write 0.2"),
        ("0.2", '"20%"', "channel.loss: .* for 20% write 0.2"),
        ("0.2", "20", "channel.loss: .* for 20% write 0.2"),
        ("0.2", "0,2", "line 6: .* write 0.2, with a decimal point"),
        ("0.2", "nan", "channel.loss: .* from 0 to 1"),
        ("0.2", "true", "channel.loss: .* from 0 to 1"),
        ('"1h"', "1h", 'line 10: .* put text in quotes: "1h"'),
        ('"1h"', "\u201c1h\u201d", "line 10: .* straight quotes"),
        ('"1h"', '"45s"', "queries.period: .* 1.5 slots of 30 s"),
        ('"1h"', '"1m"', "queries.period: .* s, min, h, d"),
        ('"1h"', '"120"', "queries.period: .* unquote it for slots"),
        ('"1h"', "0", "queries.period: .* at least 1"),
        ('"8/day"', "8", 'energy.rate: .* "8/day"'),
        ('"30s"', "30", "clock.slot: .* needs a unit"),
        ("bucket = 6", "bucket = 6.5", "energy.bucket: .* whole number"),
        ("bucket = 6", "bucket = 1000000", "energy.bucket: .* at most 1000"),
    ],
)
def test_a_mistake_gets_the_file_the_key_and_the_mend(path, right, wrong, message):
    path.write_text(TEXT.replace(right, wrong), encoding="utf-8")
    with pytest.raises(qaoi.InputError, match=f"my site.toml: {message}"):
        qaoi.load(path)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"transitions": [[0.5, 0.4], [0, 1]], "loss": [0, 1]}, r"transitions\[0\]: .* sum to 0.9"),
        ({"transitions": [[1], [1]], "loss": [0, 1]}, "one row and one column"),
        ({"transitions": [[1]], "loss": [0, 1]}, "one loss for each state"),
    ],
)
def test_a_malformed_chain_is_named(path, channel, message):
    with pytest.raises(qaoi.InputError, match=message):
        qaoi.load(path, {"channel": {"kind": "markov", **channel}})


@pytest.mark.parametrize("key", ["clock.slto", "clok.slot", "slot"])
def test_removing_a_misspelt_key_is_an_error(path, key):
    with pytest.raises(qaoi.InputError, match=f"{key}: unknown key; .*clock"):
        qaoi.load(path, {key: None})


def test_a_known_key_that_is_absent_or_an_unknown_one_that_is_present_can_be_removed(path):
    expected = qaoi.load(path)
    path.write_text(TEXT + "buckt = 3")
    removals = dict.fromkeys(["energy.buckt", "policy.discount", "channel.walker.epoch"])
    assert qaoi.load(path, removals).document == expected.document


def test_values_may_be_numpy_values_tuples_and_paths(path):
    chain = {"kind": "markov", "transitions": np.eye(2), "loss": (np.float32(0.5), 1)}
    settings = qaoi.load(path, {"energy.bucket": np.int64(3), "channel": chain}).settings
    assert settings.energy.bucket == 3
    assert (settings.channel.transitions, settings.channel.loss) == ([[1, 0], [0, 1]], [0.5, 1])
    calendar = qaoi.load(REFERENCE / "contacts-random.toml", {"channel.file": Path("contacts.csv")})
    assert calendar.document["channel"]["file"] == "contacts.csv"


def test_setting_a_table_and_then_its_key_leaves_the_callers_table_alone(path):
    policy = {"discount": 0.9}
    assert qaoi.load(path, {"policy": policy, "policy.max_age": 50}).settings.policy.max_age == 50
    assert policy == {"discount": 0.9}


@pytest.mark.parametrize(
    ("zone", "mend"), [("CEST", "write one like"), ("Europe/Olso", "did you mean 'Europe/Oslo'")]
)
def test_a_time_zone_is_never_guessed_from_an_abbreviation(zone, mend):
    queries = {"kind": "schedule", "times": ["08:00"], "timezone": zone}
    with pytest.raises(qaoi.InputError, match=mend):
        qaoi.load(REFERENCE / "contacts-random.toml", {"queries": queries})


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(qaoi.InputError, match=r"absent\.toml: no such file"):
        qaoi.load(tmp_path / "absent.toml")
    with pytest.raises(qaoi.InputError, match=r"channel\.file: .*absent\.csv: no such file"):
        qaoi.load(REFERENCE / "contacts-random.toml", {"channel.file": "absent.csv"})


def test_a_calendar_starts_now_and_a_stationary_scenario_at_the_epoch(path, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1773100800 + 119)  # 2026-03-10T00:01:59Z
    assert qaoi.load(path).timeline.start == datetime(1970, 1, 1, tzinfo=UTC)
    calendar = qaoi.load(REFERENCE / "contacts-random.toml", {"clock.start": None})
    assert calendar.timeline.start == datetime(2026, 3, 10, 0, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("typed", "days"), [("3w", 21), ("6mo", 182.625), ("2 years", 730.5), ("1y 1w", 372.25)]
)
def test_weeks_months_and_years(path, typed, days):
    timeline = qaoi.load(path, {"clock.horizon": typed}).timeline
    assert timeline.slots / timeline.slots_per_day == days


def test_a_scenario_carries_the_files_that_it_names(tmp_path):
    for name in ("contacts-random.toml", "contacts.csv"):
        (tmp_path / name).write_bytes((REFERENCE / name).read_bytes())
    sent = pickle.dumps(qaoi.load(tmp_path / "contacts-random.toml"))
    (tmp_path / "contacts.csv").unlink()
    varied = pickle.loads(sent).with_values({"energy.refill": "steady"})
    assert qaoi.evaluate(qaoi.solve(varied)).qaoi == pytest.approx(44.18989, abs=1e-5)


def test_a_scenario_that_the_first_release_pickled_opens_whole():
    scenario = pickle.loads(Path(__file__).with_name("released.pickle").read_bytes())
    assert isinstance(scenario, qaoi.Scenario)
    assert scenario.settings.energy == qaoi.load(REFERENCE / "contacts-steady.toml").settings.energy
    expected = json.loads((REFERENCE / "contacts-steady.json").read_text())["qaoi"]
    assert qaoi.solve(scenario).metrics.qaoi == pytest.approx(expected, abs=1e-5)
