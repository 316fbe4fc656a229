"""A fleet build against as many single builds, as whole commands, with the bundles compared.

    python benchmarks/fleet.py [--sites 100] [--singles 20] [--elements FILE --start DATE]

Single builds cost about the same each, so by default 20 are run and their time is scaled up;
`--singles 100` runs them all. Times are by the wall clock.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from qaoi.explore.local import usable_cores


def qaoi_seconds(folder: Path, *arguments: str) -> float:
    began_s = time.perf_counter()
    command = [sys.executable, "-m", "qaoi", *arguments]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began_s


def compare(folder: Path, sites: int, singles: int, options: list[str]) -> None:
    places = np.random.default_rng(0).uniform((-70, -180), (70, 180), (sites, 2)).round(3)
    rows = [f"site{number},{lat},{lon}" for number, (lat, lon) in enumerate(places)]
    (folder / "sites.csv").write_text("\n".join(["name,latitude,longitude", *rows]))
    qaoi_seconds(folder, "init", "iridium-valley")
    build = "build", "iridium-valley.toml", *options
    qaoi_seconds(folder, *build, "-o", "warm")

    singles_s = 0.0
    for number, (latitude, longitude) in enumerate(places[:singles]):
        place = f"--set=channel.latitude={latitude}", f"--set=channel.longitude={longitude}"
        singles_s += qaoi_seconds(folder, *build, *place, "-o", f"single/site{number}")
    singles_s *= sites / singles
    print(f"{sites} single builds, one after another: {singles_s:.0f} s ({singles} were run)")

    for jobs in sorted({1, usable_cores()}):
        output = f"fleet{jobs}"
        fleet_s = qaoi_seconds(folder, *build, "--sites=sites.csv", f"--jobs={jobs}", "-o", output)
        # A manifest holds the hash of every other file.
        same = sum(
            path.read_bytes() == (folder / output / path.parent.name / path.name).read_bytes()
            for path in folder.glob("single/*/manifest.json")
        )
        print(
            f"fleet with --jobs {jobs}: {fleet_s:.1f} s, {singles_s / fleet_s:.1f}× faster; "
            f"{same} of {singles} bundles are identical"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--singles", type=int, default=20)
    parser.add_argument("--elements", type=Path, help="instead of the example's Walker orbits")
    parser.add_argument("--start", default="2026-07-24")
    given = parser.parse_args()
    options = [f"--start={given.start}"]
    if given.elements:
        options.append(f"--elements={given.elements.absolute()}")
    with tempfile.TemporaryDirectory() as folder:
        compare(Path(folder), given.sites, min(given.singles, given.sites), options)


if __name__ == "__main__":
    main()
