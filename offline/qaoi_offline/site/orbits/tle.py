"""Two-line element sets.

Fields are found by their shape and not by their column, so lines whose spaces a web page has
merged read the same. Spaces add nothing to the checksum, which therefore still guards them.
"""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sgp4.alpha5 import from_alpha5
from sgp4.io import compute_checksum

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.site.orbits.elements import Elements, printable

# A line of prose may begin with such figures too, but it has a word.
DATA_LINE = re.compile(r"[12](?: +[A-Z]?\d(?!.*[a-z]{4})|$)")
WHOLE_LINE = re.compile(r"^[ \t]*+[12][ \t]++[A-Z]?\d.{10,40}\.\d{4}.{20}", re.MULTILINE)
_SIGN_OFF = re.compile(r"/EX|NNNN|END\b.*|EOF|73\b.*|\W+", re.IGNORECASE)
_NAME_LENGTH = 26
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


_Line = tuple[int, str]


def read_tle(path: Path, text: str) -> list[Elements]:
    """Every record, with or without a name line, and with any bulletin's text round them."""
    numbered = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in numbered if line and not line.startswith("#")]
    if commented := sum(bool(re.match(r"#+ *1 .{40}", line)) for _, line in numbered):
        log.warning(f"{path}: left out {commented} of its records as commented out with #")
    satellites: list[Elements] = []
    prose: list[_Line] = []
    passed_over: list[_Line] = []
    remaining, number = iter(_with_checksums(path, lines)), 0
    try:
        for number, line in remaining:
            if not DATA_LINE.match(line):
                prose.append((number, line))
                continue
            name = _name(prose.pop()[1]) if prose else ""
            passed_over += prose if satellites else []
            first = _fields("1", line, repr(name[:40]) if name else "a record")
            number, line = next(remaining, (number, ""))
            second = _fields("2", line, f"satellite {first['number']}")
            satellites.append(_elements(name, first, second))
            prose = []
    except ValueError as error:
        raise InputError(f"{path}: line {number}: {error}; download the file again") from None
    is_adjoining = satellites and len(prose) == 1 and number == lines[-2][0] + 1
    if is_adjoining and _is_a_name(prose[0][1], satellites):
        raise InputError(
            f"{path}: line {number}: truncated record: line 1 of {_name(prose[0][1])!r} is "
            "missing; download the file again, or remove that line if it names no satellite"
        )
    if unread := [each for each in passed_over + prose if not _SIGN_OFF.fullmatch(each[1])]:
        log.warning(
            f"{path}: left out {len(unread)} of its lines as text without elements, "
            f"from line {unread[0][0]}: {unread[0][1][:40]!r}"
        )
    return satellites


def read_record(name: str, first: str, second: str) -> Elements:
    """Raises ValueError."""
    fields = _fields("1", first, repr(name[:40]) if name else "a record")
    return _elements(_name(name), fields, _fields("2", second, f"satellite {fields['number']}"))


def epoch_of(year_in_century: int, day: float) -> datetime:
    year = year_in_century + (2000 if year_in_century < 57 else 1900)
    return datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=day - 1)


def _name(line: str) -> str:
    return printable(line.removeprefix("0 "))


def _is_a_name(line: str, satellites: list[Elements]) -> bool:
    """Whether a last line is like the names before it, so that its record was cut off."""
    before = satellites[-1].name
    is_alike = line.isupper() or line[:3] == before[:3] or not before.isupper()
    return bool(before and is_alike and len(line) <= _NAME_LENGTH and not _SIGN_OFF.fullmatch(line))


def _with_checksums(path: Path, lines: list[_Line]) -> list[_Line]:
    """Some generators write none. Where only some lines lack theirs, they were cut."""
    lengths = [len(line) for _, line in lines if DATA_LINE.match(line)]
    if len(lengths) < 2 or set(lengths) != {_LINE_LENGTH - 1}:
        return lines
    log.warning(f"{path}: its lines have no checksums, so a wrong digit would go unnoticed")
    return [
        (
            number,
            line + str(compute_checksum(line))
            if DATA_LINE.match(line) and line.isascii()
            else line,
        )
        for number, line in lines
    ]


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
    return Elements(
        number=number,
        name=name,
        epoch=epoch_of(year, day),
        revolutions_per_day=float(second["motion"]),
        eccentricity=int(second["eccentricity"]) / 1e7,
        inclination=float(second["inclination"]),
        raan=float(second["raan"]),
        argument_of_perigee=float(second["perigee"]),
        mean_anomaly=float(second["anomaly"]),
        bstar=float(f"{first['bstar']}e{int(first['exponent']) - 5}"),
    )
