"""Orbits that last: the built-in Iridium, fitted fleets, held GEO satellites, and the warnings."""

import json
import math
import re
import subprocess
import sys
import tomllib
from datetime import timedelta
from itertools import combinations

import numpy as np
import pytest
from click.testing import CliRunner

import qaoi
from orbit_support import START, input_file, orbit, record, satrec, skyfield_view, spans
from qaoi import examples
from qaoi.cli import main
from qaoi.explore.drift import measure_drift
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts import find_passes, orbit_notes, sky_view, slot_losses
from qaoi_offline.site.orbits import fits
from qaoi_offline.site.orbits.constellation import constellation
from qaoi_offline.site.scenario import from_document
from qaoi_offline.site.scenario.portable import restore_scenario, store_scenario
from support import ORBITS, ROOT, needs_orbits

HISTORY = ORBITS / "history"
MOTION, TILT = 14.4, 80.0
GEO = record(mean_motion=1.00272, inclination=0.02, eccentricity=0.0002, bstar=0)


def fleet(days, sinking=0.0, count=8):
    """An evenly filled plane, `days` after the start. It keeps station unless it is `sinking`.

    Each record's own mean motion and drag are a little off, as between two manoeuvres.
    """
    rates = satrec(record(mean_motion=MOTION, inclination=TILT, eccentricity=0.0001))
    turned = math.degrees(rates.mdot + rates.argpdot) * 1440 * days + 180 * sinking * days**2
    return [
        record(
            100 + place,
            f"TERN {place}",
            epoch=f"{START + timedelta(days=days):%Y-%m-%dT%H:%M:%S.%f}",
            mean_motion=MOTION + sinking * days + 3e-5 * math.sin(place + days),
            inclination=TILT,
            eccentricity=0.0001,
            ra_of_asc_node=(40 + math.degrees(rates.nodedot) * 1440 * days) % 360,
            arg_of_pericenter=90.0,
            mean_anomaly=(turned + 360 * place / count) % 360,
            bstar=2e-5,
        )
        for place in range(count)
    ]


def fitted(*lists, days=0, horizon="1d", **keys):
    files = [input_file(json.dumps(each), f"{number}.json") for number, each in enumerate(lists)]
    document = orbit(clock={"start": START + timedelta(days=days), "horizon": horizon}).document
    document["channel"] |= {"elements": [each.path.name for each in files], "station_kept": True}
    document["channel"] |= keys
    return from_document(document, files={each.path: each for each in files})


def iridium(start="2026-07-15", horizon="1d", **keys):
    clock = {"start": start, "horizon": horizon}
    return orbit(None, clock, **({"constellation": "iridium"} | keys))


def numbers(scenario):
    return [each.number for each in constellation(scenario, scenario.settings.channel)]


def rises_s(scenario):
    return spans(find_passes(scenario), scenario.timeline.start)[:, 0]


def test_a_fitted_fleet_has_its_true_passes_three_years_on_where_plain_elements_do_not():
    clock = {"start": START + timedelta(days=1100)}
    true = rises_s(orbit(fleet(1100.5), clock))
    assert rises_s(fitted(fleet(-365), fleet(0), days=1100)) == pytest.approx(true, abs=1)
    plain = rises_s(orbit(fleet(0), clock, allow_stale=True))
    assert np.median(np.abs(plain[:, None] - true).min(axis=1)) > 60


def test_the_residual_is_how_far_records_lie_from_the_clock():
    middle = fleet(-200)
    for place, each in enumerate(middle):
        each["MEAN_ANOMALY"] += (-1) ** place * 3 * MOTION * 360 / 86400
    notes = orbit_notes(fitted(fleet(-400), middle, fleet(0)))
    # Errors of 0, 3 and 0 s lie 1, 2 and 1 s from their mean.
    assert notes.residual_s == pytest.approx(math.sqrt(2), abs=0.02)
    assert "residual of 1.4 s" in notes.summary


def test_satellites_that_keep_no_station_are_left_out_by_name(caplog):
    old, new = fleet(-365), fleet(0)
    new[2]["MEAN_ANOMALY"] = (new[2]["MEAN_ANOMALY"] + 7) % 360
    assert numbers(fitted(old, new[:7])) == [100, 101, 103, 104, 105, 106]
    assert "not keeping station: TERN 2 (102)" in caplog.text
    assert "missing from the newest elements: TERN 7 (107)" in caplog.text


def test_a_successor_takes_over_a_station_and_a_spare_beside_one_gets_none(caplog):
    old, new = fleet(-365), fleet(0)
    new[0] |= {"NORAD_CAT_ID": 200, "OBJECT_NAME": "TERN 20"}
    for records in (old, new):
        beside = (records[3]["MEAN_ANOMALY"] + 2) % 360
        records.append(
            records[3] | {"NORAD_CAT_ID": 1, "OBJECT_NAME": "TERN S", "MEAN_ANOMALY": beside}
        )
    assert numbers(fitted(old, new)) == [*range(101, 108), 200]
    assert re.search(r"spares.*TERN S \(1\)", caplog.text)


@pytest.mark.parametrize(
    ("lists", "horizon", "message"),
    [
        ([fleet(-365, 2e-6), fleet(0, 2e-6)], "1d", "none of .* keeps station"),
        ([fleet(0)], "1d", "of one date"),
        ([fleet(0), fleet(0)], "1d", "of one date"),
        ([fleet(-30), fleet(0)], "2y", "too close in time .* at least 122 days apart"),
    ],
    ids=["sinking", "one file", "one file twice", "too close"],
)
def test_a_fit_that_would_not_last_is_refused(lists, horizon, message):
    with pytest.raises(InputError, match=f"channel.station_kept: .*{message}"):
        numbers(fitted(*lists, horizon=horizon))


@pytest.mark.parametrize(
    "orbits",
    [
        {"elements": [GEO]},
        {
            "elements": None,
            "kepler": [{"altitude_km": 35786, "inclination": 0, "node_longitude": 40}],
        },
    ],
    ids=["file", "kepler"],
)
def test_a_held_geostationary_satellite_stays_where_it_is_in_the_sky(orbits):
    def azimuths(**keys):
        scenario = orbit(**orbits, clock={"horizon": "5y"}, **keys)
        moments = [START + timedelta(days=days) for days in range(0, 1826, 73)]
        return sky_view(scenario, moments).azimuths[0], orbit_notes(scenario).warnings

    (free, warnings), (held, none) = azimuths(), azimuths(station_kept=True)
    assert held == pytest.approx(free[0], abs=0.1) and not none
    assert np.ptp(free) > 5 and "station_kept = true" in warnings[0]


def test_the_view_of_the_sky_is_skyfields():
    scenario, seconds = orbit([record()]), np.arange(0, 86400, 997)
    view = sky_view(scenario, [START + timedelta(seconds=int(each)) for each in seconds])
    elevations, azimuths = skyfield_view(satrec(record()), scenario, seconds)
    assert view.elevations[0] == pytest.approx(elevations, abs=0.01)
    assert view.azimuths[0] == pytest.approx(azimuths, abs=0.01)
    assert view.is_clear[0].tolist() == (elevations >= 10).tolist()


@pytest.mark.parametrize(("horizon", "warns"), [("3w", False), ("2mo", True)])
def test_a_horizon_that_outlasts_plain_elements_gets_a_warning(horizon, warns):
    warnings = orbit_notes(orbit(fleet(0), {"horizon": horizon})).warnings
    assert ["outlasts the elements" in each for each in warnings] == [True] * warns


def test_the_exclude_in_the_warning_of_spares_removes_them_and_keeps_the_users_own():
    records = [*fleet(0), record(1, "TERN S", inclination=TILT, mean_motion=14.7)]
    (warning,) = orbit_notes(orbit(records, exclude="TERN 7")).warnings
    mended = orbit(records, **tomllib.loads(warning[warning.index("exclude = ") :]))
    assert numbers(mended) == list(range(100, 107))
    assert not orbit_notes(mended).warnings


def test_the_built_in_iridium_covers_the_equator_at_its_design_mask_on_any_date(caplog):
    for start in ("2020-01-01", "2033-06-01"):
        scenario = iridium(start, latitude=0, min_elevation=8)
        moments = [scenario.timeline.time_of(slot) for slot in range(1440)]
        view = sky_view(scenario, moments)
        assert len(view.satellites) == 66 and view.is_clear.any(axis=0).mean() > 0.995
    assert not caplog.messages


def test_a_list_of_passes_far_over_the_limit_is_refused_after_its_first_month():
    with pytest.raises(InputError, match="over 500,000 passes"):
        find_passes(iridium(horizon="7y", latitude=85))


@pytest.mark.parametrize(
    "scenario", [iridium(), fitted(fleet(-365), fleet(0))], ids=["built in", "fitted"]
)
def test_a_stored_scenario_gives_the_same_slots_after_a_refit(scenario, tmp_path, monkeypatch):
    losses, (_, files) = slot_losses(scenario), store_scenario(scenario)
    released = fits.fit_path("iridium", fits.fit_dates("iridium")[-1])
    (tmp_path / released.name).write_bytes(released.read_bytes())
    refit = released.read_text(encoding="utf-8").replace("per_plane = 11", "per_plane = 10")
    (tmp_path / "iridium-2199-01-01.toml").write_text(refit, encoding="utf-8")
    monkeypatch.setattr(fits, "_FOLDER", tmp_path)
    restored = restore_scenario(tmp_path / "moved", files)
    assert slot_losses(restored).tolist() == losses.tolist()
    assert store_scenario(restored)[1] == files
    newest = {"channel.constellation": "iridium", "channel.station_kept": None}
    assert len(numbers(restored.with_values(newest))) == 60


def test_drift_passes_a_fleet_on_its_clock_and_fails_one_that_has_slipped(tmp_path):
    slipped = [each | {"MEAN_ANOMALY": (each["MEAN_ANOMALY"] + 9) % 360} for each in fleet(400)]
    scenario = fitted(fleet(-365), fleet(0), min_elevation=30)
    for name, content in store_scenario(scenario)[1].items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    # Nine degrees of an orbit of radius 7,136 km are a chord of 1,120 km.
    for today, status, miss_km in ((fleet(400), 0, 0), (slipped, 1, 1120)):
        (tmp_path / "today.json").write_text(json.dumps(today))
        paths = [str(tmp_path / name) for name in ("scenario.toml", "today.json")]
        result = CliRunner().invoke(main, ["drift", *paths, "--json"])
        assert result.exit_code == status, result.output
        assert json.loads(result.stdout)["median_km"] == pytest.approx(miss_km, abs=5)


@needs_orbits
@pytest.mark.parametrize("day", ["2026-04-27", "2026-07-24"])
def test_the_built_in_iridium_meets_elements_that_it_was_not_fitted_on(day):
    valley = qaoi.load(examples.path_of("river-gauge"), {"clock.start": "2026-01-01"})
    drift = measure_drift(valley, ORBITS / day / "iridium-next.tle")
    assert drift.median_km < 15 and drift.cost < 0.08


@needs_orbits
def test_celestraks_iridium_has_thirteen_likely_spares():
    content = (ORBITS / "2026-07-24" / "iridium-next.tle").read_bytes()
    (warning,) = orbit_notes(orbit(content, {"start": "2026-07-24"})).warnings
    assert "13 likely spares" in warning


@needs_orbits
def test_any_two_real_files_give_iridiums_66_and_none_of_orbcomm():
    def of(paths):
        values = {"channel.elements": list(paths), "channel.station_kept": True}
        return numbers(iridium(paths[1].stem[-10:]).with_values(values))

    for paths in combinations(sorted(HISTORY.glob("iridium-202[236]*")), 2):
        assert len(of(paths)) == 66, paths
    with pytest.raises(InputError, match=r"none of .* keeps station"):
        of(sorted(HISTORY.glob("orbcomm-*")))


@needs_orbits
def test_the_refit_script_makes_the_built_in_fit(tmp_path):
    script, output = ROOT / "scripts" / "refit_iridium.py", tmp_path / "fit.toml"
    subprocess.run([sys.executable, script, *HISTORY.glob("iridium-*"), "-o", output], check=True)
    made = tomllib.loads(output.read_text(encoding="utf-8"))
    shipped = tomllib.loads(
        fits.fit_path("iridium", made["epoch"].date()).read_text(encoding="utf-8")
    )
    for key in ("nodes", "phases", "shell"):
        assert made[key] == pytest.approx(shipped[key], rel=1e-9)
