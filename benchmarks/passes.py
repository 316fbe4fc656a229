"""Pass prediction against Skyfield's `find_events`, and how slot losses scale.

    python benchmarks/passes.py [IRIDIUM_TLE]

Without a file, it gives only the memory for the built-in Iridium, whose time long_plans.py has.
With one, the start is the day after the file's newest epoch. Times are the best of several; see
timing.py.
"""

import argparse
import logging
import tracemalloc
from datetime import timedelta
from functools import partial
from pathlib import Path

from skyfield.api import load, wgs84
from timing import best_time_s

import qaoi
from qaoi import examples
from qaoi_offline.base.files import InputFile
from qaoi_offline.site.contacts import find_passes, slot_losses, slot_losses_for_sites
from qaoi_offline.site.orbits.reading import read_elements
from qaoi_offline.site.scenario import Scenario

LATITUDE, LONGITUDE = 61, 7
SITES = 100


def skyfield_rises(elements: Path, scenario: Scenario, mask: float) -> list[tuple[int, float]]:
    timescale, site = load.timescale(), wgs84.latlon(LATITUDE, LONGITUDE)
    span = [timescale.from_datetime(t) for t in (scenario.timeline.start, scenario.timeline.end)]
    rises = []
    for satellite in load.tle_file(str(elements)):
        times, events = satellite.find_events(site, *span, mask)
        rises += [(satellite.model.satnum, day * 86400) for day in (times - span[0])[events == 0]]
    return sorted(rises)


def compare_with_skyfield(elements: Path, valley: Scenario, mask: float) -> None:
    scenario, start = valley.with_values({"channel.min_elevation": mask}), valley.timeline.start
    passes = [each for each in find_passes(scenario) if each.start > start]
    ours = sorted((each.satellite, (each.start - start).total_seconds()) for each in passes)
    theirs = skyfield_rises(elements, scenario, mask)
    worst_s = max(abs(a[1] - b[1]) for a, b in zip(ours, theirs, strict=True))
    ours_s = best_time_s(partial(find_passes, scenario))
    theirs_s = best_time_s(partial(skyfield_rises, elements, scenario, mask))
    print(
        f"passes, 7 d, {mask}° mask: {ours_s:.2f} s, find_events {theirs_s:.2f} s, "
        f"{theirs_s / ours_s:.1f}× faster; {len(ours)} rises agree within {worst_s:.2f} s"
    )


def scale_with_horizon(valley: Scenario, slot: str) -> None:
    week, season = (
        valley.with_values({"clock.slot": slot, "clock.horizon": days}) for days in ("7d", "90d")
    )
    week_s, season_s = (best_time_s(partial(slot_losses, each)) for each in (week, season))
    print(
        f"slot losses, {slot} slots: 7 d {week_s:.2f} s, 90 d {season_s:.2f} s, "
        f"{season_s / week_s:.1f}× the time; at most {peak_mb(season):.0f} MB allocated"
    )


def scale_with_sites(valley: Scenario) -> None:
    sites = [
        valley.with_values({"channel.latitude": 1.5 * site - 75, "channel.longitude": 3.6 * site})
        for site in range(SITES)
    ]
    together_s = best_time_s(partial(slot_losses_for_sites, sites))
    apart_s = best_time_s(lambda: [slot_losses(site) for site in sites], runs=1)
    print(
        f"slot losses, {SITES} sites: together {together_s:.2f} s, one by one {apart_s:.2f} s, "
        f"{apart_s / together_s:.0f}× faster"
    )


def memory_built_in() -> None:
    gauge = qaoi.load(examples.path_of("river-gauge"), {"clock.start": "2026-07-24"})
    for horizon in ("90d", "1y", "5y"):
        peak = peak_mb(gauge.with_values({"clock.horizon": horizon}))
        print(f"slot losses, built-in Iridium, {horizon}: at most {peak:.0f} MB allocated")


def peak_mb(scenario: Scenario) -> float:
    tracemalloc.start()
    slot_losses(scenario)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("elements", type=Path, nargs="?", help="a TLE file")
    given = parser.parse_args().elements
    logging.getLogger("qaoi").setLevel(logging.ERROR)
    memory_built_in()
    if not given:
        return
    elements = given.absolute()
    satellites = read_elements(InputFile.read(elements))
    values = {
        "channel.walker": None,
        "channel.elements": str(elements),
        "channel.latitude": LATITUDE,
        "channel.longitude": LONGITUDE,
        "clock.start": max(each.epoch for each in satellites).date() + timedelta(days=1),
    }
    valley = qaoi.load(examples.path_of("iridium-valley"), values)
    print(f"{len(satellites)} satellites")
    for mask in (35, 10):
        compare_with_skyfield(elements, valley, mask)
    for slot in ("60s", "10s"):
        scale_with_horizon(valley, slot)
    scale_with_sites(valley)


if __name__ == "__main__":
    main()
