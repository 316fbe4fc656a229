import csv
import re
from pathlib import Path, PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qaoi
from qaoi.explore.sites import folder_name, read_sites
from qaoi_codegen.bundle import Bundle
from qaoi_offline.site.orbits.tracks import Tracks

FLEET = "build", "orbit.toml", "--sites", "sites.csv", "-o", "fleet"


def write_sites(*rows, header="name,latitude,longitude"):
    Path("sites.csv").write_text("\n".join([header, *rows]), encoding="utf-8")


def only_site():
    (site,) = read_sites(Path("sites.csv"), qaoi.load("orbit.toml"))
    return site.scenario


def summary():
    with open("fleet/summary.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_each_bundle_is_that_of_a_single_build(cli):
    write_sites("north,57.5,10.5,", "south,-20.5,140.5,4/day", header="Site,Lat,Lon,energy.rate")
    sites = cli.json(*FLEET)["sites"]
    settings = "channel.latitude=-20.5", "channel.longitude=140.5", "energy.rate=4/day"
    single = cli.json("build", "orbit.toml", *(f"--set={each}" for each in settings), "-o", "one")
    assert Bundle.open("fleet/south").manifest == Bundle.open("one").manifest
    assert sites[0]["plan_id"] != sites[1]["plan_id"] == single["plan_id"]
    assert float(summary()[1]["qaoi"]) == pytest.approx(single["predicted"]["qaoi"])


def test_sites_are_compared_with_their_best_baseline_when_asked(cli):
    write_sites("north,57,10", "nowhere,91,10")
    assert "best_baseline" not in cli.json(*FLEET, status=1)["sites"][0]
    single = cli.json(
        "solve", "orbit.toml", "--set=channel.latitude=57", "--set=channel.longitude=10"
    )
    ages = {name: each["qaoi"] for name, each in single["baselines"].items()}
    best = min(ages, key=ages.get)
    assert f"{best}, {ages[best]:.2f} slots" in cli(*FLEET, "--baselines", status=1).stdout
    north, nowhere = summary()
    assert (north["best_baseline"], nowhere["best_baseline"]) == (best, "")
    assert float(north["best_baseline_qaoi"]) == pytest.approx(ages[best])
    cli(*FLEET, status=1)
    assert "best_baseline" not in summary()[0]


def test_satellites_are_propagated_once(cli, monkeypatch):
    calls, propagate = [], Tracks.of
    monkeypatch.setattr(Tracks, "of", lambda *given: calls.append(1) or propagate(*given))
    write_sites("a,57,10", "b,40,-70", "c,-20,140")
    cli(*FLEET)
    assert (len(calls), len(summary())) == (1, 3)


def test_bad_sites_lose_no_others(cli):
    Path("fleet/taken").mkdir(parents=True)
    Path("fleet/taken/notes.txt").write_text("mine")
    Path("elsewhere").mkdir()
    Path("fleet/link").symlink_to("../elsewhere")
    cases = {
        "swapped,140,-20": "swapped?",
        "good,57,10": "",
        "GOOD,40,10": "line 3 has this name too",
        "walled,57,10,89.9": "no pass",
        ",57,10": "name the site",
        "blank,,10": "not a latitude",
        "taken,57,10": "holds files",
        "link,57,10": "could lead out",
    }
    write_sites(*cases, header="name,latitude,longitude,min_elevation")
    assert "7 of 8 sites failed" in cli(*FLEET, status=1).stderr
    for line, (row, words) in enumerate(zip(summary(), cases.values(), strict=True), start=2):
        assert words in row["error"]
        assert row["error"].startswith(f"sites.csv: line {line}: ") == bool(words)
    assert Bundle.open("fleet/good").manifest.scenario["channel"]["latitude"] == 57
    assert Path("fleet/taken/notes.txt").read_text() == "mine"
    assert not list(Path("elsewhere").iterdir())


def test_names_stay_inside_the_folder_and_stay_text(cli, folder):
    names = ["../up", "..\\up", str(folder / "absolute"), "..", "=1+1", "summary.csv", "Å nes"]
    write_sites(*(f"{name},57,10" for name in names))
    before = set(folder.iterdir())
    cli(*FLEET)
    cli(*FLEET)  # Our own earlier output is replaced.
    assert set(folder.iterdir()) - before == {folder / "fleet"}
    assert len(list(Path("fleet").glob("*/manifest.json"))) == len(names)
    assert [row["name"] for row in summary()][-3:] == ["'=1+1", "summary.csv", "Å nes"]
    assert summary()[-1]["folder"] == "Å nes"


@given(st.text(min_size=1) | st.text("./\\: aA", min_size=1) | st.sampled_from(["NUL", "com1.x"]))
def test_a_folder_name_is_one_portable_step(name):
    folder = folder_name(name)
    assert PureWindowsPath(folder).parts == (folder,) and len(folder.encode()) < 255
    assert not re.search(r'[<>:"/\\|?*\x00-\x1f]|^[. ]|[. ]$', folder)
    assert folder.partition(".")[0].upper() not in ("NUL", "COM1")


@pytest.mark.parametrize(
    ("cells", "place"),
    [
        ("-41,5;174,25", (-41.5, 174.25)),
        ("41.5 S;174.25°E", (-41.5, 174.25)),
        ("N 0°30';W 0°15'36''", (0.5, -0.26)),
        ("-0°30';1e1", (-0.5, 10)),
    ],
)
def test_coordinates_as_people_write_them(folder, cells, place):
    write_sites(f"a;{cells}", header="name;latitude;longitude")
    channel = only_site().settings.channel
    assert (channel.latitude, channel.longitude) == pytest.approx(place)


@pytest.mark.parametrize(
    "cells", ["7E;61N", "-41S;7", "41°75';7", "61;7;1,200", "61;7;1.200", "nan;7", "20%;7"]
)
def test_doubtful_coordinates_are_refused(folder, cells):
    write_sites(f"a;{cells}", header="name;latitude;longitude;altitude")
    assert isinstance(only_site(), qaoi.InputError)


def test_a_misspelt_column_is_pointed_out(cli):
    write_sites("a,57,10,30", header="name,latitude,longitude,min_elevaton")
    assert "did you mean 'min_elevation'" in cli(*FLEET).stderr


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("name,latitude", "a,57", "'longitude'"),
        ("name,latitude,longitude", "", "0 sites"),
        ("name,latitude,longitude,Altitude (fathoms)", "a,57,10,900", "metres"),
        ("name,latitude,longitude,energy.rat", "a,57,10,0.1", "did you mean 'rate'"),
    ],
)
def test_a_wrong_table_builds_nothing(cli, header, row, words):
    write_sites(row, header=header)
    assert words in cli(*FLEET, status=2).stderr
    assert not Path("fleet").exists()


def test_what_is_not_a_fleet_is_refused(cli):
    write_sites("a,57,10")
    assert "channel.kind" in cli("build", "stationary.toml", *FLEET[2:], status=2).stderr
    assert "add --sites" in cli("build", "orbit.toml", "-o", "fleet", "-j", 2, status=2).stderr
    cli("build", "orbit.toml", "-o", "fleet")
    assert "one site's bundle" in cli(*FLEET, status=2).stderr


def test_an_elevation_column_is_not_taken_for_the_mask(cli):
    Path("sites.csv").write_text("name,latitude,longitude,elevation\nA,57,10,30\n")
    result = cli("build", "orbit.toml", "--sites", "sites.csv", "-o", "fleet")
    assert "'altitude_m' if it is the site's height" in result.stderr
