"""Orbit Mean-Elements Messages (CCSDS 502.0-B) as JSON, CSV, XML and KVN, and TLEs in JSON."""

import json
import re
from collections.abc import Iterator, Mapping
from datetime import UTC
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.base.units import DEGREES, parse_number
from qaoi_offline.inputs.csv_table import read_table
from qaoi_offline.inputs.dates import infer_day_first, parse_moment
from qaoi_offline.inputs.headings import telling_words
from qaoi_offline.site.orbits import tle
from qaoi_offline.site.orbits.elements import Elements, printable

Record = tuple[str, Mapping[str, str]]
"""Where a record is in its file, and its text by upper-case keyword."""

_NUMBERS = {
    "MEAN_MOTION": "revolutions_per_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination",
    "RA_OF_ASC_NODE": "raan",
    "ARG_OF_PERICENTER": "argument_of_perigee",
    "MEAN_ANOMALY": "mean_anomaly",
    "BSTAR": "bstar",
}
_REQUIRED = ("NORAD_CAT_ID", "EPOCH", *_NUMBERS)
# Providers often leave these out. Any other value would make SGP4's answer wrong.
_CONVENTIONS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SGP", "SDP4", "TLE"),
    "EPHEMERIS_TYPE": ("0", "0.0", "2", "3", "SGP4", "SGP"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
}
_STANDARD_UNITS = {word for word, size in DEGREES.items() if size == 1} | {
    *("utc", "z", "rev", "revs", "per", "day", "d", "er", "earth", "radii", "n", "a")
}
_TRUNCATED = "the file is truncated; download it again"
_DAMAGED = "correct it, or download the file again"
_TLE_KEYS = "TLE_LINE0", "TLE_LINE1", "TLE_LINE2"
_NAME_KEYS = "TLE0", "TLE_LINE0", "LINE0", "OBJECT_NAME", "NAME", "SATNAME", "SAT_NAME", "HEADER"
_MOST_WRAPPINGS = 4


def to_elements(path: Path, records: list[Record]) -> Iterator[Elements]:
    day_first = infer_day_first(fields.get("EPOCH", "") for _, fields in records)
    for place, fields in records:
        try:
            if tuple(fields) == _TLE_KEYS:
                yield tle.read_record(*fields.values())
            else:
                yield _elements(fields, day_first)
        except ValueError as error:
            raise InputError(f"{path}: {place}: {error}") from None


def _elements(fields: Mapping[str, str], day_first: bool | None) -> Elements:
    for keyword, accepted in _CONVENTIONS.items():
        if (value := fields.get(keyword)) and value.upper() not in accepted:
            raise ValueError(f"{keyword} is {value!r}; only {accepted[0]} is supported")
    values: dict[str, Any] = {}
    for keyword in _REQUIRED:
        if not (text := fields.get(keyword)):
            raise ValueError(f"{keyword} is missing; give whole OMM records, or TLEs")
        try:
            is_epoch = keyword == "EPOCH"
            values[keyword] = parse_moment(text, day_first) if is_epoch else parse_number(text)
        except ValueError as error:
            raise ValueError(f"{keyword}: {error}; use the file as it was downloaded") from None
    number, epoch = values["NORAD_CAT_ID"], values["EPOCH"]
    if not (number.is_integer() and 0 <= number < 10**9):
        raise ValueError(f"NORAD_CAT_ID is {number:g}; write a whole number of up to nine digits")
    if not re.search(r":\d\d:\d\d|^[\d.,]+$|\dT\d{6}", fields["EPOCH"]):
        raise ValueError(
            f"EPOCH: {fields['EPOCH']!r} has lost its seconds, as happens in a spreadsheet; "
            "use the file as it was downloaded"
        )
    return Elements(
        number=int(number),
        name=printable(fields.get("OBJECT_NAME", "")),
        epoch=epoch.astimezone(UTC) if epoch.tzinfo else epoch.replace(tzinfo=UTC),
        **{name: values[keyword] for keyword, name in _NUMBERS.items()},
    )


def json_records(path: Path, text: str) -> Iterator[Record]:
    """OMM objects or TLEs: one, a list, several end to end, or a list within an API's reply."""
    values = list(_json_values(path, text))
    records = [each for value in values for each in _json_fields(value, _MOST_WRAPPINGS)]
    for number, fields in enumerate(records, 1):
        if reply := fields.get("ERROR") or fields.get("DETAIL"):
            raise error_reply(path, reply)
        if not fields.keys() & {*_REQUIRED[1:], *_TLE_KEYS}:
            raise InputError(
                f"{path}: record {number}: it holds no elements; give OMM objects, which have "
                "MEAN_MOTION, or objects with the two lines of a TLE"
            )
        yield f"record {number}", fields


def _json_fields(value: Any, wrappings: int) -> list[dict[str, str]]:
    """The records in a value. One that holds none is a record that will be refused."""
    items = list(value.values()) if isinstance(value, dict) else value
    items = items if isinstance(items, list) else [items]
    fields = {
        keyword.strip().upper(): str(each).strip()
        for keyword, each in (value.items() if isinstance(value, dict) else ())
        if each is not None and not isinstance(each, dict | list)
    }
    if all(keyword in fields for keyword in _REQUIRED):
        return [fields]
    name = _name_in(value)
    texts = [each for each in items if isinstance(each, str) and tle.WHOLE_LINE.search(each)]
    if lines := [line.strip() for each in texts for line in each.splitlines() if line.strip()]:
        if isinstance(value, list) and isinstance(value[0], str) and value[0] not in texts:
            name = value[0]
        return _tle_fields(
            name, lines if isinstance(value, list) or len(texts) != 2 else sorted(lines)
        )
    inner = [each for each in items if isinstance(each, dict | list)] if wrappings else []
    found = [_json_fields(each, wrappings - 1) for each in inner]
    if isinstance(value, dict):
        found = [
            each for each in found if any(x.keys() & {"MEAN_MOTION", *_TLE_KEYS} for x in each)
        ]
    records = [record for each in found for record in each]
    if len(records) == 1 and records[0].get(_TLE_KEYS[0]) == "":
        records[0][_TLE_KEYS[0]] = name
    return records or ([fields] if value and not (inner and isinstance(value, list)) else [])


def _name_in(value: Any) -> str:
    """In the object itself, or in one within it, as in {"info": {"satname": ...}}."""
    if not isinstance(value, dict):
        return ""
    for table in (value, *(each for each in value.values() if isinstance(each, dict))):
        texts = {key.upper(): each for key, each in table.items() if isinstance(each, str)}
        if name := next((texts[key] for key in _NAME_KEYS if texts.get(key)), ""):
            return name.strip()
    return ""


def _tle_fields(name: str, lines: list[str]) -> list[dict[str, str]]:
    records, remaining = [], iter(lines)
    for line in remaining:
        if tle.DATA_LINE.match(line):
            records.append(dict(zip(_TLE_KEYS, (name, line, next(remaining, "")), strict=True)))
        name = "" if tle.DATA_LINE.match(line) else line
    return records


def _require_standard_unit(path: Path, line: int, keyword: str, unit: str) -> None:
    if keyword in _REQUIRED and set(telling_words(unit)) - _STANDARD_UNITS:
        raise InputError(
            f"{path}: line {line}: {keyword}: the unit {unit[:40]!r} is not OMM's; "
            "give angles in degrees, the mean motion in rev/day and the epoch in UTC"
        )


def error_reply(path: Path, reply: str) -> InputError:
    return InputError(
        f"{path}: this is a server's error reply, not elements: {printable(reply)[:100]!r}; "
        "check the address and download again"
    )


def _json_values(path: Path, text: str) -> Iterator[Any]:
    decoder, content, position = json.JSONDecoder(), re.compile(r"\S"), 0
    while start := content.search(text, position):
        try:
            value, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            is_cut = not re.search(r"[\]}]\s*$", text) or error.pos >= len(text.rstrip())
            cause = _TRUNCATED if is_cut and error.pos > start.start() else _DAMAGED
            place = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"{path}: {place}: not valid JSON: {cause}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: not valid JSON: {_DAMAGED}") from None
        yield from value if isinstance(value, list) else [value]


def csv_records(file: InputFile) -> Iterator[Record]:
    table = read_table(file, [keyword.lower() for keyword in _REQUIRED])
    for section in table.sections if table.rows else ():
        for name, heading in section.columns.items():
            _require_standard_unit(
                file.path, table.rows[0].line - 1, name.upper(), heading.qualifiers
            )
    for row in table.rows:
        if len(row.cells) < (width := sum(bool(x.name) for x in row.section.columns.values())):
            cause = _TRUNCATED if row is table.rows[-1] else _DAMAGED
            raise InputError(
                f"{file.path}: line {row.line}: {len(row.cells)} of {width} cells: {cause}"
            )
        yield f"line {row.line}", {name.upper(): cell for name, cell in row.cells.items()}


def xml_records(path: Path, text: str) -> Iterator[Record]:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: an OMM declares no XML entities; download the file again")
    document = text.lstrip()
    try:
        root = ElementTree.fromstring(document)
    except ElementTree.ParseError as error:
        line = error.position[0] + text.count("\n") - document.count("\n")
        is_cut = error.msg.startswith(("no element found", "unclosed"))
        cause = _TRUNCATED if is_cut else f"{error.msg.partition(':')[0]}; {_DAMAGED}"
        raise InputError(f"{path}: line {line}: not valid XML: {cause}") from None
    except (ValueError, LookupError):
        raise InputError(f"{path}: not valid XML: {_DAMAGED}") from None
    for number, segment in enumerate(root.iterfind(".//{*}segment"), 1):
        fields = {each.tag.rpartition("}")[2]: (each.text or "").strip() for each in segment.iter()}
        yield f"record {number}", fields


def kvn_records(path: Path, text: str) -> Iterator[Record]:
    """A record ends where a keyword comes again."""
    fields: dict[str, str] = {}
    first_line, keyword = 1, ""
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("COMMENT"):
            continue
        keyword, equals, value = (part.strip() for part in line.partition("="))
        if not equals:
            raise InputError(f"{path}: line {number}: not KEYWORD = value: {_DAMAGED}")
        if keyword in fields:
            yield f"record at line {first_line}", fields
            fields, first_line = {}, number
        # Only a number carries a unit; a name may end in a status such as [+].
        if keyword in _NUMBERS:
            value, _, unit = value.partition("[")
            _require_standard_unit(path, number, keyword, unit)
        fields[keyword] = value.strip()
    if keyword in _REQUIRED and not text.rstrip(" ").endswith("\n"):
        raise InputError(
            f"{path}: line {number}: it ends inside {keyword}, with no line break, so that value "
            "may be cut short; download the file again, or add the break if it is whole"
        )
    yield f"record at line {first_line}", fields
