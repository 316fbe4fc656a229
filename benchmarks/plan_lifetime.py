"""How long a plan lasts: what a plan made from old elements costs under the true passes.

    python benchmarks/plan_lifetime.py ORBITS_FOLDER

The folder holds CelesTrak groups by date of download, as in 2026-07-24/iridium-next.tle. The
newest are the truth for the four days around their epoch. The scenario is the iridium-valley
example with steady refill, moved to each of twelve sites. Every age is an exact expectation.
"""

import argparse
import logging
from dataclasses import replace
from datetime import date
from pathlib import Path
from statistics import mean

import qaoi
from qaoi import examples
from qaoi_offline.solver.policy import Policy

TRUTH, START, HORIZON = "2026-07-24", "2026-07-22", "4d"
# The constellation, the date of the plan's elements, and its file then and in the truth.
CASES = [
    ("IRIDIUM", "2026-07-04", "iridium-next.tle", "iridium-next.tle"),
    ("IRIDIUM", "2026-04-27", "iridium-next.tle", "iridium-next.tle"),
    ("ORBCOMM", "2026-07-04", "orbcomm.tle", "orbcomm.tle"),
    ("ORBCOMM", "2026-04-27", "orbcomm.tle", "orbcomm.tle"),
    ("KINEIS", "2026-07-04", "kineis.tle", "kineis.tle"),
    ("KINEIS", "2026-04-27", "argos.tle", "kineis.tle"),
    ("SATELIOT", "2026-07-04", "sateliot.tle", "sateliot.tle"),
    ("ASTROCAST", "2026-07-04", "astrocast.tle", "astrocast.tle"),
]
SITES = [(latitude, longitude) for latitude in (-35, 10, 45) for longitude in (-120, -30, 7, 140)]
GUARDS = ("0s", "10s")


def plans(name: str, elements: Path, guard: str = "0s") -> list[Policy]:
    values = {
        "clock.start": START,
        "clock.horizon": HORIZON,
        "channel.walker": None,
        "channel.elements": str(elements),
        "channel.select": f"{name}*",
        "channel.guard": guard,
        "energy.refill": "steady",
    }
    valley = qaoi.load(examples.path_of("iridium-valley"), values)
    return [
        qaoi.solve(valley.with_values({"channel.latitude": north, "channel.longitude": east}))
        for north, east in SITES
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.absolute()
    logging.getLogger("qaoi").setLevel(logging.ERROR)  # These elements are old on purpose.
    print("Rise in the age at query over a fresh plan's: mean (worst) of the sites")
    print(f"{'':10}{'days old':>9}{'fresh, min':>12}", *(f"{'guard ' + g:>16}" for g in GUARDS))
    for name, downloaded, old_file, true_file in CASES:
        fresh = plans(name, folder / TRUTH / true_file)
        best = [qaoi.evaluate(plan).qaoi for plan in fresh]
        cells = []
        for guard in GUARDS:
            stale = plans(name, folder / downloaded / old_file, guard)
            rises = [
                qaoi.evaluate(replace(plan, model=truth.model)).qaoi / least - 1
                for plan, truth, least in zip(stale, fresh, best, strict=True)
            ]
            cells.append(f"{f'{mean(rises):.1%} ({max(rises):.0%})':>16}")
        age_days = (date.fromisoformat(TRUTH) - date.fromisoformat(downloaded)).days
        print(f"{name:10}{age_days:9}{mean(best):12.1f}", *cells, flush=True)


if __name__ == "__main__":
    main()
