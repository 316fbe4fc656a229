"""Users' tables, as operators' tools and spreadsheets save them: CSV, or an aligned report."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile, zip_longest
from pathlib import Path

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.files import InputFile
from qaoi_offline.base.units import parse_number
from qaoi_offline.inputs.headings import Heading, Vocabulary, is_only_qualifiers
from qaoi_offline.inputs.records import SEPARATORS, Record, split_records
from qaoi_offline.inputs.row_kinds import Kind, kinds_of

_MAX_ROWS_ABOVE_HEADER = 200
_NO_VALUE = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_LABELS = {"name", "satellite", "imei"}
# Which of two such columns is read changes no plan.
_ASIDES = {"name", "satellite", "max_elevation"}
# USGS's RDB has a width and a type under each heading. Campbell's TOA5 has the logger above the
# headings, and each column's unit and processing under them.
_RDB_TYPE = re.compile(r"\d+[sdn]")
_TOA5_HEAD = re.compile(r'(?m)^"?TOA5"?[,;\t].*(\n.*)\n"?TS\b.*\n.*')
_LEFT_OUT = {
    Kind.COMMENTED_OUT: "commented out with #; a name that begins so needs quotes",
    Kind.TOTAL: "totals",
    Kind.FOOTER: "text under the table",
}


@dataclass(frozen=True, eq=False)
class TableSection:
    """One row of headings. A report may have several."""

    columns: dict[str, Heading]
    """In the file's order. The key is the name, but for a column that loses it to another."""
    notes: list[str] = field(default_factory=list)
    """The titles above it, and the comments in it."""
    file_notes: list[str] = field(default_factory=list)
    """Those above the first section and under the last."""

    def others(self) -> dict[str, Heading]:
        """The columns that the caller did not ask for."""
        return {k: each for k, each in self.columns.items() if not each.is_known or k != each.name}


@dataclass(frozen=True, slots=True)
class Row:
    """One record. `cells` has the keys of its section's columns; a short row lacks the last."""

    path: Path
    line: int
    cells: dict[str, str]
    section: TableSection

    def error(self, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}: line {self.line}: {column}: {problem}")

    def text(self, column: str) -> str:
        """The cell, or nothing if it only says that it has no value."""
        text = self.cells.get(column, "")
        return "" if text.lower() in _NO_VALUE else text

    def number(self, column: str) -> float | None:
        """A figure that has no unit; measures.py reads those that may."""
        try:
            return parse_number(text) if (text := self.text(column)) else None
        except ValueError as error:
            raise self.error(column, f"{error}; correct it") from None


@dataclass(frozen=True)
class CsvTable:
    path: Path
    sections: list[TableSection]
    rows: list[Row]
    notes: dict[int, str]
    """Every title and comment, by its line."""
    broken: list[InputError] = field(default_factory=list)
    """One for each line whose cells cannot be put under the headings."""

    @functools.cached_property
    def titles(self) -> dict[str, str]:
        """Each column's key, and its heading as the file has it."""
        columns = (item for section in self.sections for item in section.columns.items())
        return {key: heading.title for key, heading in columns if heading.name}


def read_table(
    file: InputFile, required: Collection[str], aliases: Mapping[str, str] | None = None
) -> CsvTable:
    """Read what stands under each row that has all the `required` columns.

    `aliases` maps other spellings to the caller's names; headings.py has the grammar. A line
    that might have been data and is not read as such gets a warning.
    """
    table = parse_table(file.path, file.data_text(), required, aliases)
    if table.broken:
        raise table.broken[0]
    return table


def parse_table(
    path: Path, text: str, required: Collection[str], aliases: Mapping[str, str] | None = None
) -> CsvTable:
    """As `read_table`, for a caller that can do without the lines that are `broken`."""
    text = _TOA5_HEAD.sub("\\1\n\n", text)
    heading_of = functools.lru_cache(4096)(Vocabulary(required, aliases or {}).heading)

    def absent(record: Record) -> list[str]:
        names = {heading_of(cell).name for cell in record.cells if not cell[:1].isdigit()}
        return [name for name in required if name not in names or len(record.cells) < 2]

    missing, nearest, damage = list(required), None, None
    for separator in SEPARATORS:
        records, above = split_records(text, separator), list[Record]()
        for record in islice(records, _MAX_ROWS_ABOVE_HEADER):
            above.append(record)
            if record.problem:
                damage = damage or _broken(path, record, record.problem)
            elif len(lacking := absent(record)) < len(missing):
                missing, nearest = lacking, record
            if not missing:
                blocks = _blocks(above.pop(), records, lambda record: not absent(record))
                return _table(path, above, blocks, required, heading_of)
    if damage and not nearest:
        raise damage
    found = f" in line {nearest.line}, {nearest.text[:100]!r}" if nearest else ""
    raise InputError(
        f"{path}: no column is headed {missing[0]!r}{found}; "
        f"a row should name the columns, as in {','.join(required)}, "
        "with any unit or time zone in brackets"
    )


def line_list(lines: Sequence[int], most: int = 5) -> str:
    """As in "2 rows (lines 3, 7)"."""
    numbers = ", ".join(map(str, lines[:most])) + ", ..." * (len(lines) > most)
    return f"1 row (line {numbers})" if len(lines) == 1 else f"{len(lines)} rows (lines {numbers})"


_Block = tuple[Record, list[Record]]


def _blocks(
    header: Record, records: Iterator[Record], is_header: Callable[[Record], bool]
) -> list[_Block]:
    blocks: list[_Block] = [(header, [])]
    for record in records:
        has_figures = any(cell[:1].isdigit() for cell in record.cells)
        is_comment = record.cells[0].startswith("#") and not header.cells[0].startswith("#")
        if record.cells == header.cells or (not (has_figures or is_comment) and is_header(record)):
            blocks.append((record, []))
        else:
            blocks[-1][1].append(record)
    return blocks


def _table(
    path: Path,
    above: list[Record],
    blocks: list[_Block],
    required: Collection[str],
    heading_of: Callable[[str], Heading],
) -> CsvTable:
    table = CsvTable(path, [], [], {each.line: each.text for each in above})
    titles, file_notes = list(table.notes.values()), list[str]()
    left_out: dict[Kind, list[int]] = defaultdict(list)
    for (header, body), following in zip_longest(blocks, blocks[1:]):
        is_last = following is None
        headings = [heading_of(cell) for cell in header.cells]
        table.broken.extend(_broken(path, each, each.problem) for each in body if each.problem)
        body = [each for each in body if not each.problem]
        if body and _has_rdb_types(body[0], headings, required):
            body = body[1:]
        elif body and _continues_headings(body[0], header, headings):
            headings, body = _with_units(headings, body[0].cells_under(header)), body[1:]
        section = TableSection(_columns(path, header.line, headings, required), titles, file_notes)
        keys, titles, rows_before = list(section.columns), [], len(table.rows)
        starts_with_label = not headings[0].is_known or headings[0].name in _LABELS
        kinds = kinds_of(body, [keys.index(name) for name in required], starts_with_label, is_last)
        next_begins = math.inf if is_last else _first_line_above(following[0], body)
        for record, kind in zip(body, kinds, strict=True):
            if kind is Kind.DATA:
                try:
                    table.rows.append(_row(path, record, header, section))
                except InputError as error:
                    table.broken.append(error)
            elif kind in (Kind.COMMENT, Kind.TITLE, Kind.FOOTER):
                is_own = kind is Kind.COMMENT and record.line < next_begins
                (section.notes if is_own else titles).append(record.text)
                table.notes[record.line] = record.text
            if kind in _LEFT_OUT:
                left_out[kind].append(record.line)
        if not table.sections:
            file_notes += section.notes
        if len(table.rows) > rows_before or (is_last and not table.sections):
            table.sections.append(section)
        elif not body and header.cells != blocks[-1][0].cells:
            # A title such as "Time, UTC" only looks like headings.
            titles = [*section.notes[-_MAX_ROWS_ABOVE_HEADER:], header.text]
    file_notes[:] = dict.fromkeys(file_notes + titles)
    for kind, lines in left_out.items():
        log.warning(f"{path}: left out {line_list(lines)} as {_LEFT_OUT[kind]}")
    return table


def _first_line_above(header: Record, before: list[Record]) -> int:
    """Where the comments begin that introduce `header`, rather than close the rows `before` it."""
    comments = list(takewhile(lambda record: record.cells[0].startswith("#"), reversed(before)))
    lines = [*reversed(comments), header]
    return next((each.line for each in lines if each.follows_gap), lines[0].line)


def _has_rdb_types(record: Record, headings: list[Heading], required: Collection[str]) -> bool:
    pairs = zip(record.cells, headings, strict=False)
    cells = [cell for cell, heading in pairs if cell and heading.name in required]
    return bool(cells) and all(map(_RDB_TYPE.fullmatch, cells))


def _continues_headings(record: Record, header: Record, headings: list[Heading]) -> bool:
    """As a row of units does, or the second line of a report's headings."""
    if record.cells[0].startswith("#") and not any(record.cells[1:]):
        return False
    pairs = zip(record.cells_under(header), headings, strict=False)
    known = {each.name: cell.strip("-") for cell, each in pairs if each.is_known}
    is_wrapped = len(record.spans) > 1 and not any(map(str.isdigit, record.text))
    return (is_wrapped or any(cell for name, cell in known.items() if name not in _LABELS)) and all(
        is_only_qualifiers(cell) or cell.lower().strip("# ") in ("unit", "units", "text", "string")
        for cell in known.values()
    )


def _with_units(headings: list[Heading], units: list[str]) -> list[Heading]:
    return [
        replace(each, title=f"{each.title} {unit}", qualifiers=f"{each.qualifiers}, {unit}")
        if unit
        else each
        for each, unit in zip(headings, units + [""] * len(headings), strict=False)
    ]


def _columns(
    path: Path, line: int, headings: list[Heading], required: Collection[str]
) -> dict[str, Heading]:
    rivals: dict[str, list[Heading]] = defaultdict(list)
    for heading in headings:
        rivals[heading.name].append(heading)
    for name, alike in rivals.items():
        if len(alike) > 1 and alike[0].is_known:
            alike.sort(key=lambda heading: heading.rank)
            if alike[0].rank == alike[1].rank and (name in required or name not in _ASIDES):
                raise InputError(
                    f"{path}: line {line}: the columns {alike[0].title!r} and {alike[1].title!r} "
                    f"both give {name}; remove or rename one"
                )
    columns: dict[str, Heading] = {}
    for number, heading in enumerate(headings, 1):
        has_name = heading.name and heading is rivals[heading.name][0]
        is_free = has_name and heading.name not in columns
        columns[heading.name if is_free else f"column {number}"] = heading
    return columns


def _broken(path: Path, record: Record, problem: str) -> InputError:
    return InputError(f"{path}: line {record.line}: {problem}")


def _row(path: Path, record: Record, header: Record, section: TableSection) -> Row:
    cells, width = record.cells_under(header), len(header.cells)
    while not header.cells[width - 1]:
        width -= 1
    # A word under no heading may be a hemisphere or a status. A figure there has slipped.
    if any(cells[len(header.cells) :]) or any(map(str.isdigit, "".join(cells[width:]))):
        mend = "put quotes round a cell that holds the separator, and write decimals with a point"
        if record.spans:
            mend = "put two spaces or more between columns, and only single ones within a cell"
        raise _broken(path, record, f"more cells than the {width} headings; {mend}")
    return Row(path, record.line, dict(zip(section.columns, cells, strict=False)), section)
