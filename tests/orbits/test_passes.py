"""Passes, against dense sampling through Skyfield."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sgp4.api import Satrec

from orbit_support import (
    FLOCK,
    MOLNIYA,
    START,
    dense_passes,
    orbit,
    record,
    satrec,
    skyfield_view,
    spans,
)
from qaoi_offline.site.contacts import find_passes
from support import ORBITS, REFERENCE, call_qaoi, needs_orbits

INCLINED_GEO = record(
    mean_motion=1.0027, eccentricity=0.0002, inclination=4.0, ra_of_asc_node=236.0, bstar=0
)
SKYLINE = [[20, 5], [90, 45], [100, 12], [200, 30], [330, 8]]


def assert_agrees(scenario, satellite, passes, step_s=2.0):
    """Returns how many passes were compared."""
    expected = np.array(dense_passes(satellite, scenario, step_s)).reshape(-1, 3)
    found = spans(passes, scenario.timeline.start).reshape(-1, 2)
    is_long, was_long = np.diff(found)[:, 0] >= 8, expected[:, 1] - expected[:, 0] >= 8
    assert found[is_long] == pytest.approx(expected[was_long, :2], abs=0.5)
    peaks = np.array([each.max_elevation for each in passes])[is_long]
    assert (peaks >= expected[was_long, 2] - 0.002).all()
    assert peaks == pytest.approx(expected[was_long, 2], abs=1.5)
    return len(peaks)


@pytest.mark.parametrize(
    ("elements", "site"),
    [
        pytest.param(record(), {}, id="low orbit"),
        pytest.param(record(), {"latitude": 90}, id="north pole"),
        pytest.param(record(), {"latitude": -90, "altitude_m": 2835}, id="south pole"),
        pytest.param(record(), {"latitude": -17, "longitude": 180}, id="date line"),
        pytest.param(record(), {"latitude": 65, "longitude": -179.99}, id="date line, west"),
        pytest.param(record(), {"latitude": 82, "min_elevation": 70}, id="high mask"),
        pytest.param(record(), {"altitude_m": 4000, "min_elevation": -2}, id="summit"),
        pytest.param(record(eccentricity=0), {}, id="circular"),
        pytest.param(record(eccentricity=0, inclination=0), {"latitude": 3}, id="equatorial"),
        pytest.param(record(mean_motion=16.1), {"min_elevation": 0}, id="very low"),
        pytest.param(FLOCK[2], {}, id="eccentric"),
        pytest.param(MOLNIYA, {"latitude": -55, "longitude": 100}, id="under a perigee"),
        pytest.param(record(), {"horizon_mask": SKYLINE}, id="skyline"),
    ],
)
def test_passes_agree_with_dense_sampling(elements, site):
    scenario = orbit([elements], **site)
    assert assert_agrees(scenario, satrec(elements), find_passes(scenario)) > 0


@settings(max_examples=20)
@given(
    height=st.floats(0, 1),
    eccentricity=st.floats(0, 0.9),
    inclination=st.floats(0, 179),
    perigee=st.floats(0, 359),
    latitude=st.floats(-90, 90),
    mask=st.floats(0, 40),
)
def test_any_orbit_from_anywhere(height, eccentricity, inclination, perigee, latitude, mask):
    elements = record(
        mean_motion=(15 - 10 * height) * (1 - eccentricity) ** 1.5,
        eccentricity=eccentricity,
        inclination=inclination,
        arg_of_pericenter=perigee,
        mean_anomaly=330.0,
    )
    scenario = orbit([elements], {"horizon": "12h"}, latitude=latitude, min_elevation=mask)
    assert_agrees(scenario, satrec(elements), find_passes(scenario))


def test_a_dip_between_two_high_points_parts_two_passes():
    elements = record(mean_motion=1.2, eccentricity=0.81, inclination=59.0, arg_of_pericenter=190.0)
    scenario = orbit([elements], {"horizon": "3d"}, latitude=53, min_elevation=0)
    assert assert_agrees(scenario, satrec(elements), find_passes(scenario), step_s=10) >= 4


def test_a_geostationary_satellite_that_swings_through_the_mask():
    scenario = orbit([INCLINED_GEO], {"horizon": "9d"}, min_elevation=25)
    assert assert_agrees(scenario, satrec(INCLINED_GEO), find_passes(scenario), step_s=30) >= 9


@pytest.mark.parametrize("guard", ["0s", "45s"])
def test_a_satellite_that_never_sets_makes_one_pass(guard):
    (only,) = find_passes(orbit([INCLINED_GEO], {"horizon": "20d"}, guard=guard))
    assert (only.start, only.end) == (START, START + timedelta(days=20))


@pytest.mark.parametrize(("late_s", "horizon_s"), [(-60, 120), (10, 60), (300, 600), (-600, 611)])
def test_passes_cut_by_either_end_of_the_horizon(late_s, horizon_s):
    rise = max(find_passes(orbit([record()])), key=lambda each: each.duration_s).start
    clock = {"start": rise + timedelta(seconds=late_s), "slot": "1s", "horizon": horizon_s}
    scenario = orbit([record()], clock)
    assert assert_agrees(scenario, satrec(record()), find_passes(scenario), step_s=1) == 1


def test_a_graze_of_a_few_seconds_is_found_around_its_peak():
    scenario = orbit([record()])
    rise_s, set_s, _ = dense_passes(satrec(record()), scenario, step_s=10)[0]
    seconds = np.arange(rise_s, set_s, 0.05)
    elevations, _ = skyfield_view(satrec(record()), scenario, seconds)
    graze = find_passes(orbit([record()], min_elevation=float(elevations.max()) - 0.001))[0]
    start_s, end_s = spans([graze])[0]
    assert start_s < seconds[elevations.argmax()] < end_s < start_s + 7
    assert graze.max_elevation == pytest.approx(elevations.max(), abs=0.001)


def test_the_guard_trims_both_ends_and_drops_what_is_shorter():
    whole = spans(find_passes(orbit([record()], latitude=70)))
    kept = whole[np.diff(whole)[:, 0] > 400]
    assert 0 < len(kept) < len(whole)
    trimmed = spans(find_passes(orbit([record()], latitude=70, guard="200s")))
    assert trimmed == pytest.approx(kept + np.array([200, -200]), abs=0.01)


def test_a_skyline_may_have_a_cliff():
    east_hidden = [[0, 90], [180, 90], [180, 0], [360, 0]]
    scenario = orbit([record()], horizon_mask=east_hidden)
    seconds = np.concatenate([np.linspace(*span, 9) for span in spans(find_passes(scenario))])
    assert (skyfield_view(satrec(record()), scenario, seconds)[1] > 179.99).all()


@needs_orbits
def test_real_satellites_agree_with_dense_sampling():
    text = (ORBITS / "2026-07-24" / "kineis.tle").read_text()
    scenario = orbit(text, {"start": datetime(2026, 7, 24, tzinfo=UTC)})
    passes, lines = find_passes(scenario), text.splitlines()
    for first, second in zip(lines[1::15], lines[2::15], strict=True):
        satellite = Satrec.twoline2rv(first, second)
        own = [each for each in passes if each.satellite == satellite.satnum]
        assert assert_agrees(scenario, satellite, own) > 0
    assert sum(each.start > scenario.timeline.start for each in passes) == 139


@needs_orbits
@pytest.mark.parametrize("form", ["csv", "json", "kvn", "xml"])
def test_a_providers_group_gives_the_same_passes_in_each_format(form):
    start = datetime(2020, 12, 15, tzinfo=UTC)

    def passes(form):
        content = (ORBITS / "formats" / f"celestrak-stations-2020.{form}").read_bytes()
        found = find_passes(orbit(content, {"start": start}))
        return spans(sorted(found, key=lambda each: each.satellite), start)

    assert passes(form) == pytest.approx(passes("tle"), abs=0.5)


def test_the_command_lists_passes_for_programs_and_for_people(tmp_path):
    (tmp_path / "flock.json").write_text(json.dumps(FLOCK))
    site = tmp_path / "site.toml"
    call_qaoi("init", "iridium-valley", site)
    options = [site, "--elements", tmp_path / "flock.json", "--start", "2026-03-10"]

    listed = json.loads(call_qaoi("passes", *options, "--json").stdout)
    assert list(listed[0]) == ["satellite", "name", "start", "end", "max_elevation"]
    assert {each["satellite"] for each in listed} == {7, 90001, 270123}
    starts = [datetime.fromisoformat(each["start"]) for each in listed]
    assert starts == sorted(starts) and starts[0].tzinfo == UTC

    table = call_qaoi("passes", *options).stdout
    assert "SKUA [+]" in table and f"{len(listed)} passes in 7 d" in table


def test_the_command_refuses_a_channel_without_dates():
    assert "has no passes" in call_qaoi("passes", REFERENCE / "geo-qapa.toml", status=2).stderr
