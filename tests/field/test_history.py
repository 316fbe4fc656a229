"""Logs that span several plans, with reports that are packed here from the documented layout."""

import struct
from datetime import timedelta

import pytest

from field_support import IMEI, flight, qaoi, qaoi_json
from qaoi import build, load, solve
from qaoi_field.delivery import Delivery
from qaoi_field.rock7 import write_export
from support import REFERENCE

IDLE, RECEIVING, WENT_BACK, NO_ROOM = 0, 1, 4, 5
CHANGE = timedelta(days=3)


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    """The new plan is so much slower that the old one would take its gaps for silences."""
    slow = {"queries.period": "24h", "energy.rate": "1/day", "energy.bucket": 1}
    return [
        build(
            solve(load(REFERENCE / "contacts-steady.toml", {"node.downlink": True} | values)),
            tmp_path_factory.mktemp("bundle"),
        )
        for values in ({}, slow)
    ]


def sent(bundle, keeps=lambda since: True, phase=lambda index: (IDLE, b"")):
    """The deliveries of a flight whose times since the start pass `keeps`."""
    deliveries = flight(bundle.policy, seed=1)[1]
    kept = [each for each in deliveries if keeps(each.time - bundle.valid_from)]
    for index, each in enumerate(kept):
        number, more = phase(index)
        report = bytes.fromhex(bundle.plan_id[:6]) + bytes((number << 4 | 2 + len(more), 0, 0, 7))
        payload = b"\3" + each.payload[1:8] + report + more + b"\2\xbe\xef"
        yield Delivery(each.time, IMEI, None, payload)


@pytest.fixture
def log(bundles, tmp_path):
    old, new = bundles

    def receiving(index):
        return (RECEIVING, struct.pack(">H", index - 1)) if 2 <= index <= 4 else (IDLE, b"")

    before = list(sent(old, lambda since: since < CHANGE, receiving))
    after = list(sent(new, lambda since: since > CHANGE))
    write_export(tmp_path / "log.csv", before + after)
    return tmp_path / "log.csv", before, after


def test_each_bundle_is_compared_with_its_own_stretch(bundles, log):
    path, *stretches = log
    for bundle, own in zip(bundles, stretches, strict=True):
        result = qaoi_json("field", bundle.folder, path)
        (modem,) = result["modems"]
        write_export(alone := path.with_name("alone.csv"), own)
        assert modem["qaoi"] == qaoi_json("field", bundle.folder, alone)["qaoi"]
        assert (modem["messages"], modem["silences"], result["healthy"]) == (len(own), [], True)
        assert modem["fit"]["verdict"] != "differs"
        assert [each["compared"] for each in modem["plans"]] == [own is each for each in stretches]
    assert modem["plans"][1]["took_over_at"] == f"{stretches[1][0].time:%Y-%m-%dT%H:%M:%SZ}"
    text = qaoi("field", bundles[0].folder, path).stdout
    assert f"{len(stretches[1])} messages, left out" in text
    assert f"give the bundle of plan {bundles[1].plan_id[:6]}" in " ".join(text.split())


def test_a_node_that_dies_under_a_later_plan_needs_attention(bundles, log):
    result = qaoi("field", bundles[0].folder, log[0], "--check", "--until", "2026-09-01", status=1)
    assert f"silent since {log[2][-1].time:%Y-%m-%d}" in result.stdout


def test_downlink_credits_are_as_billed_or_else_by_the_reports(bundles, log):
    path, before, after = log
    assert qaoi_json("field", bundles[0].folder, path)["modems"][0]["downlink_credits"] == 3 * 5
    queued = Delivery(before[1].time, IMEI, None, bytes(120), is_downlink=True)
    write_export(path, [*before, queued, *after])
    assert qaoi_json("field", bundles[1].folder, path)["modems"][0]["downlink_credits"] == 3
    assert "a month without the downlink's 3;" in qaoi("field", bundles[0].folder, path).stdout


@pytest.mark.parametrize(("phase", "words"), [(WENT_BACK, "went back"), (NO_ROOM, "lack of room")])
def test_the_health_line_tells_of_a_failed_update(bundles, tmp_path, phase, words):
    deliveries = list(sent(bundles[0], phase=lambda index: (phase * (index > 9), b"")))
    write_export(path := tmp_path / "log.csv", deliveries)
    line = qaoi("field", bundles[0].folder, path).stdout.splitlines()[0]
    assert "needs attention" in line
    assert words in line
    assert f"{deliveries[10].time:%Y-%m-%d %H:%M}" in line


def test_a_bundle_that_sent_nothing_in_the_log_is_said_to_be_the_wrong_one(bundles, tmp_path):
    write_export(path := tmp_path / "log.csv", sent(bundles[0]))
    text = " ".join(qaoi("field", bundles[1].folder, path).stdout.split())
    assert f"No message here is from plan {bundles[1].plan_id}" in text


def test_decode_shows_the_plan_and_the_parts_held(bundles, log):
    lines = qaoi("decode", log[0]).stdout.splitlines()
    assert lines[0].split()[-3:] == ["plan", "update", "reading"]
    last = [line for line in lines if "receiving" in line][-1]
    assert last.split()[-5:] == [bundles[0].plan_id[:6], "receiving,", "3", "held", "beef"]
