import json
from datetime import UTC, datetime

import pytest

import qaoi
from support import run_qaoi

# Format 1, fallback and time lost, number 258, 2026-07-24T00:00:00Z, and two bytes of reading.
PAYLOAD = "01 03 0102 6a62ab00 beef".replace(" ", "")
DECODED = {
    "sequence": 258,
    "sampled_at": "2026-07-24T00:00:00Z",
    "flags": ["fallback", "time_lost"],
    "reading": "beef",
}


def test_the_node_writes_what_the_host_reads(bench):
    payload = bench().run("""
        from qaoi_node import message
        flags = message.FALLBACK | message.TIME_LOST
        print(message.encode(flags, 65536 + 258, 1_784_851_200, b"\\xbe\\xef"))
    """)
    assert payload.hex() == PAYLOAD
    moment = datetime(2026, 7, 24, tzinfo=UTC)
    assert qaoi.decode(payload) == qaoi.Message(258, moment, ("fallback", "time_lost"), b"\xbe\xef")


def test_the_command_takes_hex_binary_files_and_text_files(tmp_path):
    spaced = bytes.fromhex(PAYLOAD).hex(" ").upper()
    (tmp_path / "300234_000258.sbd").write_bytes(bytes.fromhex(PAYLOAD))
    (tmp_path / "log.txt").write_text(f"{PAYLOAD}\r\n\r\n {spaced}\r\n", encoding="utf-16")
    sources = PAYLOAD, f"0x{PAYLOAD}", spaced, "300234_000258.sbd", "log.txt"
    assert json.loads(run_qaoi("decode", *sources, "--json", cwd=tmp_path).stdout) == [DECODED] * 6


def test_the_command_takes_the_longest_message():
    printed = run_qaoi("decode", PAYLOAD + "ab" * 330).stdout
    assert "2026-07-24T00:00:00Z" in printed
    assert "fallback time_lost" in printed


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("0103", "8 to 340 bytes, and this has 2"),
        (PAYLOAD + "a", "two digits for each byte"),
        ("04" + PAYLOAD[2:], "reads formats 1 to 3"),
        ("absent.sbd", "absent.sbd: no such file"),
        ("notes.txt", "notes.txt: line 2: not a payload in hex"),
        ("empty.sbd", "empty.sbd: the file is empty"),
    ],
)
def test_what_is_no_message_is_named(tmp_path, source, message):
    (tmp_path / "notes.txt").write_text(f"{PAYLOAD}\nhello\n")
    (tmp_path / "empty.sbd").touch()
    assert message in run_qaoi("decode", source, status=2, cwd=tmp_path).stderr
