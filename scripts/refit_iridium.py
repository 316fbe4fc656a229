"""Fit the built-in Iridium again: python scripts/refit_iridium.py FILE FILE...

Give element files that span several years, the newest of today. This adds
`qaoi_offline/site/orbits/iridium-DATE.toml`, which becomes the default. Keep the earlier fits,
since bundles name them. `benchmarks/station_keeping.py` shows how well such fits last.
"""

import argparse
from dataclasses import asdict
from pathlib import Path

import tomli_w

from qaoi_offline.base.files import InputFile, write_atomically
from qaoi_offline.site.orbits.built_in import EvenFleet
from qaoi_offline.site.orbits.fits import fit_path
from qaoi_offline.site.orbits.reading import read_elements

SATELLITES_PER_PLANE = 11
HEADER = """\
# Written by scripts/refit_iridium.py, which fitted it to public elements of the US Space Force.
# The keys are those of `EvenFleet` in built_in.py.
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("-o", "--output", type=Path)
    given = parser.parse_args()
    try:
        records = [each for name in given.files for each in read_elements(InputFile.read(name))]
        fleet = EvenFleet.fit("iridium", records, SATELLITES_PER_PLANE)
    except ValueError as error:
        parser.error(str(error))
    output = given.output or fit_path("iridium", fleet.epoch.date())
    if output.exists():
        parser.error(f"{output} exists, and bundles may rest on it; give newer files, or -o")
    write_atomically(output, HEADER + tomli_w.dumps(asdict(fleet)))
    print(
        f"{len(fleet.nodes)} planes of {fleet.per_plane}, fitted from {fleet.fitted_from:%Y-%m-%d} "
        f"to {fleet.epoch:%Y-%m-%d} with a residual of {fleet.residual_s} s: {output}"
    )


if __name__ == "__main__":
    main()
