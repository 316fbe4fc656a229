"""No message is lost, doubled or invented. The files are made up, after public layouts."""

import base64
import gzip
import json
import os
import struct
from datetime import UTC, datetime, timedelta
from email.message import EmailMessage
from pathlib import Path
from random import Random
from urllib.parse import urlencode

import pytest

from field_support import payload, qaoi, qaoi_json
from qaoi_field.logs import containers, read_logs
from qaoi_field.traffic import by_modem, counts
from qaoi_offline.base.errors import InputError

FILES = Path(__file__).parent / "files"
IMEI, OTHER = "300000000000010", "300000000000020"
ALL = {IMEI: [1, 2, 3, 4]}
HEADINGS = (FILES / "cut-row-a.csv").read_text().splitlines(keepends=True)[0]


def arrival(n):
    return datetime(2026, 7, 24, 0, 0, 25, tzinfo=UTC) + timedelta(hours=3 * n)


def message(n):
    return payload(n, arrival(n) - timedelta(seconds=25), struct.pack(">H", 1000 + n))


def posted(n, imei=IMEI):
    time = f"{arrival(n):%y-%m-%d %T}"
    return {"imei": imei, "momsn": n, "transmit_time": time, "data": message(n).hex()}


def row(n, device="Weir", when="%d/%b/%Y %T"):
    return f'{arrival(n):{when}},{device},MO,{message(n).hex()},"61.0,7.0",,10,1\n'


def direct_ip(n, status=0):
    body = struct.pack(
        ">BHI15sBHHI", 1, 28, 7, IMEI.encode(), status, n, 0, int(arrival(n).timestamp())
    )
    body += struct.pack(">BH", 2, 10) + message(n)
    return struct.pack(">BH", 1, len(body)) + body


def iridium_mail(n, status="00 - Transfer OK", attached=True):
    mail = EmailMessage()
    mail["From"], mail["Subject"] = "gateway@example.org", f"SBD Msg From Unit: {IMEI}"
    mail.set_content(
        f"MOMSN: {n}\nMTMSN: 0\nTime of Session (UTC): {arrival(n).ctime()}\n"
        f"Session Status: {status}\nMessage Size (bytes): 10\n\nCEPradius = 4\n"
    )
    if attached:
        mail.add_attachment(message(n), "application", "x-zip", filename=f"{IMEI}_{n:06}.sbd")
    return mail


def rock7_text(n):
    return (
        f"IMEI: {IMEI}\nMOMSN: {n}\nTransmit Time: {arrival(n):%FT%TZ} UTC\nIridium CEP: 3.0\n"
        f"Iridium Session Status: 2\nData: {message(n).hex()}\n\nData: as text\n"
    )


def mail_of(text, subtype="plain", **attachments):
    mail = EmailMessage()
    mail["From"], mail["Subject"] = "someone@example.org", "Fwd: Message"
    mail.set_content(text, subtype, cte="quoted-printable")
    for name, content in attachments.items():
        if isinstance(content, bytes):
            mail.add_attachment(content, "application", "octet-stream", filename=name)
        else:
            mail.add_attachment(content)
    return mail


def mbox(mails):
    return b"".join(b"From - Fri Jul 24 03:00:27 2026\n" + bytes(each) + b"\n" for each in mails)


def four(spell, joint=""):
    return joint.join(map(spell, range(1, 5)))


def read(*sources, **options):
    """The sequence numbers by modem, and the counts that are not 0."""
    traffic = by_modem(entries := read_logs(sources, **options))
    found = {kind: n for kind, n in counts(traffic, entries).items() if n}
    assert sum(found.values()) == len(entries)
    return {t.modem: [each.message.sequence for each in t.ours] for t in traffic if t.ours}, found


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else bytes(content))
        return path

    return save


@pytest.mark.parametrize(
    ("names", "ours", "others"),
    [
        ("cloudconnect-a.json", ALL, {}),
        ("crc-error-a.json", {IMEI: [1, 3, 4]}, {"damaged": 1}),
        ("cut-row-a.csv", {"Weir": [1, 2, 3]}, {"damaged": 1}),
        ("directip-confirmation-a.isbd", {}, {"skipped": 1}),
        ("directip-cut-a.sbd", {}, {"damaged": 1}),
        ("directip-joined-a.sbd", ALL, {}),
        ("failed-session-a.json", {IMEI: [1, 3]}, {"failed": 2}),
        ("folder-a", ALL, {}),
        ("gateway-mail-a.eml", {IMEI: [1]}, {}),
        ("gzip-a.csv.gz", {"Weir": [1, 2, 3, 4]}, {}),
        ("long-sbd-a.sbd", {}, {"foreign": 1}),
        ("modems-merged-a", {IMEI: [1, 3], OTHER: [2, 4]}, {}),
        ("one-bad-record-a.jsonl", {IMEI: [1, 3, 4]}, {"damaged": 1}),
        ("payload-key-a.json", ALL, {}),
        ("rock7-mail-a.txt", {IMEI: [1]}, {}),
        ("string-body-a.jsonl", ALL, {}),
        ("success-column-a.csv", ALL, {}),
        ("two-sources-a.csv two-sources-a.json", ALL, {"repeated": 4}),
        ("webhook-headings-a.csv", ALL, {}),
        ("wrapper-time-a.json", ALL, {}),
    ],
)
def test_ordinary_files(names, ours, others):
    found_ours, found = read(*(FILES / name for name in names.split()))
    found.pop("qaoi", None)
    assert (found_ours, found) == (ours, others)


@pytest.mark.parametrize(
    "name", ["gateway-mail-a.eml", "rock7-mail-a.txt", "webhook-headings-a.csv"]
)
def test_a_message_dates_from_its_session(name):
    assert qaoi_json("decode", FILES / name)[0]["received_at"] == "2026-07-24T03:00:25Z"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("year-first-a.csv", {"first": "2026-07-24T03:00:25Z", "last": "2026-07-27T12:00:25Z"}),
        ("same-minute-a.csv", {"attempts": 16, "failed_attempts": 12}),
        ("same-minute-a.csv same-minute-a.csv", {"attempts": 16, "failed_attempts": 12}),
        (
            "seconds-lost-a.csv seconds-lost-a.orig.csv",
            {"credits": 4, "first": "2026-07-24T03:00:25Z"},
        ),
        ("failed-session-a.json", {"credits": 2, "failed_attempts": 2}),
        ("toa5-a.dat", {"attempts": 4, "failed_attempts": 1}),
    ],
)
def test_ordinary_files_in_a_review(names, expected):
    logs = (FILES / name for name in names.split())
    (modem,) = qaoi_json("field", FILES / "geo.toml", *logs)["modems"]
    assert {key: modem[key] for key in expected} == expected
    assert not modem["counts"]["duplicate"]


def in_base64(text):
    return base64.b64encode(text.encode()).decode()


CONTAINERS = {
    "mbox": mbox(map(iridium_mail, range(1, 5))),
    "mbox, from Windows": mbox(map(iridium_mail, range(1, 5))).replace(b"\n", b"\r\n"),
    "mbox, from an old Mac": mbox(map(iridium_mail, range(1, 5))).replace(b"\n", b"\r"),
    "mbox in gzip": gzip.compress(mbox(mail_of(rock7_text(n)) for n in range(1, 5))),
    "forwarded as attachments": mail_of(
        "See these.", **{str(n): iridium_mail(n) for n in range(1, 5)}
    ),
    "forwarded in HTML": mail_of(four(rock7_text).replace("\n", "<br>"), "html"),
    "pasted and quoted": four(rock7_text).replace("\n", "\n> "),
    "pasted on one line each": four(lambda n: rock7_text(n).replace("\n", " "), "\n"),
    "pasted and folded": four(rock7_text).replace("Data: 01", "Data:\n01"),
    "forms in a quoted table": four(lambda n: f'"{arrival(n)}","{urlencode(posted(n))}"\n'),
    "an export of a data frame": HEADINGS + four(lambda n: row(n, f"{IMEI}.0")),
    "an export whose texts look like others": HEADINGS
    + four(lambda n: row(n, IMEI).replace(",,", ",MOMSN: 1 momsn=1,")),
    "DirectIP with newlines": b"".join(direct_ip(n) + b"\n" for n in range(1, 5)),
    "DirectIP in hex": four(lambda n: direct_ip(n).hex(), "\n"),
    "JSON in a string": four(lambda n: json.dumps({"id": n, "body": json.dumps(posted(n))}), "\n"),
    "a form in base64": json.dumps(
        [{"body": in_base64(urlencode(posted(n)))} for n in range(1, 5)]
    ),
    "kept raw and parsed": four(
        lambda n: json.dumps({"raw": urlencode(posted(n)), "form": posted(n)}, indent=2)
    ),
    "a parsed form": four(lambda n: json.dumps({k: [str(v)] for k, v in posted(n).items()})),
    "a server's lines": four(lambda n: f"[{arrival(n)}] INFO got {json.dumps(posted(n))}\n"),
    "printed by Python": four(lambda n: f"got {posted(n)}\n"),
    "an access log": four(lambda n: f'::1 - - "POST /hook?{urlencode(posted(n))} HTTP/1.1" 200\n'),
    "a table with a server's status": "status,imei,transmit_time,data\n"
    + four(lambda n: "200,{imei},{transmit_time},{data}\n".format(**posted(n))),
    "a logger's payloads": "time,modem,payload,delivered\n"
    + four(lambda n: f"{arrival(n)},{IMEI},{message(n).hex()},1\n"),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_its_messages_and_their_times(saved, kind):
    assert read(path := saved(CONTAINERS[kind])) == (ALL, {"qaoi": 4})
    assert by_modem(read_logs([path]))[0].times[:4] == [arrival(n) for n in range(1, 5)]


RECORDS = {
    "export": (HEADINGS.encode(), lambda n: row(n, IMEI).encode(), b"\n"),
    "JSON lines": (b"", lambda n: json.dumps(posted(n)).encode() + b"\n", b"\n"),
    "DirectIP": (b"", direct_ip, b""),
}


@pytest.mark.parametrize("kind", RECORDS)
@pytest.mark.parametrize("victim", [2, 4])
def test_a_record_that_is_cut_anywhere_is_damaged_and_takes_no_other_along(saved, kind, victim):
    head, spell, ending = RECORDS[kind]
    whole = [n for n in range(1, 5) if n != victim]
    for size in range(2, len(spell(victim)) - len(ending) - (kind == "export")):
        records = [spell(n) if n != victim else spell(n)[:size] + ending for n in range(1, 5)]
        found = read(saved(head + b"".join(records)))
        assert found == ({IMEI: whole}, {"qaoi": 3, "damaged": 1}), records[victim - 1]


@pytest.mark.parametrize(
    ("content", "others"),
    [
        (json.dumps([posted(n) for n in range(1, 5)])[:-9], {"damaged": 1}),
        (json.dumps({"all": [posted(n) for n in range(1, 5)]}, indent=1)[:-20], {"damaged": 1}),
        (four(lambda n: urlencode(posted(n)), "\n")[:-2], {"damaged": 1}),
        (
            four(lambda n: json.dumps(posted(n)) if n < 4 else "Internal Error", "\n"),
            {"damaged": 1},
        ),
        (json.dumps([*map(posted, (1, 2, 3)), {"imei": IMEI, "momsn": 4}]), {"damaged": 1}),
        (json.dumps([*map(posted, (1, 2, 3)), posted(4) | {"data": ""}]), {"empty": 1}),
        (json.dumps([*map(posted, (1, 2, 3)), posted(4) | {"transmit_time": "?"}]), {"damaged": 1}),
        (json.dumps([*map(posted, (1, 2, 3)), {"ping": 1}]), {"skipped": 1}),
        (HEADINGS + four(lambda n: row(n, IMEI)).replace("24/Jul/2026 12", "4x"), {"damaged": 1}),
        (b"".join(direct_ip(n, 13 * (n == 4)) for n in range(1, 5)), {"failed": 1}),
        (mbox(iridium_mail(n, attached=n < 4) for n in range(1, 5)), {"damaged": 1}),
        (mbox(map(iridium_mail, range(1, 5)))[:-52], {"damaged": 1}),
        (mbox([*map(iridium_mail, (1, 2, 3)), mail_of("Your invoice")]), {"skipped": 1}),
        (
            mbox(
                [*map(iridium_mail, (1, 2, 3)), iridium_mail(4, "13 - Incomplete Transfer", False)]
            ),
            {"failed": 1},
        ),
        (four(rock7_text).rpartition("Data: 01")[0] + "No Data\n", {"empty": 1}),
    ],
    ids=lambda value: "" if isinstance(value, str | bytes) else next(iter(value)),
)
def test_a_last_record_that_holds_no_message_is_counted(saved, content, others):
    assert read(saved(content)) == ({IMEI: [1, 2, 3]}, {"qaoi": 3} | others)


def test_a_file_that_begins_as_one_kind_is_read_as_no_other(saved):
    backlog = bytes.fromhex("020000096a6353c002fffe0202a038901c00010002")
    for content in (gzip.compress(direct_ip(1))[:-3], direct_ip(1)[:30], backlog[:-1]):
        assert read(saved(content)) == ({}, {"damaged": 1})


def test_all_that_is_in_a_folder_is_counted(saved, tmp_path, caplog):
    saved(iridium_mail(1), "in/2026/07/first.eml")
    saved(gzip.compress(message(2)), f"in/{IMEI}/2.sbd.gz")
    saved(mail_of("The export.", export=(HEADINGS + row(3, IMEI)).encode()), "in/export.eml")
    saved(iridium_mail(4, attached=False), "in/4.txt")
    saved(message(4), f"in/{IMEI}_000004.sbd")
    for name in ("notes.txt", ".DS_Store", "hut.png"):
        saved(b"\x89PNG\0\xff", f"in/{name}")
    (tmp_path / "in" / "empty").mkdir()
    (tmp_path / "in" / "2026" / "loop").symlink_to(tmp_path / "in")
    os.mkfifo(tmp_path / "in" / "pipe")
    assert read(tmp_path / "in") == (ALL, {"qaoi": 4, "repeated": 1, "skipped": 6})
    assert (
        "Found 4 qaoi messages, 1 repeated record, 6 skipped"
        in qaoi("decode", tmp_path / "in").stderr
    )
    assert ".DS_Store: hidden" in caplog.text


def test_limits_hold_after_unpacking_and_on_depth(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_INPUT_BYTES", 2**20)
    packed = direct_ip(1)
    for _ in range(5):
        packed = gzip.compress(packed)
    saved(direct_ip(1), "deep/" * 20 + "1.sbd")
    for source, limit in (
        (saved(gzip.compress(bytes(2**20 + 1)), "zeros.gz"), "1 MB when unpacked"),
        (saved(packed), "packed over 4 times"),
        (tmp_path / "deep", "over 16 folders deep"),
    ):
        with pytest.raises(InputError, match=limit):
            read(source)


def test_twins_that_send_the_same_bytes_stay_two_modems(saved):
    hooks = [saved(json.dumps([posted(n, imei) for n in (1, 2)]), imei) for imei in (IMEI, OTHER)]
    export = saved(HEADINGS + "".join(row(n, name) for n in (1, 2) for name in ("North", "South")))
    assert read(*hooks) == ({IMEI: [1, 2], OTHER: [1, 2]}, {"qaoi": 4})
    assert read(export) == ({"North": [1, 2], "South": [1, 2]}, {"qaoi": 4})
    assert read(export, *hooks) == ({IMEI: [1, 2], OTHER: [1, 2]}, {"qaoi": 4, "repeated": 4})


def test_one_message_alike_does_not_make_two_modems_one(saved):
    others = [posted(n) | {"data": (message(n)[:8] + b"\0\0").hex()} for n in (2, 3, 4)]
    hook = saved(json.dumps([posted(1), *others]), "hook")
    assert read(saved(HEADINGS + four(row)), hook)[1] == {"qaoi": 8}


@pytest.mark.parametrize("when", ["%d/%m/%Y %H:%M", "%d/%m/%Y %H:01", "%d/%m/%Y", "%d-%m-%y %T"])
def test_a_rounded_copy_adds_nothing(saved, when):
    copy = saved(HEADINGS + four(lambda n: row(n, when=when)), "copy")
    (traffic,) = by_modem(read_logs([copy, saved(HEADINGS + row(3) + row(4))]))
    assert [each.kind for each in traffic.received] == ["qaoi"] * 4
    assert traffic.times[2:] == [arrival(3), arrival(4)]


def test_a_modem_that_was_renamed_is_one(saved):
    old = saved(HEADINGS + "".join(row(n, "RockBLOCK 7") for n in (1, 2, 3)), "old")
    new = saved(HEADINGS + row(3) + row(4), "new")
    assert read(old, new) == ({"RockBLOCK 7": [1, 2, 3, 4]}, {"qaoi": 4, "repeated": 1})


def test_two_stations_of_campbell_are_two_modems(saved):
    text = (FILES / "toa5-a.dat").read_text().replace(",1\n", ",-1\n")
    traffic = by_modem(read_logs([FILES / "toa5-a.dat", saved(text.replace("Weir", "Lake"))]))
    outcomes = {each.modem: [a.delivered for a in each.attempts] for each in traffic}
    assert outcomes == {name: [True, False, True, True] for name in ("Lake", "Weir")}


def test_noise_that_begins_as_ours_is_foreign_beside_ours_and_alone(saved):
    random = Random(0)
    noise = [b"\1\0" + random.randbytes(20) for _ in range(12)]
    records = [posted(n) | {"data": each.hex()} for n, each in enumerate(noise, 5)]
    assert read(saved(json.dumps([*map(posted, range(1, 5)), *records]))) == (
        ALL,
        {"qaoi": 4, "foreign": 12},
    )
    assert read(saved(payload(1, datetime(1970, 1, 22, tzinfo=UTC)))) == ({}, {"foreign": 1})


def test_a_clock_that_is_wrong_but_runs_is_ours(saved):
    late = [posted(n) | {"data": payload(n, arrival(n - 3000)).hex()} for n in range(1, 5)]
    assert read(saved(json.dumps(late))) == (ALL, {"qaoi": 4})


@pytest.mark.parametrize("date", ["26-07-24", "26/07/24", "26.07.24"])
def test_a_year_of_two_digits_needs_its_place(saved, date):
    path = saved(f"time,delivered\n{date} 03:00,1\n")
    assert "add --year-first, --day-first" in qaoi("decode", path, status=2).stderr
    assert read_logs([path], year_first=True)[0].time.date().isoformat() == "2026-07-24"
    assert read_logs([path], day_first=True)[0].time.date().isoformat() == "2024-07-26"
