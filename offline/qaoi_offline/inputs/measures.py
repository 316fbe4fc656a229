"""Numbers in a table, in the unit that the file gives them.

The unit is looked for in the cell, in a column of its own, in the heading and in the titles, in
that order. One that is not of the quantity is refused.
"""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

from qaoi_offline.base.units import DEGREES, METRES, SECONDS, SHARES, parse_number
from qaoi_offline.inputs.csv_table import Row, TableSection
from qaoi_offline.inputs.headings import UNIT_WORDS, split_humps, telling_words, words

_FIGURE_AND_UNIT = re.compile(r"([+-]?[\d.,]++(?:[eE][+-]?\d++)?)\s*+(.*)", re.DOTALL)
_OF_UNITS = {"unit", "units", "uom"}


@dataclass(frozen=True, eq=False)
class Quantity:
    subject: str
    """A pattern for the words by which a title or another heading refers to it."""
    units: Mapping[str, float]
    choices: str


ALTITUDE = Quantity("alt|altitude|height|elev|elevation", METRES, "m (metres), km or ft")
ELEVATION = Quantity("mask|angle|elev|elevation", DEGREES, "deg or rad")
GUARD = Quantity("guard", SECONDS | {"slot": 0, "slots": 0}, "s, min, h or slots")
LOSS = Quantity("loss|losse", SHARES, "%, or none for a probability")


def read_measure(row: Row, column: str, quantity: Quantity) -> tuple[float, float | None] | None:
    """The cell's figure, and the size of its unit if the file gives one. None if it is empty."""
    if not (text := row.text(column)):
        return None
    parts = _FIGURE_AND_UNIT.fullmatch(text)
    try:
        figure = parse_number(parts[1] if parts else text)
    except ValueError:
        raise row.error(column, f"{text[:60]!r} is not a number; correct it") from None
    if parts and parts[2]:
        if not words(parts[2]) or parts[2][0].isdigit():
            raise row.error(column, f"{text[:60]!r} is not a number; correct it")
        return figure, unit_size(row, column, quantity, parts[2], repr(text[:60]))
    return figure, stated_unit(row, column, quantity)


def read_scaled(row: Row, column: str, quantity: Quantity) -> float | None:
    """In metres, degrees, seconds or as a probability, which are also the defaults."""
    if (measure := read_measure(row, column, quantity)) is None:
        return None
    figure, size = measure
    # 0.01 * 35 is not quite 0.35.
    return float(f"{figure * size:.12g}") if size and size != 1 else figure


def stated_unit(
    row: Row, column: str, quantity: Quantity, qualifiers: str | None = None
) -> float | None:
    """The size of the unit given outside the cell. `qualifiers` replace the heading's."""
    heading = row.section.columns[column]
    said = heading.qualifiers if qualifiers is None else qualifiers
    size = unit_size(row, column, quantity, said, f"the heading {heading.title!r}")
    if (key := unit_column(row.section, column, quantity)) and (cell := row.text(key)):
        is_named = len(words(row.section.columns[key].title)) > 1
        if is_named or UNIT_WORDS & set(words(cell)):
            return unit_size(row, column, quantity, cell, f"the unit {cell[:60]!r}") or size
    if size is None and (found := _unit_in_notes(row.section, quantity)):
        return unit_size(row, column, quantity, found[0], f"the title {found[1][:100]!r}")
    return size


def unit_size(row: Row, column: str, quantity: Quantity, said: str, where: str) -> float | None:
    telling = telling_words(said)
    sizes = {quantity.units.get(word) for word in telling}
    if sizes == {1, 0.01}:  # As in "probability, %".
        return 0.01
    if None in sizes or len(sizes) > 1:
        unknown = [word for word in telling if word not in quantity.units] or telling
        raise row.error(
            column,
            f"{where} has {' '.join(unknown)[:60]!r}, which is not a unit of it; convert the "
            f"values and write {quantity.choices}, or rename the column if it means something else",
        )
    return sizes.pop() if sizes else None


@functools.lru_cache(maxsize=64)
def unit_column(section: TableSection, column: str, quantity: Quantity) -> str | None:
    """One headed as in "altitude unit", or just "unit" and next after the values."""
    keys = list(section.columns)
    for key, heading in section.others().items():
        said = words(split_humps(heading.title))
        rest = [word for word in said if word not in _OF_UNITS]
        if len(rest) < len(said):
            if any(re.fullmatch(quantity.subject, word) for word in rest):
                return key
            if not rest and keys.index(key) == keys.index(column) + 1:
                return key
    return None


@functools.lru_cache(maxsize=64)
def _unit_in_notes(section: TableSection, quantity: Quantity) -> tuple[str, str] | None:
    """The unit and the note, as in "Altitudes are in feet" or "Units: feet"."""
    unit = r"(?:decimal )?(per cent|[^\W\d_]+|[%°‰])"
    about = re.compile(
        rf"\b(?:{quantity.subject})s?\b[^,;]{{0,40}}?(\bin |\bare |[(\[:=] ?)(?={unit})"
    )
    for note in (*section.notes, *section.file_notes):
        text = note[:500].lower()
        for match in about.finditer(text):
            rest = telling_words(re.split(r"[,;)]| and ", text[match.end() :])[0])
            if rest and rest[0] in quantity.units:
                return rest[0], note
            if rest and match[1] == "in " and len(rest) == 1 and rest[0] not in UNIT_WORDS:
                return rest[0], note
        if re.search(r"\bunits?\b", text):
            for word in words(text):
                if word in quantity.units and (len(word) > 1 or not word.isalpha()):
                    return word, note
    return None
