"""Results as CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from qaoi_offline.base.files import refuse_foreign, write_atomically

Cell = str | int | float | None

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-][\d.]+(e[+-]?\d+)?", re.IGNORECASE)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> None:
    writer = csv.writer(stream := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_written, columns))
    writer.writerows([_written(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, stream.getvalue())


def refuse_foreign_csv(path: Path, *last_columns: Sequence[str]) -> None:
    """Stop unless `path` is free, or holds a table whose heading ends as one of ours does."""
    endings = tuple(",".join(columns).encode() for columns in last_columns)
    refuse_foreign(path, lambda content: content.splitlines()[0].endswith(endings))


def _written(cell: Cell) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else f"{cell:.8g}"
    # A leading apostrophe keeps a spreadsheet from running the text as a formula.
    is_formula = _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
