"""TLEs with something round them: a bulletin's text, or JSON."""

import json
import re
from dataclasses import replace

import pytest

from orbit_support import FLOCK, as_kvn, as_tle, as_xml, input_file, record
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.orbits.histories import histories_of
from qaoi_offline.site.orbits.reading import read_elements

TLE = as_tle(FLOCK, "{}\n")
SETS = [TLE.splitlines()[first : first + 3] for first in (0, 3, 6)]
PREAMBLE = """\
[keps] Elements for week 11
2 3-line sets were added. The mean motion is in field J, as in
1 AAAAAU 00  0  0 BBBBB.BBBBBBBB  .CCCCCCCC  00000-0  00000-0 0  DDDZ
2 AAAAA EEE.EEEE FFF.FFFF GGGGGGG HHH.HHHH III.IIII JJ.JJJJJJJJKKKKKZ
TO ALL MEMBERS

"""
VERBOSE = """\
Satellite: TERN 1
Catalog number: 90001
Epoch time:      26068.75000000
Element set:      999
Inclination:       97.8123 deg
RA of node:        41.5000 deg
Eccentricity:    0.0012345
Arg of perigee:     8.2500 deg
Mean anomaly:     203.1250 deg
Mean motion:   14.81234567 rev/day
Decay rate:       3.21e-06 rev/day^2
"""


def read(content):
    return read_elements(input_file(content))


def objects(*keys):
    return [dict(zip(keys, lines, strict=True)) for lines in SETS]


@pytest.mark.parametrize(
    "content",
    [
        PREAMBLE + TLE + "/EX\n",
        PREAMBLE + TLE + "\nThanks to all who sent corrections.\nGOOD LUCK\n",
        TLE.replace("TERN 2", "/EX\nPart 2 of 2\n\nTERN 2"),
        json.dumps(objects("tle0", "tle1", "tle2")),
        json.dumps({"count": 3, "next": None, "results": objects("name", "line1", "line2")}),
        json.dumps([{"line2": c, "line1": b, "header": a} for a, b, c in SETS]),
        json.dumps(
            [{"OBJECT_NAME": a, "TLE_LINE1": b, "TLE_LINE2": c, "EPOCH": ""} for a, b, c in SETS]
        ),
        "\n".join(json.dumps({"info": {"satname": a}, "tle": f"{b}\r\n{c}"}) for a, b, c in SETS),
        json.dumps([{"name": a, "tle": [b, c]} for a, b, c in SETS]),
        json.dumps(SETS),
        json.dumps({"data": FLOCK}),
    ],
    ids=lambda content: repr(content)[:25],
)
def test_the_wrapping_changes_nothing(content):
    assert read(content) == read(TLE)


def test_amsats_verbose_form_lacks_only_the_drag(caplog):
    assert (
        read(f"Orbital elements\n\n{VERBOSE}\n{VERBOSE}/EX") == [replace(read(TLE)[0], bstar=0)] * 2
    )
    assert "no drag term" in caplog.text


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (TLE.replace("TERN 2", "TERN 9\nTERN 2"), "1 of its lines .* line 4: 'TERN 9'"),
        ("".join(f"#{line}\n" for line in SETS[0]) + TLE, "1 of its records as commented out"),
    ],
    ids=["a name alone", "commented out"],
)
def test_what_is_passed_over_is_counted(content, warning, caplog):
    assert len(read(content)) == 3
    (message,) = caplog.messages
    assert re.search(warning, message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps([{"norad_cat_id": 1, "name": "TERN"}]), "record 1: it holds no elements"),
        (json.dumps([*objects("tle0", "tle1", "tle2"), {"tle0": "AUK"}]), "record 4: it holds no"),
        (json.dumps({"detail": "Authentication credentials were not provided."}), "error reply"),
        (json.dumps(FLOCK).replace("}]", "},]"), "not valid JSON: correct it"),
        (json.dumps([{k: v for k, v in record().items() if k != "BSTAR"}]), "BSTAR is missing"),
        (as_xml(FLOCK) * 2, "not valid XML: junk after"),
        (as_kvn(FLOCK).replace("203.125", "3.5 [rad]"), "the unit .*rad.* is not OMM's"),
    ],
    ids=lambda value: repr(value)[-25:],
)
def test_an_intact_file_is_never_called_truncated(content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(content)
    assert "truncated" not in str(refusal.value)


@pytest.mark.parametrize(
    ("number", "name", "changes", "count"),
    [
        (99999, "TERN 2", {}, 2),
        (99999, "TERN 1", {"mean_anomaly": 10.0}, 2),
        (99999, "TERN 1", {"ra_of_asc_node": 100.0, "epoch": "2026-03-29T18:00:00"}, 2),
        (70000, "TERN 2", {"mean_anomaly": 203.2}, 2),
        (70000, "TERN 2", {"inclination": 53.0, "epoch": "2026-03-29T18:00:00"}, 2),
        (70000, "TERN-1", {}, 1),
        (99999, "TERN 1", {"ra_of_asc_node": 61.0, "epoch": "2026-03-29T18:00:00"}, 1),
    ],
)
def test_records_of_one_number_are_one_satellite_unless_they_show_two(number, name, changes, count):
    records = read(json.dumps([record(number), record(number, name, **changes)]))
    assert len(histories_of(records)) == count
