"""The verbose form of AMSAT's bulletins, which has a line for each element."""

import re
from collections.abc import Iterator
from pathlib import Path

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.site.orbits.omm import Record
from qaoi_offline.site.orbits.tle import epoch_of

VERBOSE = re.compile(r"^[ \t]*RA of node:", re.MULTILINE | re.IGNORECASE)
_KEYWORDS = {
    "satellite": "OBJECT_NAME",
    "catalog number": "NORAD_CAT_ID",
    "epoch time": "EPOCH",
    "inclination": "INCLINATION",
    "ra of node": "RA_OF_ASC_NODE",
    "eccentricity": "ECCENTRICITY",
    "arg of perigee": "ARG_OF_PERICENTER",
    "mean anomaly": "MEAN_ANOMALY",
    "mean motion": "MEAN_MOTION",
}


def verbose_records(path: Path, text: str) -> Iterator[Record]:
    records: list[tuple[int, dict[str, str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        label, _, value = (part.strip() for part in line.partition(":"))
        if not (keyword := _KEYWORDS.get(" ".join(label.lower().split()))):
            continue
        if not records or keyword in records[-1][1]:
            records.append((number, {"BSTAR": "0"}))
        if keyword == "EPOCH":
            if not re.fullmatch(r"\d\d(?:[0-2]\d\d|3[0-6]\d)\.\d+", value, re.ASCII):
                raise InputError(f"{path}: line {number}: write the epoch as in 26205.50000000")
            value = epoch_of(int(value[:2]), float(value[2:])).isoformat()
        elif keyword == "MEAN_MOTION" and not value.lower().endswith("rev/day"):
            raise InputError(f"{path}: line {number}: the mean motion lacks its unit, rev/day")
        records[-1][1][keyword] = value.lower().removesuffix("rev/day").removesuffix("deg")
        if keyword in ("OBJECT_NAME", "EPOCH"):
            records[-1][1][keyword] = value
    log.warning(
        f"{path}: AMSAT's verbose form has no drag term, so passes drift sooner; "
        "prefer its two-line form"
    )
    return ((f"record at line {line}", fields) for line, fields in records)
