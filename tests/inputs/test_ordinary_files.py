"""Files laid out as public ones are, each of which can be misread without a sign."""

import json
import os
import shutil
import tomllib
from pathlib import Path

import pytest

import qaoi
from qaoi.explore.sites import read_sites
from qaoi_offline.site.contacts import find_passes, slot_losses
from support import run_qaoi

FILES = Path(__file__).parent / "files"
OSLO = {"channel.timezone": "Europe/Oslo"}


def windows(name, values=None):
    return qaoi.load(FILES / "windows.toml", {"channel.file": name} | (values or {}))


def orbit_passes(values, name="orbit.toml"):
    return find_passes(qaoi.load(FILES / name, values))


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("hemisphere-heading-a.csv", {"Creek": (44.5, -110.2)}),
        ("hemisphere-column-a.csv", {"Pampa": (-33.9, -70.6)}),
        ("hash-row-a.csv", {"#1 Well": (57, 10), "Pump house": (58, 10), "#3 Well": (59, 10)}),
        ("deg-suffix-a.csv", {"Weir": (57, 10)}),
        ("dms-a.csv", {"Weir": (57.5, 10.25)}),
    ],
)
def test_sites_are_where_their_file_puts_them(caplog, name, places):
    sites = read_sites(FILES / name, qaoi.load(FILES / "orbit.toml"))
    channels = {site.name: site.scenario.settings.channel for site in sites}
    assert {name: (each.latitude, each.longitude) for name, each in channels.items()} == places
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("usgs-rdb-a.txt", ("ALDER CREEK NR MILL, OR", 44.5, -122.25)),
        ("two-latitudes-a.csv", ("ALDER POINT", 49.5, -123.25)),
    ],
)
def test_a_station_list_is_read_in_degrees(name, place):
    (site,) = read_sites(FILES / name, qaoi.load(FILES / "orbit.toml"))
    channel = site.scenario.settings.channel
    assert (site.name, channel.latitude, channel.longitude) == place


def test_the_types_of_an_rdb_list_are_no_site_after_a_spreadsheet(tmp_path):
    rows = ["station_nm,dec_lat_va,dec_long_va,note", '"50s","16s","16s",mine', "Mill,44d,10d,"]
    (path := tmp_path / "sites.csv").write_text("\n".join(rows))
    assert [each.name for each in read_sites(path, qaoi.load(FILES / "orbit.toml"))] == ["Mill"]


def test_a_guard_headed_in_seconds_is_not_in_slots():
    (site,) = read_sites(FILES / "unit-heading-a.csv", qaoi.load(FILES / "orbit.toml"))
    assert site.scenario.settings.channel.guard == 2


@pytest.mark.parametrize(
    ("name", "values", "span"),
    [
        ("zone-heading-a.csv", OSLO, "07:11-07:19"),
        ("zone-heading-b.csv", {}, "07:11-07:19"),
        ("zone-elsewhere-a.csv", {}, "07:11-07:19"),
        ("utc-heading-shifted-a.csv", OSLO, "09:11-09:19"),
        ("aligned-report-a.txt", {}, "09:11-09:19"),
        ("heading-a.csv", {}, "09:11-09:19"),
        ("two-zones-a.csv", {}, "09:11-09:19"),
        ("two-zones-a.csv", OSLO, "09:11-09:19"),
    ],
)
def test_windows_are_in_the_zone_that_their_file_gives(caplog, name, values, span):
    (window,) = find_passes(windows(name, values))
    assert f"{window.start:%H:%M}-{window.end:%H:%M}" == span
    assert not caplog.messages


@pytest.mark.parametrize("date", ["26-07-24", "24/07/26"])
def test_a_year_of_two_digits_is_placed_by_the_plans_start_or_refused(tmp_path, date):
    (path := tmp_path / "windows.csv").write_text(f"start,end\n{date} 09:11,{date} 09:19\n")
    (window,) = find_passes(windows(path))
    assert f"{window.start:%F}" == "2026-07-24"
    with pytest.raises(qaoi.InputError, match=r"begin or end with the year.*channel\.day_first"):
        find_passes(windows(path, {"clock.start": "2025-12-31"}))


def test_local_times_are_refused_until_their_zone_is_set():
    with pytest.raises(qaoi.InputError, match=r"LCLG.*channel\.timezone"):
        find_passes(windows("zone-heading-a.csv"))


def test_a_loss_in_per_cent_is_used():
    assert set(slot_losses(windows("loss-column-a.csv"))) == {0.9, 1}


def test_a_cancelled_contact_is_left_out_with_a_warning(caplog):
    assert [each.start.hour for each in find_passes(windows("cancelled-a.csv"))] == [9]
    assert "1 row (line 3) as cancelled" in caplog.text


@pytest.mark.parametrize("name", ["bulletin-a.tle", "tle-json-a.json"])
def test_tles_in_a_bulletin_or_in_json(caplog, name):
    plain = orbit_passes({"channel.elements": "plain.tle"})
    assert orbit_passes({"channel.elements": name}) == plain != []
    assert not caplog.messages


def test_satellites_that_share_a_placeholder_number_are_all_kept():
    shared, plain = (
        [each.name for each in orbit_passes({"channel.elements": name})]
        for name in ("same-number-a.tle", "plain.tle")
    )
    assert shared == plain and len(set(shared)) == 4


def test_a_tle_without_checksums_is_read_with_a_warning(caplog):
    first = orbit_passes({"channel.elements": "plain.tle", "channel.select": 90001})
    passes = orbit_passes({"channel.elements": "no-checksum-a.tle"})
    assert [each.start for each in passes] == [each.start for each in first] != []
    assert "no checksums" in caplog.text


def test_a_negative_azimuth_is_told_where_azimuths_start():
    with pytest.raises(qaoi.InputError, match=r"0 at north.*0 at south, so add 180"):
        qaoi.load(FILES / "mask-a.toml")


def test_a_mask_may_repeat_its_first_point():
    open_mask = {"channel.horizon_mask": [[15, 30], [120, 12], [250, 18], [350, 28]]}
    assert orbit_passes({}, "mask-b.toml") == orbit_passes(open_mask) != orbit_passes({})


def test_names_in_any_script_work_under_an_ascii_locale(tmp_path):
    shutil.copy(FILES / "plain.tle", tmp_path / "衛星.tle")
    shutil.copy(FILES / "orbit.toml", tmp_path / "år.toml")
    locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    orbits = "--set", "channel.elements=衛星.tle", "--set", "channel.exclude=Θ*"
    sites = "--sites", FILES / "ascii-locale-a.csv", "-j", 1
    result = run_qaoi(
        "build", "år.toml", *orbits, *sites, "-o", "ø", "--json", cwd=tmp_path, env=locale
    )
    assert json.loads(result.stdout)["folder"] == "ø"
    assert "år.toml: channel.exclude: 'Θ*'" in result.stderr
    stored = (tmp_path / "ø" / "Sørås" / "scenario.toml").read_text(encoding="utf-8")
    assert tomllib.loads(stored)["channel"]["exclude"] == "Θ*"
