"""Two-line element sets.

Fields are found by their shape and not by their column, so lines whose spaces a web page has
merged read the same. Spaces add nothing to the checksum, which therefore still guards them.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sgp4.alpha5 import from_alpha5
from sgp4.io import compute_checksum

from qaoi_offline.errors import InputError
from qaoi_offline.orbits.elements import Elements, printable

DATA_LINE = re.compile(r"[12](?: +[A-Z]?\d|$)")
_LINE_LENGTH = 69
CATALOGUE_NUMBER = r"(?P<number>[A-HJ-NP-Z]\d{4}|\d{1,9})"
_DECIMAL = r"\d{0,3}\.\d+"
_LAYOUTS = {
    "1": re.compile(
        rf"1 +{CATALOGUE_NUMBER}[A-Z]? .{{0,9}}?(?<= )"
        r"(?P<year>\d\d)(?P<day>[ \d]{1,3}\.\d{8}) +[+-]?0?\.\d+ +[+-]?\d{1,5}[ +-]\d\d?"
        r" +(?P<bstar>[+-]?\d{1,5})(?P<exponent>[ +-]\d\d?) +(?:(?P<theory>\d) +)?\d{1,5}",
        re.ASCII,
    ),
    "2": re.compile(
        rf"2 +{CATALOGUE_NUMBER} +(?P<inclination>{_DECIMAL}) +(?P<raan>{_DECIMAL})"
        rf" +(?P<eccentricity>\d{{1,7}}) +(?P<perigee>{_DECIMAL}) +(?P<anomaly>{_DECIMAL})"
        r" +(?P<motion>\d{0,2}\.\d{8})(?:\d{6}| +\d{1,5})",
        re.ASCII,
    ),
}
_SGP4_XP = "4"


def read_tle(path: Path, text: str) -> Iterator[Elements]:
    """Every record, with or without a name line. A line that belongs to none is an error."""
    numbered = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    lines = ((number, line) for number, line in numbered if line and not line.startswith("#"))
    for number, line in lines:
        try:
            name = ""
            if not DATA_LINE.match(line):
                name = printable(line.removeprefix("0 "))
                number, line = next(lines, (number, ""))
            first = _fields("1", line, repr(name[:40]) if name else "a record")
            number, line = next(lines, (number, ""))
            yield _elements(name, first, _fields("2", line, f"satellite {first['number']}"))
        except ValueError as error:
            raise InputError(f"{path}: line {number}: {error}; download the file again") from None


def _fields(which: str, line: str, owner: str) -> re.Match[str]:
    if not DATA_LINE.match(line) or line[0] != which:
        raise ValueError(f"truncated record: line {which} of {owner} is missing")
    fields = _LAYOUTS[which].fullmatch(line)
    checksum = compute_checksum(" ".join(line[:-1].split())) if fields else None
    is_sound = str(checksum) == line[-1]
    # Merged spaces shorten a line too, but they leave no double space behind.
    if len(line) < _LINE_LENGTH and (not fields or ("  " in line and not is_sound)):
        raise ValueError(
            f"truncated record: line {which} of {owner} has {len(line)} of its "
            f"{_LINE_LENGTH} characters"
        )
    if not fields:
        raise ValueError(f"line {which} of {owner} is damaged: its fields are not those of a TLE")
    if not is_sound:
        raise ValueError(
            f"bad checksum: line {which} of {owner} ends in {line[-1]} but sums to {checksum}"
        )
    return fields


def _elements(name: str, first: re.Match[str], second: re.Match[str]) -> Elements:
    number = from_alpha5(first["number"])
    if from_alpha5(second["number"]) != number:
        raise ValueError(f"line 1 is of satellite {first['number']}, line 2 of {second['number']}")
    if first["theory"] == _SGP4_XP:
        raise ValueError(f"satellite {number} has SGP4-XP elements, and only SGP4 is supported")
    year, day = int(first["year"]), float(first["day"].replace(" ", ""))
    if not 0 <= day < 367:
        raise ValueError(f"the epoch of satellite {number} is on day {day:.0f} of its year")
    new_year = datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=UTC)
    return Elements(
        number=number,
        name=name,
        epoch=new_year + timedelta(days=day - 1),
        revolutions_per_day=float(second["motion"]),
        eccentricity=int(second["eccentricity"]) / 1e7,
        inclination=float(second["inclination"]),
        raan=float(second["raan"]),
        argument_of_perigee=float(second["perigee"]),
        mean_anomaly=float(second["anomaly"]),
        bstar=float(f"{first['bstar']}e{int(first['exponent']) - 5}"),
    )
