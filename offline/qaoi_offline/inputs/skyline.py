"""A site's skyline from a file: azimuth and elevation pairs, or a horizon export of PVGIS."""

import json
import math
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.files import InputFile
from qaoi_offline.base.units import DEGREES, parse_number
from qaoi_offline.inputs.csv_table import line_list
from qaoi_offline.inputs.headings import Heading, Vocabulary, telling_words

MAX_POINTS = 10_000
LOWEST_ELEVATION = -10

_COLUMNS = ("azimuth", "elevation")
_VOCABULARY = Vocabulary(
    _COLUMNS,
    dict.fromkeys(("a", "az", "azi", "azim", "bearing", "horizon_azimuth"), "azimuth")
    | dict.fromkeys(("el", "elev", "alt", "altitude", "height", "mask", "horizon"), "elevation")
    | dict.fromkeys(("h_hor", "horizon_elevation", "horizon_height", "horizon_angle"), "elevation")
    | dict.fromkeys(("elevation_angle", "min_elevation", "elevation_mask"), "elevation"),
)
_FIGURES = re.compile(r"[\s\"\[(|]*[+-]?[.,]?\d[\d\s.,;|eE°º\"\[\]()+-]*+(?:#.*)?")
_FIGURE_FIRST = re.compile(r"[\s\"]*[+-]?[\d.]++[°\"]* *(?:[,;\t]| [+-]?[\d.]+\s)")
_DAMAGED_POINT = re.compile(r"(?!# )[^,;\t:=]{1,12}[,;\t]\s*+[+-]?[\d.,]++")
_SIDE = r"(?:the |due |true )?([nsew])(?:orth|outh|ast|est)?\b"
_ORIGIN = re.compile(
    rf"(?<![\d.-])0\s?(?:°|deg(?:rees)?)? ?(?:=|is|at|:) ?{_SIDE}"
    rf"|\b(?:from|of) {_SIDE}(?! of)"
    rf"|\b{_SIDE} ?(?:=|is) ?0(?![\d.])"
)
_ANTICLOCKWISE = re.compile(r"(?:counter|anti)[- ]?clockwise|\bccw\b")
_OTHERWISE = re.compile(r"magnetic|(?<![\d-])90 ?°? ?= ?([ew])")
_OF_ORIGIN = {
    *("0", "90", "180", "270", "from", "at", "true", "due", "+"),
    *("clockwise", "cw", "anticlockwise", "counterclockwise", "anti", "counter", "ccw"),
    *(word for side in ("north", "south", "east", "west") for word in (side, side[0])),
}
_Point = tuple[str, float, float]


def read_skyline(file: InputFile) -> list[tuple[float, float]]:
    """[azimuth, elevation] pairs in degrees, clockwise from north."""
    path, text = file.path, file.data_text()
    if text.lstrip().startswith("{"):
        points, origin = _pvgis_json(path, text), "s"
    else:
        points, origin = _listed(path, text)
    if not 1 <= len(points) <= MAX_POINTS:
        raise InputError(
            f"{path}: {len(points):,} points; list from 1 to {MAX_POINTS:,}, "
            "an azimuth and an elevation on each line"
        )
    pairs = []
    for place, azimuth, elevation in points:
        if azimuth < 0 and not origin:
            raise InputError(
                f"{path}: {place}: the azimuth {azimuth:g} is negative, and the file does not say "
                'where azimuths start; add a first line "# 0 = south" if it is from PVGIS or '
                'another solar tool, or else "# 0 = north"'
            )
        if not (abs(azimuth) <= 360 and LOWEST_ELEVATION <= elevation <= 90):
            raise InputError(
                f"{path}: {place}: {azimuth:g}, {elevation:g} is not an azimuth up to 360° and "
                f"an elevation from {LOWEST_ELEVATION}° to 90°; are the two swapped?"
            )
        turned = _bearing(azimuth, origin)
        pairs.append((turned if 0 <= turned <= 360 else turned % 360, elevation))
    if len(pairs) > 2 and points[0][1:] == points[-1][1:]:
        pairs.pop()
    # The two points of a cliff share an azimuth, and only their order tells its sides.
    bearings = [_bearing(azimuth, origin) for _, azimuth, _ in points]
    if sum((b > a) - (b < a) for a, b in pairwise(bearings)) < 0:
        pairs.reverse()
    return sorted(pairs, key=lambda pair: pair[0])


def _bearing(azimuth: float, origin: str) -> float:
    """Azimuths from east run anticlockwise, as in mathematics; the others run clockwise."""
    return 90 - azimuth if origin == "e" else azimuth + 180 * (origin == "s")


def _pvgis_json(path: Path, text: str) -> list[_Point]:
    try:
        return [
            (f"point {number}", float(point["A"]), float(point["H_hor"]))
            for number, point in enumerate(json.loads(text)["outputs"]["horizon_profile"], 1)
        ]
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise InputError(
            f"{path}: this is not PVGIS's JSON, with A and H_hor under outputs.horizon_profile; "
            "give that, or an azimuth and an elevation on each line"
        ) from None


def _listed(path: Path, text: str) -> tuple[list[_Point], str]:
    """The points, and the initial of the direction that the file says azimuths start from."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    data = [index for index, (_, line) in enumerate(lines) if _is_data(line)]
    if not data:
        return [], ""
    # A first or last point with a damaged azimuth is no title.
    if data[0] and _DAMAGED_POINT.fullmatch(lines[data[0] - 1][1]):
        data.insert(0, data[0] - 1)
    if data[-1] + 1 < len(lines) and _DAMAGED_POINT.fullmatch(lines[data[-1] + 1][1]):
        data.append(data[-1] + 1)
    notes = [line[:500] for _, line in lines[: data[0]] + lines[data[-1] + 1 :]]
    headings = _headings(path, lines[: data[0]])
    names = [heading.name for heading in headings]
    indices = [names.index(name) for name in _COLUMNS]
    sizes = [_unit(path, headings[index], notes) for index in indices]
    points, commented = [], []
    for index, (number, line) in enumerate(lines):
        if line.startswith("#") and not re.match(r"#[A-Z/0]+[!?,;\t]", line):
            commented += [number] * bool(_FIGURES.fullmatch(line[1:]))
        elif data[0] <= index <= data[-1]:
            figures = _figures(line)
            if not max(indices) < len(figures) <= len(names):
                raise InputError(
                    f"{path}: line {number}: {line[:60]!r} is not {len(names)} numbers; write an "
                    "azimuth and an elevation, head any other columns, and begin a title with #"
                )
            azimuth, elevation = (
                figures[i] * (size or 1) for i, size in zip(indices, sizes, strict=True)
            )
            points.append((f"line {number}", azimuth, elevation))
    if commented:
        log.warning(f"{path}: left out {line_list(commented)} as commented out with #")
    is_pvgis = any(heading.title.lower() == "h_hor" for heading in headings)
    origin = _origin(path, notes, is_pvgis and headings[indices[0]].title.lower() == "a")
    _refuse_radians(path, points, sizes)
    azimuth_title, elevation_title = (headings[index].title for index in indices)
    if not origin and azimuth_title == "azimuth" and elevation_title.startswith("horizon_height"):
        raise InputError(
            f"{path}: these are the headings of GRASS's r.horizon, whose azimuths start from east "
            'unless it is run with -c; add a first line "# azimuths anticlockwise from east", or '
            'else "# 0 = north"'
        )
    return points, origin


def _refuse_radians(path: Path, points: list[_Point], sizes: list[float | None]) -> None:
    """A column without a unit is in degrees, unless all its values would fit radians too."""
    azimuths, elevations = [each[1] for each in points], [each[2] for each in points]
    columns = zip(_COLUMNS, (azimuths, elevations), sizes, (2 * math.pi, math.pi / 2), strict=True)
    for name, values, size, most in columns:
        if not size and max(map(abs, values)) < most + 0.01 and any(each % 1 for each in values):
            raise InputError(
                f"{path}: its {name}s are all under {most + 0.01:.1f}, so they may be in radians; "
                f'head that column "{name} (rad)" or "{name} (deg)". If it is from GRASS\'s '
                'r.horizon without -c, also add a first line "# azimuths anticlockwise from east"'
            )


def _is_data(line: str) -> bool:
    return bool(_FIGURES.fullmatch(line) or _FIGURE_FIRST.match(line))


def _figures(line: str) -> list[float]:
    """Those that it begins with."""
    plain = re.sub('[°º"]', "", line.partition("#")[0]).strip(" \t,;|")
    plain = re.sub(r"^[\[(]+(.*?)[\])]+$", r"\1", plain[:500])
    # A comma is a decimal one only where something else parts the figures.
    is_decimal = re.search(r"[;|\t]|\d +[+-]?\d", plain) and not re.search(r",\s", plain)
    figures = []
    with suppress(ValueError):
        for cell in re.split(r"[\s;|]+" if is_decimal else r"[\s,]+", plain):
            figures.append(parse_number(cell))
    return figures


def _headings(path: Path, above: list[tuple[int, str]]) -> list[Heading]:
    """Those of the nearest line that has both. Without any, the azimuth comes first."""
    for number, line in reversed(above[-5:]):
        for separator in (r"[,;|\t]+(?![^(\[]*[)\]])", r"\s{2,}", r"\s+(?![(\[])(?![^(\[]*[)\]])"):
            cells = [cell.strip(' "#') for cell in re.split(separator, line[:500].strip("#,;| \t"))]
            headings = [_VOCABULARY.heading(cell) for cell in cells if cell]
            known = [heading.name for heading in headings if heading.is_known]
            if sorted(known) == list(_COLUMNS):
                return headings
            if known and len(cells) > 1 and number == above[-1][0] and "," in separator:
                raise InputError(
                    f"{path}: line {number}: the headings {line[:60]!r} are not known; "
                    "head one column azimuth and one elevation"
                )
    return [Heading(name, name) for name in _COLUMNS]


def _unit(path: Path, heading: Heading, notes: list[str]) -> float | None:
    """Its size in degrees, if the heading or a title gives it."""
    said = [word for word in telling_words(heading.qualifiers) if word not in _OF_ORIGIN]
    sizes = {DEGREES.get(word, 0) for word in said}
    if 0 in sizes or len(sizes) > 1:
        raise InputError(
            f"{path}: the heading {heading.title!r} has {' '.join(said)!r}, which is not "
            "understood; give angles in degrees, with azimuths clockwise from true north"
        )
    if sizes:
        return sizes.pop()
    # A title that names the other column alone says nothing of this one.
    other = "az" if heading.name == "elevation" else "el|height"
    own = "az" if heading.name == "azimuth" else "el|height"
    clauses = (each for note in notes for each in re.split("[,;]", note.lower()))
    text = "\n".join(c for c in clauses if re.search(rf"\b(?:{own})|^(?!.*\b(?:{other}))", c))
    if re.search(r"(?m)(?:\bin |\bunits?:? |^\W*)rad(?:ians?)?\b", text):
        return DEGREES["rad"]
    return 1 if re.search(r"\bdegrees?\b", text) else None


def _origin(path: Path, notes: list[str], is_pvgis: bool) -> str:
    text = "\n".join(notes).lower()
    of_azimuths = (line for line in text.split("\n") if re.search(r"az|bearing|wise|\b0\b", line))
    origins = {"".join(groups) for line in of_azimuths for groups in _ORIGIN.findall(line)}
    origins = origins or ({"s"} if is_pvgis else set())
    at_90 = "w" if origins == {"s"} else "e"
    is_anticlockwise = bool(_ANTICLOCKWISE.search(text))
    is_odd = any(side != at_90 for side in _OTHERWISE.findall(text))
    if len(origins) > 1 or is_odd or "w" in origins or is_anticlockwise != (origins == {"e"}):
        raise InputError(
            f"{path}: its azimuths do not run clockwise from true north or from south, nor "
            "anticlockwise from east; "
            "convert them to degrees clockwise from true north, and say so in the heading"
        )
    return "".join(origins)
