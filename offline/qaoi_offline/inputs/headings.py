"""One grammar for the headings of every table: a name, and words that qualify its values.

    Longitude (°W)    loss_pct    AOS Europe/Oslo    localStartTime    Altitude in feet

Whatever stands in brackets is a qualifier. Outside them a word is one only if it is known as a
unit, a hemisphere, a zone or a filler, since "Start azimuth" is another column than "Start".
Whoever reads the column must account for every qualifier; see measures.py and times.py.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC

from qaoi_offline.base.units import DEGREES, METRES, SECONDS, SHARES
from qaoi_offline.inputs.zones import NAMED_ZONE, ZONE_WORDS, zone_in

SIDES = {"n": "N", "s": "S", "e": "E", "w": "W"} | {
    side + ending: side[0].upper()
    for side in ("north", "south", "east", "west")
    for ending in ("", "ward", "wards", "ern")
}
SIGNS = {"+": 1, "positive": 1, "pos": 1, "plus": 1, "-": -1, "negative": -1, "neg": -1}
SEXAGESIMAL = frozenset({"dms", "dm", "ddm", "dmm", "nmea", "ddmm", "dddmm", "ddmmss", "dddmmss"})
UNIT_WORDS = frozenset({*DEGREES, *METRES, *SECONDS, *SHARES})
_LEADING = frozenset(
    re.split(" ", "window contact pass access site station scheduled planned predicted decimal dec")
)
# These change nothing of how a value is read.
_FILLERS = _LEADING | frozenset(
    re.split(
        " ",
        "time times date datetime timestamp at in of as is are the and or if any for value angle "
        "iso iso8601 8601 rfc3339 unix posix epoch gregorian format 24h excel serial "
        "signed wgs wgs84 84 epsg 4326 etrs89 nad83 gda94 gda2020 geodetic "
        "asl amsl msl above mean sea level ellipsoid ellipsoidal hae "
        "optional required approx approximate estimated expected nominal inclusive exclusive "
        "aos los start end 1",
    )
)
_BEFORE_A_NAME = _LEADING | ZONE_WORDS | SIDES.keys() | {"%", "pct", "percent", "°"}
_AFTER_A_NAME = (
    (_FILLERS - {"aos", "los", "start", "end", "pass", "1", "mean", "angle"})
    | (_BEFORE_A_NAME - _LEADING)
    | UNIT_WORDS
    | SEXAGESIMAL
    | SIGNS.keys()
)
_BRACKETS = re.compile(r"\((.*?)(?:\)(?![^(]*\))|$)|\[([^\[\]]*)\]?|\{([^{}]*)\}")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_WORD = re.compile(r"[^\W_]+|[%‰°+]")
_RANGE = re.compile(r"[-±]?\d+°? ?(?:-|to|\.\.+|…) ?\+?(?:1|90|180|360)\b|± ?\d+")
_RESPELT = (
    (re.compile("[º˚]"), "°"),
    (re.compile(r"(?i)\ba\.(?:m\.)?s\.l\b\.?"), "asl"),
    (re.compile(r"(?i)\bper cent\b|\b0 ?(?:-|to|\.\.+) ?100\b"), "%"),
    (re.compile(r"(?i)\bper mille\b"), "‰"),
    (re.compile(r"(?<=[+-])ve\b"), ""),
)
# Beside "Latitude" or "Max elevation", a column with one of these gives a part or a detail of it.
_DETAILS = SEXAGESIMAL | {"min", "mins", "minutes", "sec", "secs", "seconds", "time", "date"}
_IN_DEGREES = {"decimal", "dec", *(word for word, size in DEGREES.items() if size == 1)}
_MOST_CHARACTERS, _MOST_WORDS = 200, 10


@dataclass(frozen=True)
class Heading:
    title: str
    """As the file has it."""
    name: str
    """The caller's name for it, or else its own words in lower case, joined by underscores."""
    qualifiers: str = ""
    is_known: bool = False

    @property
    def rank(self) -> tuple[int, bool, bool, int]:
        """Of several columns with one name, that of least rank is read."""
        claim, said = zone_in(self.qualifiers), words(self.qualifiers)
        if claim is None or SIDES.keys() & said:
            doubt = 2
        else:
            doubt = 3 if claim.zone is None else int(claim.zone != UTC)
        is_detail = bool(_DETAILS & set(said)) or said in (["n", "s"], ["e", "w"])
        # Some lists give a coordinate twice, and the plain heading is over packed digits.
        is_in_degrees = self.name in ("latitude", "longitude") and _IN_DEGREES & set(said)
        return doubt, is_detail, not is_in_degrees, 0 if doubt < 2 else len(said)


class Vocabulary:
    """The names that a caller knows, and other spellings of them."""

    def __init__(self, names: Iterable[str], aliases: Mapping[str, str]) -> None:
        spellings = {name: name for name in (*names, *aliases.values())} | dict(aliases)
        self._names = {"".join(words(spelling)): name for spelling, name in spellings.items()}

    def heading(self, title: str) -> Heading:
        text = _respelt(title[:_MOST_CHARACTERS])
        aside = ["".join(groups) for groups in _BRACKETS.findall(text)]
        bare = _BRACKETS.sub(" ", text)
        aside += NAMED_ZONE.findall(bare)
        said = words(split_humps(NAMED_ZONE.sub(" ", bare)))
        for length in range(len(said) if len(said) <= _MOST_WORDS else 0, 0, -1):
            for first in range(len(said) - length + 1):
                before, after = said[:first], said[first + length :]
                name = self._names.get("".join(said[first : first + length]))
                if name and set(before) <= _BEFORE_A_NAME and set(after) <= _AFTER_A_NAME:
                    outside = " ".join(before + after)
                    return Heading(title, name, ", ".join(filter(None, [outside, *aside])), True)
        own_name = "_".join(re.findall(r"[^\s_#%-]+", bare.lower()))
        return Heading(title, own_name, ", ".join(aside + ["%"] * ("%" in bare)))


def split_humps(text: str) -> str:
    """From "startTime" to "start Time"."""
    return _HUMP.sub(" ", text)


def words(text: str) -> list[str]:
    return _WORD.findall(_respelt(text).lower())


def plain_words(text: str) -> str:
    """From "groundStation_ID" to "ground station id"."""
    return " ".join(words(split_humps(text[:_MOST_CHARACTERS])))


def telling_words(qualifiers: str) -> list[str]:
    """Those that may change how a value is read."""
    return [word for word in words(_RANGE.sub(" ", _respelt(qualifiers))) if word not in _FILLERS]


def is_only_qualifiers(cell: str) -> bool:
    """As in a row of units under the headings."""
    if re.fullmatch(r"\(\D*\)|\[\D*\]|[YyMmDdHhSsTZ :./-]{6,}", cell):
        return True
    said = words(NAMED_ZONE.sub(" ", cell[:_MOST_CHARACTERS]))
    return set(said) <= _AFTER_A_NAME and not any(map(str.isdigit, said))


def _respelt(text: str) -> str:
    for pattern, spelling in _RESPELT:
        text = pattern.sub(spelling, text)
    return text
