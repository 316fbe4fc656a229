"""What providers deliver, through `qaoi decode`. The layouts are made up after real ones."""

import base64
import contextlib
import csv
import json
import re
import struct
from datetime import UTC, datetime, timedelta
from urllib.parse import urlencode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from field_support import IMEI, LOGS, needs_logs, payload, qaoi, qaoi_json
from qaoi_field.delivery import Delivery
from qaoi_field.logs import read_logs
from qaoi_field.rock7 import write_export
from qaoi_field.series import series
from qaoi_field.traffic import by_modem
from qaoi_offline.base.errors import InputError

HEADINGS = (
    "Date Time (UTC),Device,Direction,Payload,Approx Lat/Lng,Payload (Text),Length (Bytes),Credits"
)
NOON = datetime(2026, 7, 24, 12, tzinfo=UTC)
# Format 2, number 9, at noon: a fresh reading, then two from 2 h ago and 3,600 s apart.
BACKLOG = bytes.fromhex("02 00 0009 6a6353c0 02 fffe 02 02 a038 901c 0001 0002")
SESSIONS = [
    (NOON - timedelta(hours=6), payload(7, NOON - timedelta(hours=6), b"\x01\x2c")),
    (NOON, BACKLOG),
]
SERIES = [
    ("2026-07-24T06:00:00Z", "300", "send"),
    ("2026-07-24T10:00:00Z", "1", "timer"),
    ("2026-07-24T11:00:00Z", "2", "timer"),
    ("2026-07-24T12:00:00Z", "-2", "send"),
]


def export(sessions, when="%d/%b/%Y %H:%M:%S", device=IMEI, direction="MO"):
    rows = [
        f'{time:{when}},{device},{direction},{data.hex()},"61.0,7.0",,{len(data)},1'
        for time, data in reversed(sessions)
    ]
    return "\n".join([HEADINGS, *rows]) + "\n"


def rock7(time, data):
    return {"imei": IMEI, "momsn": 3, "transmit_time": f"{time:%y-%m-%d %T}", "data": data.hex()}


def cloudloop(time, data):
    parts = "year", "month", "day", "hour", "minute", "second"
    session = {"imei": IMEI, "momsn": 3, "sessionAt": {part: getattr(time, part) for part in parts}}
    return {"sbd": session, "message": base64.b64encode(data).decode()}


def lines(spell):
    return "\n".join(spell(*each) for each in SESSIONS)


SPELLINGS = {
    "export": export(SESSIONS),
    "export, by a spreadsheet": export(SESSIONS, "%d-%m-%y %H:%M"),
    "export, by an American one": export(SESSIONS, "%m/%d/%Y %I:%M %p"),
    "export, with semicolons": export(SESSIONS).replace(",", ";"),
    "export, twice over": export(SESSIONS) * 2,
    "export, with text": export(SESSIONS).replace(",,", ',"$GPRMC,1,A\n$GPGGA,1,2,3,4,5,6,7,8",'),
    "webhook, a list": json.dumps([rock7(*each) for each in SESSIONS]),
    "webhook, one a line": lines(lambda *each: json.dumps(rock7(*each))),
    "webhook, as a form": lines(lambda *each: urlencode(rock7(*each))),
    "webhook, as a table": "imei,momsn,transmit_time,data\n"
    + lines(lambda *each: ",".join(map(str, rock7(*each).values()))),
    "cloudloop, by a data frame": re.sub(
        r"(: \d+)", r"\1.0", lines(lambda *each: json.dumps(cloudloop(*each)))
    ),
    "cloudloop": json.dumps({"messages": [cloudloop(*each) for each in SESSIONS]}, indent=1),
}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def log(tmp_path):
    def write(text, name="log", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return name

    return write


def readings(*sources, options=("--format", ">h", "--columns", "level")):
    qaoi("decode", *sources, "-o", "readings.csv", *options)
    with open("readings.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def tidy(rows):
    return [(row["sampled_at"], row["level"], row["source"]) for row in rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_kind_of_log_gives_the_same_series(log, spelling, encoding):
    rows = readings(log(SPELLINGS[spelling], encoding=encoding))
    assert tidy(rows) == SERIES
    assert {row["modem"] for row in rows} == {IMEI}
    assert rows[1]["received_at"] == "2026-07-24T12:00:00Z"


def test_a_folder_of_attachments_and_a_direct_ip_message(tmp_path):
    (folder := tmp_path / "mail").mkdir()
    (folder / f"{IMEI}_000007.sbd").write_bytes(SESSIONS[0][1])
    (folder / f"{IMEI}_000008.sbd").touch()
    session = struct.pack(">BHI15sBHHI", 1, 28, 0, IMEI.encode(), 0, 9, 0, int(NOON.timestamp()))
    body = session + struct.pack(">BH", 2, len(BACKLOG)) + BACKLOG
    (folder / "direct.bin").write_bytes(struct.pack(">BH", 1, len(body)) + body)
    assert tidy(readings("mail")) == SERIES


def test_bare_payloads_keep_their_order(tmp_path):
    names = ["300234010753379_000001.sbd", "300234010753370_000001.sbd"]
    for number, name in enumerate(names):
        (tmp_path / name).write_bytes(payload(number, NOON))
    assert [each["sequence"] for each in qaoi_json("decode", *names)] == [0, 1]


def test_readings_sent_again_after_a_lost_acknowledgement_appear_once(log):
    # The same two from the backlog, an hour later.
    again = bytes.fromhex("02 00 000a 6a6361d0 02 0005 02 02 b054 901c 0001 0002")
    sessions = [*SESSIONS, (NOON + timedelta(hours=1), again)]
    assert tidy(readings(log(export(sessions)))) == [*SERIES, ("2026-07-24T13:00:00Z", "5", "send")]


def test_a_lost_time_is_mended_by_the_arrival(log):
    lost = payload(10, datetime(2026, 7, 1, tzinfo=UTC), b"\x00\x05", flags=3)
    last = readings(log(export([*SESSIONS, (NOON + timedelta(hours=1), lost)])))[-1]
    assert (last["sampled_at"], last["time_guessed"]) == ("2026-07-24T13:00:00Z", "1")


def test_all_else_is_counted(log):
    later = NOON + timedelta(minutes=5)
    text = export([*SESSIONS, (later, BACKLOG), (later, b""), (later, b"3.30,20210510")])
    text += export([(later, b"BOOT")], direction="MT")
    text += f"24/Jul/2026 13:00:00,{IMEI},MO,1.00001E+18,,,10,1\n"
    result = qaoi("decode", log(text), "-o", "readings.csv", "--json")
    kinds = {"qaoi": 2, "foreign": 1, "duplicate": 1, "empty": 1, "downlink": 1, "damaged": 1}
    assert json.loads(result.stdout)["counts"] == kinds
    assert "line 9: its payload is cut short or not in hex" in result.stderr


def test_another_firmware_is_not_taken_for_ours_by_its_first_byte(log):
    sessions = [(NOON + timedelta(hours=n), b"\x01\0\0\0\x50\0\0" + bytes([n])) for n in range(5)]
    assert "Found 5 foreign messages" in qaoi("decode", log(export(sessions))).stderr


@needs_logs
@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("barents21-tracker6", "3,627 foreign messages, 1 empty message."),
        ("greenland22-sample", "80 foreign messages, 1 downlink."),
        ("laptev21", "536 foreign messages, 2 empty messages."),
        ("spreadsheet-dates-sample", "11 foreign messages."),
    ],
)
def test_real_exports(name, found):
    assert qaoi("decode", LOGS / f"rockblock-{name}.csv").stderr == f"Found {found}\n"


def test_dates_that_do_not_show_their_order_need_an_option(log):
    time = datetime(2026, 8, 3, 12, tzinfo=UTC)
    name = log(export([(time, payload(1, time))], "%d/%m/%Y %H:%M"))
    assert "--day-first or --month-first" in qaoi("decode", name, status=2).stderr
    assert qaoi_json("decode", name, "--day-first")[0]["received_at"] == "2026-08-03T12:00:00Z"


def test_text_from_a_log_stays_text(log):
    name = log(export([(NOON, payload(1, NOON, b"=1+1\x1b[2J"))], device="@SUM(A1)\x1b"))
    (row,) = readings(name, options=("--format", "text"))
    assert (row["modem"], row["value_1"]) == ("'@SUM(A1)", "'=1+1\\x1b[2J")


def test_a_long_table_has_the_rows_of_a_short_one(log):
    times = [NOON + timedelta(hours=n) for n in range(600)]
    sessions = [(time, payload(n, time, bytes([0, n % 7]))) for n, time in enumerate(times)]
    long, short = (
        qaoi("decode", log(export(part)), "--format", ">h").stdout.splitlines()
        for part in (sessions, sessions[:5])
    )
    assert len(long) == 602
    assert [long[0], *long[2:7]] == [short[0], *short[2:]]


def test_floats_are_written_as_they_were_meant():
    data = payload(1, NOON, struct.pack("<ffB", 21.3, float("nan"), 7))
    (message,) = qaoi_json("decode", data.hex(), "--format", "<ffB", "--columns", "a,b,c")
    assert message["values"] == {"a": 21.3, "b": None, "c": 7}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (export(SESSIONS), ("--format", "h"), "begin with the byte order"),
        (export(SESSIONS), ("--format", ">I"), "it takes 4 bytes, and readings have 2"),
        (export(SESSIONS), ("--format", ">h", "--columns", "a,b"), "gives 1 value"),
        (export(SESSIONS), ("-o", "log"), "qaoi did not write it"),
        (export([(NOON, b"hello")]), ("-o", "out.csv"), "no reading in 1 foreign message"),
        (export(SESSIONS).replace("24/Jul", "32/Jul"), (), "line 2: time:"),
        ("time,level\n2026-07-24 12:00,3\n", (), "'payload' or 'delivered'"),
        ("time,delivered\n2026-07-24 12:00,maybe\n", (), "line 2: delivered: 'maybe'"),
        ("hello\n", (), "line 1: not a payload in hex, nor JSON"),
        ('{"temperature": 3}', (), "holds no message"),
        (
            export([(NOON, payload(1, NOON, b"", 8))]),
            ("-o", "out.csv"),
            "qaoi_sensor.py is missing",
        ),
        ("[" * 100_000, (), "not a log of messages"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_input_is_named(log, text, options, message):
    assert message in qaoi("decode", log(text), *options, status=2).stderr


def test_an_export_that_we_write_reads_back_and_replaces_only_our_own(log, tmp_path):
    deliveries = [Delivery(time, IMEI, None, data, 1) for time, data in SESSIONS]
    for _ in range(2):
        write_export(tmp_path / "ours.csv", deliveries)
    assert read_logs(["ours.csv"]) == deliveries[::-1]
    with pytest.raises(InputError, match="qaoi did not write it"):
        write_export(tmp_path / log(export(SESSIONS)), deliveries)


@given(st.sampled_from([*SPELLINGS.values()]), st.data())
def test_a_spoilt_log_gives_a_result_or_a_refusal(tmp_path_factory, text, data):
    at = data.draw(st.integers(0, len(text)))
    spoilt = text[:at] + data.draw(st.text(max_size=4)) + text[at + data.draw(st.integers(0, 9)) :]
    (path := tmp_path_factory.getbasetemp() / "spoilt").write_text(spoilt, "utf-8")
    with contextlib.suppress(InputError):
        assert len(series(by_modem(read_logs([path])))) <= 2 * len(SERIES)
