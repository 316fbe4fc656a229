"""The columns of a site list, and the scenario's keys that each row sets."""

import difflib
import functools
import re
from typing import Any

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.files import InputFile, as_typed
from qaoi_offline.base.units import DEGREES, METRES, SECONDS, SHARES, parse_number
from qaoi_offline.inputs.coordinates import helper_columns, read_coordinate
from qaoi_offline.inputs.csv_table import CsvTable, Row, TableSection, read_table
from qaoi_offline.inputs.headings import telling_words, words
from qaoi_offline.inputs.measures import (
    ALTITUDE,
    ELEVATION,
    GUARD,
    LOSS,
    read_measure,
    read_scaled,
    stated_unit,
    unit_column,
)
from qaoi_offline.site.scenario import parse_value
from qaoi_offline.site.scenario.schema import Settings

_COORDINATES = ("latitude", "longitude")
_QUANTITIES = {"altitude_m": ALTITUDE, "min_elevation": ELEVATION, "guard": GUARD, "loss": LOSS}
_CHANNEL_COLUMNS = (*_COORDINATES, *_QUANTITIES, "horizon_mask")
_SPELLINGS = {
    "name": ("site", "site_name", "station", "station_name", "station_nm"),
    "latitude": ("lat", "dec_lat_va"),
    "longitude": ("lon", "long", "lng", "dec_long_va"),
    "altitude_m": ("alt", "alt_m", "altitude"),
    "min_elevation": ("min_el", "min_elev", "minimum_elevation", "elevation_min"),
    "loss": ("loss_rate", "packet_loss"),
    # Each of these stands in for one of the above where that is absent.
    "elevation": ("elev",),
    "mask": ("elevation_mask", "elev_mask", "el_mask", "mask_angle"),
}
_ALIASES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings} | {
    f"channel.{column}": column for column in _CHANNEL_COLUMNS
}
_GROUPED = re.compile(r"[1-9]\d?[,.]\d{3}(?!\d)")
_COUNTED = {"messages", "msgs", "tokens", "credits", "sends", "attempts", "slots", "number"}


def read_site_table(file: InputFile) -> CsvTable:
    """Each column that sets nothing gets a warning."""
    table = read_table(file, ("name", *_COORDINATES), _ALIASES)
    unused = {}
    for section in table.sections:
        keys = list(_keys(section).values())
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"{file.path}: two columns give {twice[0]}; remove or rename one")
        read = {"name", *_keys(section)}
        read.update(key for column in _COORDINATES for key in helper_columns(section, column))
        for column, key in _keys(section).items():
            if quantity := _QUANTITIES.get(key.removeprefix("channel.")):
                read.add(unit_column(section, column, quantity) or column)
        for column, heading in section.columns.items():
            if column not in read and (heading.name or _has_values(table, column)):
                unused[heading.title or column] = _hint(heading.name, section)
    for title, hint in unused.items():
        log.warning(f"{file.path}: the column {title!r} sets nothing; {hint}")
    return table


def site_values(row: Row) -> dict[str, Any]:
    """An empty cell leaves the scenario's value."""
    values = {key: _value(row, column, key) for column, key in _keys(row.section).items()}
    return {key: value for key, value in values.items() if value is not None}


@functools.lru_cache(maxsize=16)
def _keys(section: TableSection) -> dict[str, str]:
    """The key that each column sets."""
    keys = {}
    for column, heading in section.columns.items():
        if column in _CHANNEL_COLUMNS:
            keys[column] = f"channel.{column}"
        elif "." in heading.name and heading.name.partition(".")[0] in Settings.model_fields:
            keys[column] = heading.name
    if "mask" in section.columns and "min_elevation" not in keys:
        keys["mask"] = "channel.min_elevation"
    for column, heading in section.columns.items():
        # Only its unit tells a site's height from an angle.
        if heading.name == "elevation" and "channel.altitude_m" not in keys.values():
            said = set(words(heading.qualifiers))
            if said & METRES.keys() or (
                not said & DEGREES.keys() and unit_column(section, column, ALTITUDE)
            ):
                keys[column] = "channel.altitude_m"
    return keys


def _has_values(table: CsvTable, column: str) -> bool:
    return any(re.search(r"[^\d#]", row.text(column)) for row in table.rows)


def _hint(name: str, section: TableSection) -> str:
    if name == "elevation":
        return "name it 'altitude_m' if it is the site's height, or 'min_elevation' if an angle"
    if name in _CHANNEL_COLUMNS or name == "name":
        return f"{section.columns[name].title!r} is read instead"
    near = difflib.get_close_matches(name, _CHANNEL_COLUMNS, n=1)
    return f"did you mean {near[0]!r}?" if near else "a key is written as in energy.rate"


def _value(row: Row, column: str, key: str) -> Any:
    text, name = row.text(column), key.removeprefix("channel.")
    if name in _COORDINATES:
        return read_coordinate(row, column)
    if not text:
        return None
    try:
        value = parse_value(text)
    except InputError as error:
        raise row.error(column, str(error)) from None
    if name == "horizon_mask" and isinstance(value, str):
        return as_typed(str(row.path.absolute().parent / value))
    if name not in _QUANTITIES:
        return _with_unit(row, column, value)
    if isinstance(value, list):
        if stated_unit(row, column, _QUANTITIES[name]) not in (None, 1):
            raise row.error(column, "its unit cannot apply to a list; write it as in a scenario")
        return value
    if name == "guard":
        return _guard(row, column, value)
    if name == "altitude_m" and _GROUPED.match(text):
        _, size = read_measure(row, column, ALTITUDE) or (0, None)
        if size != METRES["km"]:
            raise row.error(column, f"{text} can be read two ways; write it whole and ungrouped")
    number = read_scaled(row, column, _QUANTITIES[name])
    # As a build with that value set would have it.
    return value if type(value) in (int, float) and value == number else number


def _guard(row: Row, column: str, value: Any) -> Any:
    """Without a unit it counts slots, as in a scenario."""
    if isinstance(value, str) and re.search("[a-z]", value.lower()):
        return value.replace(",", ".")
    figure, unit_s = read_measure(row, column, GUARD) or (0, None)
    return value if not unit_s else f"{figure * unit_s:.6f}".rstrip("0").rstrip(".") + "s"


def _with_unit(row: Row, column: str, value: Any) -> Any:
    """For any key: the heading's unit joins a bare figure, and the scenario judges the result."""
    text, heading = row.text(column), row.section.columns[column]
    try:
        figure = parse_number(text.removesuffix("%"))
    except ValueError:
        is_zoned = heading.name == "clock.start" and set(telling_words(heading.qualifiers)) - {
            "utc"
        }
        if is_zoned and not re.search(r"(?:[Zz]|[+-]\d\d:\d\d)$", text):
            raise row.error(
                column, f"under {heading.title!r}, add the offset, as in +01:00"
            ) from None
        return value
    said = [word for word in telling_words(heading.qualifiers) if word not in _COUNTED]
    if text.endswith("%") or (said and all(word in SHARES for word in said)):
        return figure * min(SHARES[word] for word in ["%"] * text.endswith("%") or said)
    if (
        not said
        or all(DEGREES.get(word) == 1 for word in said)
        or heading.name.endswith(f"_{said[0]}")
    ):
        return figure if isinstance(value, str) else value
    digits = text.replace(",", ".")
    is_rate = "/" in heading.qualifiers or said[0] in ("per", "a")
    if is_rate and said[-1] in SECONDS and set(said[:-1]) <= {"per", "a"}:
        return f"{digits}/{said[-1]}"
    return f"{digits} {heading.qualifiers.strip(', ')}"
