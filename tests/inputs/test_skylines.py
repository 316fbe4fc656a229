"""`horizon_mask` as a file."""

import json
from pathlib import Path

import numpy as np
import pytest

import qaoi
from orbit_support import input_file, orbit
from qaoi.explore.sites import read_sites
from qaoi_offline.inputs.skyline import read_skyline
from qaoi_offline.site.scenario.portable import restore_scenario, store_scenario

# A ridge to the east, a wall to the south.
SKYLINE = [(0, 12), (90, 20.5), (180, 35), (270, 11), (360, 12)]
PLAIN = "".join(f"{azimuth},{elevation}\n" for azimuth, elevation in SKYLINE)
FROM_SOUTH = "".join(f"{azimuth - 180}\t\t{elevation}\n" for azimuth, elevation in SKYLINE)
PVGIS = (
    "Latitude (deg.): 57.000\r\nLongitude (deg.): 10.000\r\n\r\n"
    "A\t\tH_hor\t\tA_sun(w)\t\tH_sun(w)\r\n"
    + FROM_SOUTH.replace("\n", "\t\t-180.0\t\t0.0\r\n")
    + "\r\nA: Azimuth (0 = S, 90 = W, -90 = E) (degree)\r\nH_hor: Horizon height (degree)\r\n"
)
FILES = Path(__file__).parent / "files"
GRASS = (FILES / "grass-horizon-a.csv").read_text()
PROFILE = [{"A": azimuth - 180, "H_hor": elevation} for azimuth, elevation in SKYLINE]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", " "),
        "Hut 3, surveyed from the south door\nazimuth_deg,elevation_deg\n" + PLAIN,
        "Az (° from north);El (°)\n" + PLAIN.replace(",", ";").replace(".", ","),
        "elevation,azimuth\n" + "".join(f"{el},{az}\n" for az, el in SKYLINE[::-1]),
        "azimuth,elevation,remark\n" + PLAIN.replace("\n", ",trees\n"),
        "BEGIN AzElMaskData\n" + PLAIN.replace(",", "   ") + "END AzElMaskData\n",
        PVGIS,
        PVGIS.partition("\r\nA:")[0].encode("utf-16"),
        PVGIS.replace("\t\t", ","),
        json.dumps({"outputs": {"horizon_profile": PROFILE}}),
        "# 0 = south\n" + FROM_SOUTH,
        "Azimuth (0 = S)\tElevation\n" + FROM_SOUTH,
    ],
    ids=lambda content: repr(content)[:25],
)
def test_every_form_gives_the_skyline_from_north(content):
    assert read_skyline(input_file(content)) == SKYLINE


def test_a_skyline_from_grass_is_read_once_its_unit_and_origin_are_given():
    told = "# azimuths anticlockwise from east\n" + GRASS.replace("height", "height (rad)")
    right = np.loadtxt(FILES / "grass-horizon-a.right.csv", delimiter=",", skiprows=1)
    assert np.array(read_skyline(input_file(told))) == pytest.approx(right, abs=1e-3)


def test_a_low_skyline_is_in_degrees_if_it_says_so():
    assert read_skyline(input_file("az,el (deg)\n0,0.5\n90,1.2\n")) == [(0, 0.5), (90, 1.2)]


def test_a_cliff_keeps_its_sides_when_the_list_runs_backwards_or_starts_late():
    cliff = [(10, 5), (90, 5), (90, 40), (200, 40), (300, 7)]
    for points in (cliff[::-1], cliff[3:] + cliff[:3], [*cliff, cliff[0]]):
        assert read_skyline(input_file("\n".join(f"{a} {e}" for a, e in points))) == cliff


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FROM_SOUTH, "line 1: .* does not say where azimuths start"),
        ("12,0\n20,180\n", "line 2: .* swapped"),
        (PLAIN.replace("180,35", "180,high"), "line 3: .* is not 2 numbers"),
        (PLAIN + "355,high", "line 6: .* is not 2 numbers"),
        ("NaN,5\n" + PLAIN, "line 1: .* is not 2 numbers"),
        ("#DIV/0!,5\n" + PLAIN, "line 1: .* is not 2 numbers"),
        (PLAIN + "355,(1.5)", "line 6: .* is not 2 numbers"),
        ("12\n20\n", "line 1: .* is not 2 numbers"),
        ("azimuth,zenith\n" + PLAIN, "line 1: the headings"),
        ("azimuth (mil),elevation\n" + PLAIN, "'mil', which is not understood"),
        ("# azimuths counter-clockwise from north\n" + PLAIN, "do not run clockwise"),
        ("# azimuths from east\n" + PLAIN, "do not run clockwise"),
        (GRASS, r'elevations .* may be in radians; head that column "elevation \(rad\)"'),
        (GRASS.partition("\n")[2], "may be in radians"),
        ("# azimuths in degrees\n" + GRASS, "may be in radians"),
        ("az,el\n0,12\n1.571,20\n3.142,35\n4.712,11\n", "azimuths .* may be in radians"),
        ("azimuth,horizon_height\n" + PLAIN, "start from east unless it is run with -c"),
        ("azimuth (magnetic),elevation\n" + PLAIN, "true north"),
        ("{}", "not PVGIS's JSON"),
        ("", "0 points"),
    ],
)
def test_a_doubtful_file_is_refused(content, message):
    with pytest.raises(qaoi.InputError, match=message):
        read_skyline(input_file(content))


def test_a_sites_skyline_lies_beside_its_list_and_travels_in_its_bundle(tmp_path):
    (tmp_path / "hut.csv").write_text(PVGIS)
    (tmp_path / "sites.csv").write_text("name,lat,lon,horizon_mask\nHut,57,10,hut.csv")
    (site,) = read_sites(tmp_path / "sites.csv", orbit())
    (tmp_path / "hut.csv").unlink()
    restored = restore_scenario(tmp_path / "moved", store_scenario(site.scenario)[1])
    assert restored.settings.channel.horizon_mask == SKYLINE
