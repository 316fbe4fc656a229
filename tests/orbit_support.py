"""Invented satellites in every file format, and Skyfield's dense view of them."""

import json
import math
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from sgp4 import exporter, omm
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load, wgs84

from qaoi_offline.base.files import InputFile
from qaoi_offline.site.scenario import from_document

START = datetime(2026, 3, 10, tzinfo=UTC)
TIMESCALE = load.timescale()


def record(number=90001, name="TERN 1", **changes):
    """An OMM record whose values a TLE can hold exactly."""
    fields = {
        "OBJECT_NAME": name,
        "OBJECT_ID": "2025-901A",
        "EPOCH": "2026-03-09T18:00:00.000000",
        "MEAN_MOTION": 14.81234567,
        "ECCENTRICITY": 0.0012345,
        "INCLINATION": 97.8123,
        "RA_OF_ASC_NODE": 41.5,
        "ARG_OF_PERICENTER": 8.25,
        "MEAN_ANOMALY": 203.125,
        "EPHEMERIS_TYPE": 0,
        "CLASSIFICATION_TYPE": "U",
        "NORAD_CAT_ID": number,
        "ELEMENT_SET_NO": 999,
        "REV_AT_EPOCH": 42,
        "BSTAR": 0.00012345,
        "MEAN_MOTION_DOT": 0.00000321,
        "MEAN_MOTION_DDOT": 0,
    }
    return fields | {keyword.upper(): value for keyword, value in changes.items()}


FLOCK = [
    record(),
    record(7, "TERN 2", ra_of_asc_node=160.0, bstar=-0.00004321, rev_at_epoch=12345),
    record(270123, "SKUA [+]", inclination=63.0, mean_motion=9.5, eccentricity=0.15),
]
MOLNIYA = record(mean_motion=2.006, eccentricity=0.73, inclination=63.4, arg_of_pericenter=270.0)


def satrec(fields):
    satellite = Satrec()
    omm.initialize(satellite, fields)
    return satellite


def as_tle(records, name_line="{:24}\n"):
    return "".join(
        name_line.format(each["OBJECT_NAME"]) + "\n".join(exporter.export_tle(satrec(each))) + "\n"
        for each in records
    )


def as_csv(records):
    rows = [records[0], *(each.values() for each in records)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def as_kvn(records):
    return "".join(
        "CCSDS_OMM_VERS = 2.0\nCOMMENT invented\n\n"
        + "".join(f"{keyword:20} = {value}\n" for keyword, value in each.items())
        for each in records
    )


def as_xml(records):
    segments = "".join(
        "<omm><body><segment><data>\n"
        + "".join(f"<{keyword}>{value}</{keyword}>" for keyword, value in each.items())
        + "</data></segment></body></omm>\n"
        for each in records
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm>\n{segments}</ndm>\n'


def input_file(content, name="input.txt"):
    return InputFile(Path(name), content.encode() if isinstance(content, str) else content)


def calendar(channel, content="", queries=None, **clock):
    """A scenario of one day in which the file `input.txt` has `content`."""
    file = input_file(content)
    document = {
        "clock": {"start": START, "horizon": "1d", **clock},
        "channel": {key: value for key, value in channel.items() if value is not None},
        "queries": queries or {"kind": "periodic", "period": 360},
        "energy": {"rate": "8/day", "bucket": 6},
    }
    return from_document(document, files={file.path: file})


def orbit(elements=FLOCK, clock=None, **keys):
    """`elements` are records, a file's content, or None where `keys` give the orbits."""
    channel = {"kind": "orbit", "latitude": 57, "longitude": 10, "min_elevation": 10, "loss": 0.2}
    channel["elements"] = None if elements is None else "input.txt"
    content = json.dumps(elements) if isinstance(elements, list) else elements or ""
    return calendar(channel | keys, content, **(clock or {}))


def skyfield_view(satellite, scenario, seconds):
    """Elevations and azimuths in degrees, at `seconds` after the scenario's start."""
    channel = scenario.settings.channel
    site = wgs84.latlon(channel.latitude, channel.longitude, channel.altitude_m)
    times = TIMESCALE.from_datetime(scenario.timeline.start) + np.asarray(seconds) / 86400
    # Nutation cancels between the satellite's frame and the site's, and is most of the cost.
    times._nutation_angles_radians = np.zeros((2, *times.shape))
    view = (EarthSatellite.from_satrec(satellite, TIMESCALE) - site).at(times).altaz()
    return view[0].degrees, view[1].degrees


def dense_passes(satellite, scenario, step_s=1.0):
    """(start, end, peak) of each pass in seconds from the start, by sampling every `step_s`."""
    channel, timeline = scenario.settings.channel, scenario.timeline
    seconds = np.arange(0, float(timeline.slots * timeline.slot_s) + step_s / 2, step_s)
    elevations, azimuths = skyfield_view(satellite, scenario, seconds)
    mask = channel.min_elevation
    if channel.horizon_mask:
        mask = np.maximum(
            mask, np.interp(azimuths, *np.transpose(channel.horizon_mask), period=360)
        )
    clearance = elevations - mask

    def crossing(after):
        if after in (0, len(seconds)):
            return seconds[min(after, len(seconds) - 1)]
        return seconds[after] - step_s * clearance[after] / (
            clearance[after] - clearance[after - 1]
        )

    changes = np.flatnonzero(np.diff(clearance >= 0, prepend=False, append=False))
    return [
        (crossing(rise), crossing(stop), elevations[rise:stop].max())
        for rise, stop in changes.reshape(-1, 2)
    ]


def spans(passes, start=START):
    second = timedelta(seconds=1)
    return np.array(
        [((each.start - start) / second, (each.end - start) / second) for each in passes]
    )


def period_s(altitude_km):
    return math.tau * math.sqrt((6378.135 + altitude_km) ** 3 / 398600.8)
