"""Latitudes and longitudes in a table, in their usual spellings and on the right side.

The hemisphere is looked for in the cell, in a column of its own, in the heading and in the titles.
"""

import functools
import re
from dataclasses import dataclass

from qaoi_offline.base.units import DEGREES, SECONDS, parse_number
from qaoi_offline.inputs.csv_table import Row, TableSection
from qaoi_offline.inputs.headings import (
    SEXAGESIMAL,
    SIDES,
    SIGNS,
    split_humps,
    telling_words,
    words,
)
from qaoi_offline.inputs.measures import Quantity, stated_unit, unit_column


@dataclass(frozen=True, eq=False)
class _Axis:
    sides: tuple[str, str]
    """The positive one first."""
    names: tuple[str, ...]
    degree_digits: int


_AXES = {
    "latitude": _Axis(("N", "S"), ("lat", "latitude"), 2),
    "longitude": _Axis(("E", "W"), ("lon", "long", "lng", "longitude"), 3),
}
_ANGLE = Quantity("latitude|longitude|coordinate|position", DEGREES, "deg or rad")

_SIDE = "|".join(sorted(SIDES, key=len, reverse=True))
_FIGURE = r"\d++(?:[.,]\d++)?"
_MINUTE_MARK = "['\u2018\u2019\u2032\u00b4`]"
_SECOND_MARK = f'["\u201c\u201d\u2033]|{_MINUTE_MARK}{{2}}'
_JOINT = r"[:_-](?= *[\dnsew])"
_ANGLE_TEXT = re.compile(
    rf"(?P<before>{_SIDE})?\.? *(?P<sign>[-+]?) *(?P<degrees>{_FIGURE}|[.,]\d++)"
    rf"(?:(?: *(?:[°º˚*o]|{_JOINT}|d(?:eg(?:rees?)?)?\.?) *| +)"
    rf"(?:(?P<minutes>{_FIGURE})(?:(?: *(?:{_MINUTE_MARK}|{_JOINT}|(?P<m>m(?:in(?:utes?)?)?)) *| +)"
    rf"(?:(?P<seconds>{_FIGURE}) *(?:{_SECOND_MARK}|sec(?:onds?)?|(?(m)(?P<s>s)))?"
    rf")?)?)?)?[ ,]*(?P<after>{_SIDE})?\.?",
    re.IGNORECASE | re.ASCII,
)
_SIGN = r"\+|(?<![a-z°])-|-(?![a-z])|\b(?:positive|negative|pos|neg|plus)\b"
_BETWEEN = r"(?:[ =:]|\b(?:is|are|for|to|the|values?|longitudes?|latitudes?)\b)*"
_SIGNED_SIDE = re.compile(
    rf"({_SIGN}){_BETWEEN}\b({_SIDE})\b|\b({_SIDE})\b(?:{_BETWEEN}({_SIGN}))?"
)
_VERBS = "(?: are| is| in| all| measured| counted| given|:)"
_SIDE_IN_PROSE = re.compile(
    rf"(?:°|\bdeg(?:rees)? ?|\b(?:longitudes?|latitudes?){_VERBS}* \(?)(?:{_SIDE})\b"
    r"|\b(?:north|south|east|west)(?:ern)? (?:longitude|latitude|hemisphere)"
)
_OF_HEMISPHERES = {"hemisphere", "hemi", "hem", "dir", "direction", "ref", "cardinal", "ns", "ew"}
_OF_A_VIEW = re.compile("aspect|facing|orient|expos|wind|slope|bank|region|area|zone")
_PATTERN = re.compile(r"(?i)\bd{1,3}[ °:]*mm?(?:\.m+|[ ':]*ss?(?:\.s+)?)?\b|\bd+\.d+\b")
_PART_WORDS = {word for word, size in SECONDS.items() if size in (1, 60)} - {"s"}


def read_coordinate(row: Row, column: str) -> float:
    """The "latitude" in degrees north, or the "longitude" in degrees east."""
    axis, text, heading = _AXES[column], row.cells.get(column, ""), row.section.columns[column]
    said, layout = _PATTERN.sub(" ", heading.qualifiers), _layout(heading.qualifiers)
    known = {*SIDES, *SIGNS, *SEXAGESIMAL, "gps"} | (_PART_WORDS if layout else set())
    rest = " ".join(word for word in telling_words(said) if word not in known)
    size = stated_unit(row, column, _ANGLE, rest) or 1
    own_side = _side_in_own_column(row, column)
    try:
        degrees, is_negative, side = _parse(text, axis, layout, bool(own_side))
        if {side, own_side} - {"", *axis.sides}:
            raise ValueError("that hemisphere is of the other axis; are the two swapped?")
    except ValueError as error:
        mend = str(error) or "write degrees, as in -41.3, 41.3{0} or 41°18'{0}".format(
            axis.sides[1]
        )
        raise row.error(column, f"{text[:60]!r} is not a {column}; {mend}") from None
    degrees = degrees * size + _parts_in_own_columns(row, column, degrees)
    if side and own_side and side != own_side:
        raise row.error(column, f"{text!r} is in another hemisphere than {own_side}; correct one")
    if not (side := side or own_side):
        side = _stated_side(row, column, said)
        if side != axis.sides[1]:
            return -degrees if is_negative else degrees
    if is_negative:
        raise row.error(
            column,
            f"{text!r} has a minus and is also marked {side}, so it can be read two ways; "
            f"remove the minus, and write {' or '.join(axis.sides)} after the figure",
        )
    if side == axis.sides[0]:
        return degrees
    return 360 - degrees if side == "W" and 180 < degrees <= 360 else -degrees


def helper_columns(section: TableSection, column: str) -> list[str]:
    """Those that `read_coordinate` reads beside the column itself."""
    keys = [_side_column(section, column), unit_column(section, column, _ANGLE)]
    return [*filter(None, keys), *_part_columns(section, column)]


def _layout(qualifiers: str) -> str:
    """ "mm" or "ss" where digits run together and end so, "dms" for any parts, or nothing."""
    said = words(qualifiers)
    if {"ddmmss", "dddmmss"} & set(said):
        return "ss"
    if {"ddmm", "dddmm", "nmea"} & set(said):
        return "mm"
    has_parts = {"min", "mins", "minutes"} & set(said) and DEGREES.keys() & set(said)
    has_pattern = any("m" in each.lower() for each in _PATTERN.findall(qualifiers))
    return "dms" if SEXAGESIMAL & set(said) or has_parts or has_pattern else ""


def _parse(text: str, axis: _Axis, layout: str, has_side: bool) -> tuple[float, bool, str]:
    """The size, whether it has a minus, and the hemisphere. A ValueError may hold the mend."""
    text = re.sub(r"^(\d+)\.(\d\d)\.(\d\d)", r"\1 \2 \3", " ".join(text[:100].split()))
    if "W" in axis.sides and re.search(r"^O ?\d|[\d\W]O\.?$|\Wo\.?$", text):
        raise ValueError("O is east in German, but west in French and Spanish; write E or W")
    if not (parts := _ANGLE_TEXT.fullmatch(text)):
        try:
            number = parse_number(text)
        except ValueError:
            raise ValueError from None
        return abs(number), number < 0, ""
    if parts["before"] and parts["after"]:
        raise ValueError
    side = SIDES.get((parts["before"] or parts["after"] or "").lower(), "")
    if parts["s"] == "S" and not side:
        raise ValueError("its S may be seconds or south; write N or S after the seconds' mark")
    figures = [parts[name] for name in ("degrees", "minutes", "seconds") if parts[name]]
    if len(figures) == 1:
        figures = _unpacked(figures[0], axis, layout, has_side or bool(side))
    *whole, _ = values = [parse_number(each) for each in figures]
    if any(each % 1 for each in whole) or any(each >= 60 for each in values[1:]):
        raise ValueError
    return sum(each / 60**place for place, each in enumerate(values)), parts["sign"] == "-", side


def _unpacked(figure: str, axis: _Axis, layout: str, has_side: bool) -> list[str]:
    """Parts that run together, as in 5730.5N from a GPS receiver, or 0101500E."""
    whole, point, decimals = figure.replace(",", ".").partition(".")
    pairs = {"mm": 1, "ss": 2}.get(layout, 0)
    if not pairs and (has_side or layout):
        pairs = {2: 1, 4: 2}.get(len(whole) - axis.degree_digits, 0)
    if not pairs and layout and decimals.strip("0"):
        raise ValueError("its heading says that it has minutes; write it as 41°18', or drop that")
    whole = whole.zfill(2 * pairs + 1)
    first = len(whole) - 2 * pairs
    figures = [whole[:first], *re.findall("..", whole[first:])]
    return [*figures[:-1], figures[-1] + point + decimals]


@functools.lru_cache(maxsize=64)
def _part_columns(section: TableSection, column: str) -> dict[str, float]:
    """As in lat_deg, lat_min, lat_sec: the key of each part after the first, and its size."""
    if any(re.search(r"(?:lat|lon).*max", each.name) for each in section.columns.values()):
        return {}
    return {
        key: SECONDS[said[0]] / 3600
        for key, heading in section.others().items()
        if heading.name == column
        and len(said := telling_words(heading.qualifiers)) == 1
        and said[0] in _PART_WORDS
    }


def _parts_in_own_columns(row: Row, column: str, degrees: float) -> float:
    total = 0.0
    for key, size in _part_columns(row.section, column).items():
        try:
            part = parse_number(row.text(key) or "0")
        except ValueError:
            part = -1
        if not 0 <= part < 60 or (part and degrees % 1):
            title = row.section.columns[key].title
            raise row.error(column, f"{title!r} must be from 0 to 60, after whole degrees")
        total += part * size
    return total


@functools.lru_cache(maxsize=64)
def _side_column(section: TableSection, column: str) -> str | None:
    axis, keys = _AXES[column], list(section.columns)
    letters = [side.lower() for side in axis.sides]
    neighbour = max(keys.index(key) for key in (column, *_part_columns(section, column))) + 1
    found, shared = None, []
    after = [max(map(keys.index, _AXES)) + step for step in (1, 2)]
    # After both coordinates, the next column may be the other one's.
    is_between = abs(keys.index("latitude") - keys.index("longitude")) > 1
    for key, heading in section.others().items():
        said = [word.rstrip("12") for word in words(split_humps(heading.title))]
        sides = sorted(SIDES[word].lower() for word in said if word in SIDES)
        is_of_sides = bool(_OF_HEMISPHERES & set(said))
        if (sides == letters and len(said) <= 4 and "°" not in said) or "".join(letters) in said:
            return key
        if is_of_sides and set(axis.names) & set(said):
            return key
        if keys.index(key) == neighbour and is_between and set(said) <= _OF_HEMISPHERES:
            found = key
        elif said in (["hemisphere"], ["hem"], ["quadrant"]) or (
            not said and keys.index(key) in after
        ):
            shared.append(key)
    # Of two such columns, the first is the latitude's.
    return found or (shared[0 if column == "latitude" else -1] if shared else None)


def _side_in_own_column(row: Row, column: str) -> str:
    axis, section = _AXES[column], row.section
    if (key := _side_column(section, column)) is None:
        # A letter that follows the figure, under a heading that says nothing of it, is a doubt.
        keys = list(section.columns)
        is_bare = not re.search("[-+NSEWnsew]", row.text(column))
        following = keys[keys.index(column) + 1 :][:is_bare]
        for key in set(following) & section.others().keys():
            if SIDES.get(row.text(key).lower()) == axis.sides[1] and not _OF_A_VIEW.search(key):
                title, sides = section.columns[key].title, "/".join(axis.sides)
                raise row.error(
                    column, f"{title!r} may give its hemisphere; head it {sides}, or move it"
                )
        return ""
    cell, title = row.text(key).lower(), section.columns[key].title
    letters = [SIDES[word] for word in words(cell) if word in SIDES]
    letters = letters or (list(cell.upper()) if re.fullmatch("[ns][ew]", cell) else [])
    ours = [each for each in letters if each in axis.sides]
    is_shared = words(title) in ([], ["hemisphere"], ["quadrant"], ["dir"], ["direction"], ["ref"])
    if len(ours) == 1 or not cell or (is_shared and (letters or "hem" not in title.lower())):
        return ours[0] if len(ours) == 1 else ""
    raise row.error(
        column, f"{title}: {cell[:60]!r} is no hemisphere; write {' or '.join(axis.sides)}"
    )


def _stated_side(row: Row, column: str, qualifiers: str) -> str:
    """The side on which the heading or a title says that figures are positive."""
    axis, title = _AXES[column], row.section.columns[column].title
    if {SIDES[word] for word in words(qualifiers) if word in SIDES} - set(axis.sides):
        raise row.error(column, f"the heading {title!r} has a hemisphere of the other axis")
    sides = _positive_sides(qualifiers, axis) or _sides_in_notes(
        row.section, axis, "-" in row.text(column)
    )
    if len(sides) > 1:
        raise row.error(
            column,
            "its heading or the titles speak of both hemispheres; "
            f"write {' or '.join(axis.sides)} after each figure",
        )
    return next(iter(sides), "")


@functools.lru_cache(maxsize=64)
def _sides_in_notes(section: TableSection, axis: _Axis, is_negative: bool) -> frozenset[str]:
    """A minus under "Southern hemisphere" says the same as the title, and no more."""
    notes = (note[:500].lower() for note in (*section.notes, *section.file_notes))
    # A figure with its hemisphere, as in "near 110°W", is one place and no rule.
    rules = (re.sub(rf"\d *°? *(?:{_SIDE})\b|'s\b", " ", note) for note in notes)
    sides: set[str] = set()
    for clause in (clause for rule in rules for clause in re.split(r"; | - |\. ", rule)):
        said = (each[0] for each in _SIGNED_SIDE.finditer(clause))
        phrases = [each for each in said if re.search("pos|neg|[+]", each)]
        if not re.search("negative|minus", clause) and not (is_negative and "hemisphere" in clause):
            phrases += _SIDE_IN_PROSE.findall(clause)
        sides |= _positive_sides(", ".join(phrases), axis)
    return frozenset(sides)


@functools.lru_cache(maxsize=64)
def _positive_sides(text: str, axis: _Axis) -> frozenset[str]:
    """From "°W", "east positive" or "+N, -S". A bare "N/S" names neither."""
    plain = re.sub(r"\b(?:n-s|e-w)\b|(?<=[+-])ve\b|_", " ", text.lower())
    signed, bare = set(), set()
    for sign, after_sign, before_sign, later_sign in _SIGNED_SIDE.findall(plain):
        if (side := SIDES[after_sign or before_sign]) not in axis.sides:
            continue
        if not (sign := sign or later_sign):
            bare.add(side)
        else:
            signed.add(side if SIGNS[sign] > 0 else axis.sides[side == axis.sides[0]])
    return frozenset(signed or (bare if len(bare) == 1 else ()))
