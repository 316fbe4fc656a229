"""Which satellites a scenario means, and the checks on its orbit keys."""

import pickle

import numpy as np
import pytest
from sgp4.conveniences import jday_datetime

from orbit_support import FLOCK, START, orbit, period_s, record, satrec, spans
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts import find_passes
from qaoi_offline.site.orbits.constellation import constellation
from support import ORBITS, needs_orbits

WALKER = {"altitude_km": 800, "inclination": 90, "satellites": 6, "planes": 3, "phasing": 1}
CIRCLE = {"altitude_km": 800, "inclination": 90}


def satellites(*given, **keys):
    scenario = orbit(*given, **keys)
    return constellation(scenario, scenario.settings.channel)


def numbers(*given, **keys):
    return [each.number for each in satellites(*given, **keys)]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [7, 90001, 270123]),
        ({"select": "tern *"}, [7, 90001]),
        ({"select": [7, "SKUA [+]"]}, [7, 270123]),
        ({"select": ["00007", "T0123"]}, [7, 270123]),
        ({"exclude": ["* [+]", 90001]}, [7]),
        ({"select": ["TERN ?"], "exclude": ["TERN 2"]}, [90001]),
    ],
)
def test_selecting_by_number_and_name(keys, expected, caplog):
    assert numbers(**keys) == expected
    assert not caplog.messages


def test_a_selector_that_matches_nothing_is_reported(caplog):
    assert numbers(select=[7, 8], exclude=["AUK"]) == [7]
    assert ["select: 8 matches none" in each for each in caplog.messages] == [True, False]
    assert "exclude: 'AUK' matches none" in caplog.messages[1]
    with pytest.raises(InputError, match=r"channel.select: 'TERN' matches none .*\* stands"):
        numbers(select="TERN")
    with pytest.raises(InputError, match=r"channel.exclude: it leaves none"):
        numbers(exclude="*")


def test_the_nearest_epoch_is_used_whatever_the_order_and_the_name(caplog):
    days = ["2020-01-01", "2026-03-11", "2026-03-02", "2026-03-20"]
    archive = [record(name=f"TERN {day}", epoch=f"{day}T00:00:00") for day in days]
    assert [each.name for each in satellites(archive * 2)] == ["TERN 2026-03-11"]
    assert not caplog.messages


def test_satellites_may_share_a_name_or_a_number():
    flock = [record(1), record(999_999_999), record(1, "TWIN", mean_anomaly=20)]
    assert numbers(flock) == [1, 1, 999_999_999]
    assert [each.name for each in satellites(flock, exclude="TERN*")] == ["TWIN"]
    assert {each.name for each in find_passes(orbit(flock, select=1))} == {"TERN 1", "TWIN"}


def test_a_satellite_that_is_renamed_within_the_hour_stays_one():
    later = record(name="KITE", epoch="2026-03-09T18:10:00", mean_anomaly=240.1)
    assert [each.name for each in satellites([record(name="OBJECT A"), later])] == ["KITE"]


@pytest.mark.parametrize(("start", "warns"), [("03-23", False), ("03-24", True), ("02-20", True)])
def test_elements_over_two_weeks_from_the_start_get_a_warning(start, warns, caplog):
    assert len(satellites(clock={"start": f"2026-{start}"})) == 3
    assert ("days from the start" in caplog.text) == warns


@pytest.mark.parametrize("start", ["2027-03-12", "2005-01-01"])
def test_elements_over_a_year_from_the_start_need_consent(start, caplog):
    with pytest.raises(InputError, match=r"over a year.*allow_stale"):
        satellites(clock={"start": start})
    assert satellites(clock={"start": start}, allow_stale=True)
    assert "days from the start" in caplog.text


@pytest.mark.parametrize(("start", "sgp4_fails"), [("2026-03-25", True), ("2026-06-01", False)])
def test_a_decayed_satellite_is_left_out_even_where_sgp4_reports_success(start, sgp4_fails, caplog):
    falling = record(13, "CINDER", mean_motion=16.0, bstar=0.004, eccentricity=0.0005)
    moment = orbit(clock={"start": start}).timeline.start
    assert bool(satrec(falling).sgp4(*jday_datetime(moment))[0]) == sgp4_fails
    assert numbers([*FLOCK, falling], {"start": start}) == [7, 90001, 270123]
    assert "left out 1 as decayed" in caplog.text and "CINDER (13)" in caplog.text
    with pytest.raises(InputError, match="every satellite is decayed"):
        numbers([falling], {"start": start})


def test_an_orbit_through_the_ground_is_left_out(caplog):
    assert numbers([record(), record(13, mean_motion=2.0, eccentricity=0.77)]) == [90001]
    assert "(13)" in caplog.text


@needs_orbits
def test_real_decaying_objects_give_no_nonsense(caplog):
    content = b"".join(
        (ORBITS / name).read_bytes() for name in ("2026-04-27/decaying.tle", "2026-07-24/iss.tle")
    )
    passes = find_passes(orbit(content, {"start": "2026-07-24"}))
    assert 25544 in {each.satellite for each in passes}
    assert all(each.duration_s < 600 for each in passes)
    assert "ANGELS" in caplog.text and not any("ANGELS" in each.name for each in passes)


@pytest.mark.parametrize(("pattern", "spacing"), [("delta", 120), ("star", 60)])
def test_a_walker_pattern_is_its_list_of_keplerian_orbits(pattern, spacing):
    listed = [
        CIRCLE | {"raan": plane * spacing, "mean_anomaly": anomaly}
        for plane, anomalies in enumerate([(0, 180), (60, 240), (120, 300)])
        for anomaly in anomalies
    ]
    walker = find_passes(orbit(None, walker=WALKER | {"pattern": pattern}))
    kepler = find_passes(orbit(None, kepler=listed))
    assert [each.satellite for each in walker] == [each.satellite for each in kepler]
    assert spans(walker) == pytest.approx(spans(kepler), abs=0.01)


def test_a_polar_orbit_crosses_the_pole_once_a_period():
    passes = find_passes(orbit(None, kepler=[CIRCLE], latitude=90))
    middles_s = spans(passes).mean(axis=1)
    assert middles_s == pytest.approx((np.arange(15) + 0.25)[: len(passes)] * period_s(800), 0.002)
    assert min(each.max_elevation for each in passes) > 89.9


def test_node_longitude_puts_a_geostationary_satellite_overhead():
    geo = {"altitude_km": 35786, "inclination": 0, "node_longitude": -75}
    (only,) = find_passes(orbit(None, kepler=[geo], latitude=0, longitude=-75, min_elevation=89.9))
    assert only.duration_s == 86400


def test_an_epoch_keeps_a_design_in_place_when_the_start_moves():
    walker = WALKER | {"epoch": START}
    early = spans(find_passes(orbit(None, {"horizon": "2d"}, walker=walker)))
    late = spans(find_passes(orbit(None, {"start": "2026-03-11"}, walker=walker)))
    assert late[late[:, 0] > 86400] == pytest.approx(early[early[:, 0] > 86400], abs=0.01)


def test_a_catalogue_past_the_limit_is_refused_before_it_is_propagated():
    walker = WALKER | {"satellites": 9000}
    with pytest.raises(InputError, match=r"810,000 satellites × days.*channel.select"):
        satellites(None, {"horizon": "90d"}, walker=walker)


def test_a_scenario_travels_with_its_elements():
    scenario = orbit(horizon_mask=[[0, 20]], guard="5s")
    assert find_passes(pickle.loads(pickle.dumps(scenario))) == find_passes(scenario)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"latitude": 174.8, "longitude": -41}, "channel.latitude: .*swapped"),
        ({"longitude": 400}, "channel.longitude: 400 is out of range"),
        ({"loss": "20%"}, "channel.loss: .*write 0.2"),
        ({"loss": [0.5, 0.1]}, r"channel.loss\[0\]: 0.5 is not a pair"),
        ({"loss": [[0.5, 35]]}, r"channel.loss\[0\]\[1\]: 35 is not a probability"),
        ({"loss": [[35, 0.5], [35, 0.1]]}, "channel.loss: the elevation 35 is there twice"),
        ({"horizon_mask": [[90, 5], [10, 5]]}, "channel.horizon_mask: .*clockwise"),
        ({"guard": "2h"}, "channel.guard: this is 7200 s"),
        ({"select": [1.5]}, r"channel.select\[0\]: 1.5 names no satellite"),
        ({"kepler": None}, "channel: no orbits are given"),
        ({"walker": WALKER}, "channel: walker and kepler both"),
        ({"walker": WALKER | {"planes": 4}}, "channel.walker: 6 satellites do not divide"),
        ({"walker": WALKER | {"phasing": 3}}, "channel.walker: phasing .* 0 to 2"),
        ({"walker": WALKER | {"plane": 3}}, "channel.walker.plane: .*'planes'"),
        ({"kepler": [CIRCLE | {"eccentricity": 0.5}]}, r"channel.kepler\[0\]: the perigee"),
        ({"kepler": [{"inclination": 3}]}, r"channel.kepler\[0\]: give either"),
        ({"kepler": [CIRCLE | {"raan": 1, "node_longitude": 2}]}, "both place the plane"),
    ],
)
def test_mistakes_in_the_orbit_keys(keys, message):
    with pytest.raises(InputError, match=message):
        orbit(None, **{"kepler": [CIRCLE]} | keys)
