"""Splitting a table's text into cells, by a separator or by the gaps of an aligned report."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

ALIGNED = "  "
SEPARATORS = (",", ";", "\t", "|", ALIGNED)
MAX_COLUMNS = 1000

_RULER = re.compile(r"[-=_+|:*\s]*")
_ALIGNED_CELL = re.compile(r"\S++(?: \S++)*+")


@dataclass(frozen=True, slots=True)
class Record:
    """A line of a table that is neither empty nor a ruler."""

    line: int
    cells: list[str]
    follows_gap: bool
    is_quoted: bool = False
    spans: tuple[tuple[int, int], ...] = ()
    """In an aligned report, where each cell starts and ends."""
    problem: str = ""
    """Why it cannot be split into cells, with the mend. Its one cell is then its beginning."""

    @property
    def text(self) -> str:
        return ", ".join(filter(None, self.cells))

    def cells_under(self, header: "Record") -> list[str]:
        """In an aligned report an empty cell is only a wider gap, so its place tells."""
        if not self.spans or len(self.cells) >= len(header.cells):
            return self.cells
        cells, column = [""] * len(header.cells), 0
        for index, (start, end) in enumerate(self.spans):
            last = len(cells) - len(self.cells) + index

            def overlap(at: int, start: int = start, end: int = end) -> int:
                return min(end, header.spans[at][1]) - max(start, header.spans[at][0])

            while column < last and overlap(column + 1) > overlap(column):
                column += 1
            cells[column] = self.cells[index]
            column += 1
        return cells


def split_records(text: str, separator: str) -> Iterator[Record]:
    follows_gap = False
    for line, cells, is_quoted, spans, problem in (
        _aligned(text) if separator == ALIGNED else _separated(text, separator)
    ):
        if any(cells[MAX_COLUMNS:]):
            cells, problem = [cells[0] or "?"], f"over the limit of {MAX_COLUMNS:,} columns"
        if not any(cells):
            follows_gap = True
        elif not _RULER.fullmatch("".join(cells)):
            yield Record(line, cells[:MAX_COLUMNS], follows_gap, is_quoted, spans, problem)
            follows_gap = False


_Line = tuple[int, list[str], bool, tuple[tuple[int, int], ...], str]


def _aligned(text: str) -> Iterator[_Line]:
    for number, line in enumerate(text.split("\n"), 1):
        found = list(_ALIGNED_CELL.finditer(line.replace("\t", " \t").expandtabs()))
        yield number, [each[0] for each in found], False, tuple(each.span() for each in found), ""


def _separated(text: str, separator: str) -> Iterator[_Line]:
    """After a line that cannot be split, the next is read afresh."""
    lines, at = text.split("\n"), 0

    def rows_from(first: int, strict: bool = False) -> Any:
        rest = (f"{lines[index]}\n" for index in range(first, len(lines)))
        return csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=strict)

    while at < len(lines):
        first, reader = at, rows_from(at)
        try:
            for record in reader:
                cells, end = [_unwrapped(cell) for cell in record], first + reader.line_num
                if any("\n" in cell for cell in record):
                    next(rows_from(at, strict=True))
                    # A cell may have several lines, but one that looks like a row was swallowed.
                    inner = (line for cell in cells for line in cell.split("\n")[1:])
                    if any(line.count(separator) >= max(len(cells) - 1, 1) for line in inner):
                        raise csv.Error
                yield at + 1, cells, lines[at].lstrip().startswith(('"', '="')), (), ""
                at = end
        except csv.Error:
            problem = "a quote is not closed; close or remove it"
            if '"' not in lines[at]:
                problem = f"a cell is over the limit of {csv.field_size_limit():,} characters"
            yield at + 1, [lines[at][:60]], False, (), problem
            at += 1


def _unwrapped(cell: str) -> str:
    """Less the wrapping that makes a spreadsheet keep a cell as text."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
