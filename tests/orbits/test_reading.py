"""Element files: every format, and every way in which one arrives damaged."""

import gzip
import json
import re
from dataclasses import astuple, replace
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sgp4.io import fix_checksum

from orbit_support import FLOCK, as_csv, as_kvn, as_tle, as_xml, input_file, record
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.site.orbits.reading import read_elements
from support import ORBITS, needs_orbits

EPOCH = datetime(2026, 3, 9, 18, tzinfo=UTC)
EXPECTED = [
    (90001, "TERN 1", EPOCH, 14.81234567, 0.0012345, 97.8123, 41.5, 8.25, 203.125, 1.2345e-4),
    (7, "TERN 2", EPOCH, 14.81234567, 0.0012345, 97.8123, 160, 8.25, 203.125, -4.321e-5),
    (270123, "SKUA [+]", EPOCH, 9.5, 0.15, 63, 41.5, 8.25, 203.125, 1.2345e-4),
]
TLE = as_tle(FLOCK)
LINES = TLE.splitlines()
QUOTED = [{key: str(value) for key, value in each.items()} | {"OBJECT_ID": None} for each in FLOCK]
FORMATS = {
    "tle": TLE,
    "3le": as_tle(FLOCK, "0 {}\n"),
    "space-padded numbers": TLE.replace(" 00007", "     7"),
    "json": json.dumps(FLOCK),
    "json with quoted numbers": json.dumps(QUOTED, indent=2),
    "json lines": "\n".join(map(json.dumps, FLOCK)),
    "csv": as_csv(FLOCK).replace("0.00012345", ".12345E-3"),
    "csv from a spreadsheet": as_csv(FLOCK).replace(",", ";").replace(".", ","),
    "joined csv files": as_csv(FLOCK[:1]) + as_csv(FLOCK[1:]),
    "kvn": as_kvn(FLOCK),
    "kvn with units": as_kvn(FLOCK).replace("203.125", "203.125 [deg]"),
    "xml": as_xml(FLOCK),
    "xml with a namespace": as_xml(FLOCK).replace("<ndm>", '<ndm xmlns="urn:ccsds">'),
}
SAVINGS = {
    "plain": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no last newline": str.rstrip,
    "non-breaking spaces": lambda text: text.replace("  ", " \u00a0"),
    "the same in a code page": lambda text: text.replace("  ", " \u00a0").encode("cp1252"),
    "code fence": lambda text: f"```text\n{text}\n```\n",
    "collapsed spaces": lambda text: re.sub(" +", " ", text),
    "indented": lambda text: re.sub("(?m)^", "  ", text),
}


def read(content):
    return read_elements(input_file(content))


def with_line(index, line):
    return "\n".join([*LINES[:index], *([line] if line else []), *LINES[index + 1 :]])


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_however_saved_gives_the_same_elements(form, saving):
    assert [astuple(each) for each in read(SAVINGS[saving](FORMATS[form]))] == EXPECTED


@pytest.mark.parametrize("saving", SAVINGS)
def test_tles_without_names(saving):
    nameless = [replace(each, name="") for each in read(TLE)]
    assert read(SAVINGS[saving](as_tle(FLOCK, ""))) == nameless


def test_named_and_nameless_records_mix_and_designators_may_be_blank():
    text = as_tle([record(1, object_id="")], "") + as_tle([record(2, "1KITE")])
    for form in (text, re.sub(" +", " ", text)):
        assert [(each.number, each.name, each.epoch) for each in read(form)] == [
            (1, "", EPOCH),
            (2, "1KITE", EPOCH),
        ]


@pytest.mark.parametrize(
    ("code", "number"), [("A0000", 100000), ("J0001", 180001), ("Z9999", 339999)]
)
def test_alpha5_numbers(code, number):
    lines = [fix_checksum(line.replace("90001", code)) for line in LINES[1:3]]
    assert read("\n".join(lines))[0].number == number


def test_a_drag_term_with_an_exponent_of_two_digits():
    first = fix_checksum(LINES[1].replace(" 12345-3", "12345-10"))
    assert read(with_line(1, first))[0].bstar == 1.2345e-11


@pytest.mark.parametrize(
    "epoch",
    [
        "2026-03-09T18:00:00",
        "2026-03-09T18:00:00.0Z",
        "2026-068T18:00:00",
        "2026-03-09 19:00:00+01",
    ],
)
def test_every_spelling_of_an_epoch(epoch):
    assert read(json.dumps(record(epoch=epoch)))[0].epoch == EPOCH


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(2, LINES[2].replace("97.8", "97.9")), "line 3: bad checksum"),
        (with_line(4, LINES[4][:-1]), "line 5: truncated record.* 68 of its 69"),
        (with_line(5, LINES[5][:40]), "line 6: truncated record"),
        (with_line(2, None), "line 3: truncated record: line 2 of satellite 90001 is missing"),
        (with_line(1, None), "line 2: truncated record: line 1 of 'TERN 1' is missing"),
        (with_line(8, None), "line 8: truncated record"),
        (TLE + "TERN 4\n", "line 10: truncated record: line 1 of 'TERN 4'"),
        (with_line(2, LINES[5]), "line 3: line 1 is of satellite 90001, line 2 of 00007"),
        (with_line(2, LINES[2].replace("0012345", "OO12345")), "line 3: .*damaged"),
        (with_line(1, fix_checksum(LINES[1].replace(" 0  999", " 4  999"))), "SGP4-XP"),
        ("No GP data found", "error reply.*No GP data found"),
        ('Invalid query: "GROUP=tern" (GROUP=tern not found)', "error reply.*GROUP=tern"),
        ('[{"error": "You must be logged in"}]', "error reply.*logged in"),
        ("<!DOCTYPE html>\n<html><body>403</body></html>", "web page"),
        ("Dear colleague,\nhere they are", "not an element file"),
        ("", "empty"),
        ("[]", "empty"),
        (as_csv(FLOCK).partition("\n")[0], "empty"),
        (gzip.compress(TLE.encode(), mtime=0), "archive"),
        (json.dumps(FLOCK)[:-30], "line 1, column .*truncated"),
        ("// saved today\n" + json.dumps(FLOCK), "line 1, column 1: not valid JSON"),
        ("[" * 5000, "not valid JSON"),
        (as_xml(FLOCK)[:-30], "line 8: .*truncated"),
        (as_csv(FLOCK)[:-20], "line 4: .*truncated"),
        (as_kvn(FLOCK).rpartition("MEAN_ANOMALY")[0], "record at line 41: .* is missing"),
        (as_kvn(FLOCK).rpartition("345\nMEAN_MOTION_DOT")[0], "ends inside BSTAR"),
        (json.dumps([record(), record(inclination="NaN")]), "record 2: INCLINATION"),
        (json.dumps(record(eccentricity=1.2)), "eccentricity, 1.2, is outside"),
        (json.dumps(record(mean_element_theory="DSST")), "MEAN_ELEMENT_THEORY is 'DSST'"),
        (json.dumps(record(time_system="TAI")), "TIME_SYSTEM"),
        (as_csv([record(epoch="2026-03-09 18:00")]), "line 2: EPOCH.*lost its seconds"),
        (as_csv([record(epoch="00:00.0")]), "line 2: EPOCH.*not a date"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_damage_is_named_with_its_place(content, message):
    with pytest.raises(InputError, match=f"^input.txt: .*{message}"):
        read(content)


@pytest.mark.parametrize("form", ["tle", "json", "csv", "kvn", "xml"])
def test_a_file_cut_anywhere_is_refused_or_gives_whole_records(form):
    for length in range(len(FORMATS[form])):
        try:
            satellites = read(FORMATS[form][:length])
        except InputError:
            continue
        assert [astuple(each) for each in satellites] == EXPECTED[: len(satellites)]


@given(st.sampled_from(list(FORMATS.values())), st.integers(0, 400), st.text(max_size=3))
def test_a_stray_edit_never_crashes_or_loses_a_satellite(text, place, typed):
    try:
        satellites = read(text[:place] + typed + text[place + 1 :])
    except InputError:
        return
    assert len(satellites) == len(FLOCK)


@needs_orbits
@pytest.mark.parametrize(
    ("name", "count", "last"),
    [
        ("two-line-no-names-bom.txt", 20, None),
        ("alpha5-100000.tle", 1, 100000),
        ("alpha5-spacetrack-3le.txt", 10, 270288),
        ("celestrak-six-digit.json", 10, None),
        ("celestrak-stations-2024.csv", 27, None),
        ("spacetrack-3le-iot.txt", 96, None),
        *((f"spacetrack-omm.{form}", 1, 45018) for form in ("json", "xml", "kvn")),
    ],
)
def test_providers_files_lose_no_satellite(name, count, last):
    satellites = read_elements(InputFile.read(ORBITS / "formats" / name))
    assert len({each.number for each in satellites}) == count
    assert last in (None, satellites[-1].number)
