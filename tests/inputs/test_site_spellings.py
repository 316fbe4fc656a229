"""One list of sites, in the spellings of many people, gives one result or a refusal."""

import csv
import io
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orbit_support import input_file, orbit
from qaoi.explore.site_columns import read_site_table, site_values
from qaoi.explore.sites import read_sites
from qaoi_offline.base.errors import InputError

HEAD = "name,latitude,longitude"
ANGLES = [
    "{x:.8f}",
    "{x:.8f}°",
    "{d}°{m}'{s}\"",
    "{d}° {m:02}\u2032 {s:02}\u2033",
    "{d} {m} {s}",
    "{d}:{m:02}:{s:02}",
    "{d}-{m:02}-{s:02}.0",
    "{d}d{m}m{s}s",
    "{d} deg {m}' {s}.00\"",
    "{d}º{minutes:.6f}'",
    "{d} {minutes:.6f}",
]


def values(content):
    rows = read_site_table(input_file(content)).rows
    return [{k.removeprefix("channel."): v for k, v in site_values(row).items()} for row in rows]


def names(content):
    return [row.cells["name"] for row in read_site_table(input_file(content)).rows]


def columns(name, arcseconds, sides, angle, place):
    """Headings and cells for one coordinate, with its hemisphere in `place`."""
    size, side = abs(arcseconds), sides[arcseconds < 0]
    parts = {"d": size // 3600, "m": size // 60 % 60, "s": size % 60, "minutes": size % 3600 / 60}
    text = angle.format(x=size / 3600, **parts)
    return {
        "sign": [(name, "-" * (arcseconds < 0) + text)],
        "after": [(name, f"{text} {side[0]}")],
        "before": [(f"{name}_deg", f"{side[0]}{text}")],
        "word": [(name.upper(), f"{text} {side}")],
        "bracket": [(f"{name} (°{side[0]})", text)],
        "suffix": [(f"{name}_{side[0]}", text)],
        "prefix": [(f"{side} {name}", text)],
        "positive": [(f"{name} [deg, {side.lower()} positive]", text)],
        "column": [(name, text), (f"{sides[0][0]}/{sides[1][0]}", side[0])],
        "named column": [(name, text), (f"{name} hemisphere", side)],
        "next column": [(name, text), ("Dir", side[0].lower())],
    }[place]


@settings(max_examples=300)
@given(
    north=st.integers(-89 * 3600, 89 * 3600),
    east=st.integers(-179 * 3600, 179 * 3600),
    headings=st.sampled_from([("Latitude", "Longitude"), ("lat", "lon"), ("Lat.", "Long.")]),
    angle=st.sampled_from(ANGLES),
    place=st.sampled_from(["sign", "after", "before", "word", "bracket", "suffix", "prefix",
                           "positive", "column", "named column", "next column"]),
    altitude=st.sampled_from([
        [("altitude_m", "762")], [("Altitude (ft)", "2500")], [("alt_km", "0.762")],
        [("Elevation (m a.s.l.)", "762")], [("Altitude", "2500 ft")], [("elevFeet", "2500")],
        [("Altitude in feet", "2500")], [("Altitude", "2500"), ("Unit", "ft")],
    ]),
    order=st.permutations(range(4)),
    separator=st.sampled_from(",;\t"),
)  # fmt: skip
def test_a_table_in_any_spelling_gives_the_same_site(
    north, east, headings, angle, place, altitude, order, separator
):
    groups = [
        [("Site name", "#7 Well")],
        columns(headings[0], north, ("North", "South"), angle, place),
        columns(headings[1], east, ("East", "West"), angle, place),
        altitude,
    ]
    rows = zip(*(column for index in order for column in groups[index]), strict=True)
    csv.writer(stream := io.StringIO(), delimiter=separator).writerows(rows)
    expected = {"latitude": north / 3600, "longitude": east / 3600, "altitude_m": 762}
    assert values(stream.getvalue()) == [pytest.approx(expected, abs=1e-7)]


@pytest.mark.parametrize(
    "content",
    [
        f"Longitudes are in degrees west; latitudes in degrees south\n{HEAD}\na,33.5,70.25",
        f"# south positive, west positive\n{HEAD}\na,33.5,70.25",
        f"{HEAD}\n,°S,°W\na,33.5,70.25",
        f"{HEAD}\n,degrees_north,degrees_east\na,-33.5,-70.25",
        f"West Coast sites, south of 30°S (west is negative)\n{HEAD}\na,-33.5,-70.25",
        "name,Lat (+N/-S),Lon (E+ W-)\na,-33.5,-70.25",
        "name,Lat (N/S),Lon (-180 to 180)\na,-33.5,-70.25",
        "name,Latitude (WGS84),Longitude (decimal degrees)\na,-33.5,-70.25",
        "name,Lat (°N),Lon (°E)\na,33.5S,70.25W",
        "name,lat,lon,Hemisphere\na,33.5,70.25,SW",
        "name,lat,lon,Hem1,Hem2\na,33.5,70.25,S,W",
        "name,lat,lon,,\na,33.5,70.25,S,W",
        "name,GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef\na,33.5,S,70.25,W",
        f"Southern hemisphere; longitudes measured west\n{HEAD}\na,-33.5,70.25",
        "name,lat,,lon,\na,33.5,S,70.25,W",
        "name,lat,NS,lon,EW\na,3330.000,S,07015.000,W",
        "name,lat (ddmm.mm),lon (dddmm.mm)\na,-3330.0,-7015.0",
        f"{HEAD}\na,333000S,0701500W",
        f"{HEAD}\na,33.30.00 S,70.15.00 W",
        "name,lat_deg,lat_min,lat_sec,lat_ref,lon_deg,lon_min,lon_ref\na,33,30,0,S,70,15,W",
        "name,Lat (DMS),Lon (DMS),Lat (DD),Lon (DD)\na,1 2 3,4 5 6,-33.5,-70.25",
        "name,lat (rad),lon_rad\na,-0.5846852994,-1.2260938516",
        "Name      Latitude    Longitude\nOld mill  33 30 S     70 15 W",
    ],
)
def test_a_hemisphere_or_unit_counts_wherever_it_stands(content):
    assert values(content) == [pytest.approx({"latitude": -33.5, "longitude": -70.25})]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,lat,Lon (°W)\na,44,-110", "can be read two ways"),
        ("name,lat,N/S,lon\na,-44,S,110", "can be read two ways"),
        ("name,lat,N/S,lon\na,44N,S,110", "another hemisphere"),
        ("name,lat,N/S,lon\na,44,X,110", "'x' is no hemisphere"),
        ("name,lat,side,lon\na,44,S,110", "'side' may give its hemisphere"),
        ("name,lat,lon,side\na,44,110,W", "'side' may give its hemisphere"),
        ("name,Lat (°E),lon\na,44,110", "other axis"),
        ("name,Lat (grad),lon\na,44,110", "'grad', which is not a unit"),
        ("name,Lat (DMS),lon\na,44.3015,110", "its heading says that it has minutes"),
        (f"{HEAD}\na,44d30m15S,110", "seconds or south"),
        (f"{HEAD}\na,44.5-,110", "not a latitude"),
        (f"{HEAD}\na,44.5 30,110", "not a latitude"),
        (f"{HEAD},altitude\na,44,110,9 fathoms", "not a unit"),
        (f"Altitudes in fathoms\n{HEAD},altitude\na,44,110,9", "not a unit"),
        (f"{HEAD},mask (%)\na,44,110,9", "not a unit"),
        (f"{HEAD},guard (laps)\na,44,110,9", "not a unit"),
        (f"{HEAD},energy.rate,Energy.Rate\na,44,110,0.1,0.2", "two columns give energy.rate"),
        (f"{HEAD}\na,44 N,10.25 O", "write E or W"),
        (f"{HEAD}\na,44N,10.25O", "write E or W"),
        (f"{HEAD}\na,44°N,10°15'O", "write E or W"),
        (f"{HEAD},clock.start (local)\na,44,110,2026-07-24T00:00:00", "add the offset"),
    ],
)
def test_what_is_ambiguous_or_unknown_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        values(content)


@pytest.mark.parametrize(
    ("title", "heading", "cell", "key", "expected"),
    [
        ("", "guard", "2", "channel.guard", 120),
        ("", "guard (slots)", "2", "channel.guard", 120),
        ("", "guard_min", "0.5", "channel.guard", 30),
        ("", "Guard time [ms]", "1500", "channel.guard", 1.5),
        ("", "guard (min)", "10s", "channel.guard", 10),
        ("", "Loss %", "0.5", "channel.loss", [(0, 0.005)]),
        ("Loss in per cent", "loss", "35", "channel.loss", [(0, 0.35)]),
        ("Heights are in feet", "altitude", "1000", "channel.altitude_m", 304.8),
        ("Units: ft", "altitude", "1000", "channel.altitude_m", 304.8),
        ("", "Elevation mask (°)", "25", "channel.min_elevation", 25),
        ("", "minElevation", "25°", "channel.min_elevation", 25),
        ("", "energy.rate (messages per day)", "4", "energy.rate", Fraction(4, 1440)),
        ("", "energy.rate [1/h]", "2", "energy.rate", Fraction(2, 60)),
        ("", "energy.bucket (tokens)", "4", "energy.bucket", 4),
        ("", "queries.period (h)", "3", "queries.period", 180),
        ("", "policy.tolerance (%)", "1", "policy.tolerance", 0.01),
    ],
)
def test_units_reach_the_scenario(tmp_path, caplog, title, heading, cell, key, expected):
    path = tmp_path / "sites.csv"
    path.write_text(f"{title}\n{HEAD},{heading}\na,57,10,{cell}", encoding="utf-8")
    (site,) = read_sites(path, orbit())
    table, name = key.split(".")
    assert getattr(getattr(site.scenario.settings, table), name) == expected
    assert not caplog.messages


@pytest.mark.parametrize(
    ("rows", "expected", "warning"),
    [
        ("#1 Well,57,10\n#B2,57,10", ["#1 Well", "#B2"], ""),
        ("North,1,1\nb,2,2", ["North", "b"], ""),
        ('"#Top",57,10', ["#Top"], ""),
        ("a,57,10\n#Old,57,10\n# b,57,10", ["a"], "2 rows (lines 3, 4) as commented out"),
        ("A1,57,10\n#A2,57,10", ["A1"], "1 row (line 3) as commented out"),
        ("a,57,10\n##1 Well,57,10", ["a"], "1 row (line 3) as commented out"),
        ("# north, south, and east\na,57,10", ["a"], ""),
        ("a,7,1\nb,8,1\nTotal,15,2", ["a", "b"], "1 row (line 4) as totals"),
        ("a,7,1\nTOTAL (1 site),,\nAverage,7,1", ["a"], "2 rows (lines 3, 4) as totals"),
        ("a,7,1\nAll sites,7,1\nTotals for May,7,1", ["a"], "2 rows (lines 3, 4) as totals"),
        ("Total Depot,7,1\nMean Creek,7,1\nMax,7,1", ["Total Depot", "Mean Creek", "Max"], ""),
        ("a,7,1\nPump house,,", ["a", "Pump house"], ""),
        ("a,7,1\n,,\nSurveyed in May,,", ["a"], "1 row (line 4) as text under the table"),
    ],
)
def test_no_row_is_dropped_without_a_word(caplog, rows, expected, warning):
    assert names(f"{HEAD}\n{rows}") == expected
    assert [warning in each for each in caplog.messages] == [True] * bool(warning)
