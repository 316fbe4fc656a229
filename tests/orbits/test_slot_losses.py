"""The loss of each slot on an orbit channel, and the message when there is no link."""

import tracemalloc

import numpy as np
import pytest

import qaoi
from orbit_support import FLOCK, MOLNIYA, orbit, record, satrec, skyfield_view, spans
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts import find_passes, slot_losses, slot_losses_for_sites
from qaoi_offline.site.orbits.tracks import Tracks
from support import ORBITS, needs_orbits

WALKER = {"altitude_km": 780, "inclination": 86.4, "satellites": 66, "planes": 6}
GEO = {"altitude_km": 35786, "inclination": 0, "node_longitude": 10}


@pytest.mark.parametrize(
    ("slot", "horizon"), [("60s", "8d"), ("2s", "1d"), ("7s", 5000), ("10min", "8d"), ("1h", "30d")]
)
def test_the_highest_satellite_counts_at_the_lower_end_of_the_slot(slot, horizon):
    records = [*FLOCK, MOLNIYA | {"NORAD_CAT_ID": 5}]
    scenario = orbit(records, {"slot": slot, "horizon": horizon}, loss=[[70, 0.1], [20, 0.5]])
    edges_s = np.arange(scenario.timeline.slots + 1) * float(scenario.timeline.slot_s)
    elevations = np.array([skyfield_view(satrec(each), scenario, edges_s)[0] for each in records])
    highest = np.minimum(elevations[:, :-1], elevations[:, 1:]).max(axis=0)
    expected = np.where(highest >= 10, np.interp(highest, [20, 70], [0.5, 0.1]), 1)
    assert len(np.unique(expected)) > 50
    np.testing.assert_allclose(slot_losses(scenario), expected, atol=1e-4)


@pytest.mark.parametrize(
    "keys", [{"guard": "25s"}, {"horizon_mask": [[170, 0], [172, 80], [174, 0]]}, {}]
)
def test_a_usable_slot_lies_wholly_in_one_pass(keys):
    scenario = orbit(clock={"horizon": "8d"}, **keys)
    expected = np.ones(scenario.timeline.slots)
    for start_s, end_s in spans(find_passes(scenario)):
        expected[int(np.ceil(start_s / 60)) : int(end_s // 60)] = 0.2
    np.testing.assert_array_equal(slot_losses(scenario), expected)


def test_a_geostationary_satellite_in_view_is_a_constant_channel():
    assert (slot_losses(orbit(None, {"horizon": "15d"}, kepler=[GEO], guard="1min")) == 0.2).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kepler": [GEO | {"node_longitude": 150}]}, "geostationary"),
        ({"kepler": [GEO], "min_elevation": 30}, r"min_elevation: .* reaches 25\.\d°"),
        ({"kepler": [GEO], "horizon_mask": [[0, 5], [180, 40]]}, "horizon_mask: .* hides"),
        ({"walker": WALKER | {"inclination": 20}}, "only up to latitude 47°"),
        ({"walker": WALKER, "guard": "20min"}, "guard: .* trims away"),
    ],
)
def test_a_site_without_a_pass_is_told_why(keys, message, caplog):
    scenario = orbit(None, **keys)
    with pytest.raises(InputError, match=message) as refusal:
        slot_losses(scenario)
    assert find_passes(scenario) == []
    assert caplog.messages == [str(refusal.value)]


@pytest.mark.parametrize(
    ("clock", "keys", "message"),
    [
        ({"horizon": "10min"}, {}, "lengthen clock.horizon"),
        ({"slot": "20min"}, {}, "no pass holds a whole slot of 20 min"),
        ({}, {"loss": 1}, "loss is 1 in every pass"),
    ],
)
def test_other_reasons_for_no_link(clock, keys, message):
    with pytest.raises(InputError, match=message):
        slot_losses(orbit([record()], clock, **keys))


def test_sites_share_one_propagation_and_fail_alone(monkeypatch):
    sites = [{"latitude": -30}, {"guard": "30s"}, {"loss": 1}, {"longitude": -100, "loss": 0.4}]
    scenarios = [orbit([record()], **keys) for keys in sites]
    propagations, propagate = [], Tracks.of
    monkeypatch.setattr(Tracks, "of", lambda *given: propagations.append(1) or propagate(*given))
    results = slot_losses_for_sites(scenarios)
    assert len(propagations) == 1
    assert isinstance(results[2], InputError)
    for index in (0, 1, 3):
        np.testing.assert_array_equal(results[index], slot_losses(scenarios[index]))


def test_sites_with_other_orbits_or_clocks_get_their_own():
    scenarios = [orbit(), orbit(select=[7]), orbit("junk"), orbit(clock={"start": "2026-03-11"})]
    results = slot_losses_for_sites(scenarios)
    assert "not an element file" in str(results[2])
    for index in (0, 1, 3):
        np.testing.assert_array_equal(results[index], slot_losses(scenarios[index]))


def test_working_memory_does_not_grow_with_the_horizon():
    def peak_bytes(horizon):
        scenario = orbit(None, {"horizon": horizon}, walker=WALKER)
        tracemalloc.start()
        try:
            slot_losses(scenario)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes("56d") < 1.5 * peak_bytes("14d") < 100e6


@needs_orbits
@pytest.mark.parametrize(("refill", "expected"), [("random", 17.98), ("steady", 10.63)])
def test_a_week_of_iridium_gives_an_independent_solvers_age(refill, expected):
    scenario = orbit(
        (ORBITS / "2026-07-24" / "iridium-next.tle").read_bytes(),
        {"start": "2026-07-24", "horizon": "7d"},
        latitude=61,
        longitude=7,
        min_elevation=35,
        loss=[[35, 0.5], [70, 0.1]],
    ).with_values({"energy.refill": refill})
    assert qaoi.evaluate(qaoi.solve(scenario)).qaoi == pytest.approx(expected, abs=0.005)
