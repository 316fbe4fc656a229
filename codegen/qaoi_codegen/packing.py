"""Rules -> packed pages. `qaoi_node.page` is the reader; docs/bundle.md gives the format."""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qaoi_offline.errors import InputError
from qaoi_offline.policy import Rules

MAX_SPAN = 2048
"""Positions in a page. Each takes two bytes of RAM."""
PAGE_CELL_BYTES = 6144
"""RAM for a page's thresholds. A table whose pages would need more gets a shorter span."""
MAX_SWITCH_AGE = 2**29 - 1
"""Its code, twice the age, is the last that a 32-bit board handles without allocating."""

_SILENT, _NEW, _REPEAT = range(3)
_SAME_CELL, _SWITCH_POINTS = 1, 3
_END = b"\0"

Row = tuple[int, ...]
"""The switch points of one position and number of tokens."""
Line = tuple[Row, ...]
"""A position's rows, for 1 token up to a full bucket."""


class Piece(NamedTuple):
    """Some bytes of a page, with what they say for the comment beside them."""

    data: bytes
    meaning: str


@dataclass(frozen=True)
class PackedPage:
    first: int
    end: int
    pieces: list[Piece]

    @property
    def data(self) -> bytes:
        return b"".join(piece.data for piece in self.pieces)

    @property
    def tag(self) -> bytes:
        """Names the content, alike in the page's source and in its compiled form."""
        return b"%08x " % zlib.crc32(self.data)


@dataclass(frozen=True)
class PackedTable:
    prefix: str
    span: int
    bucket: int
    cells: int
    cell_bytes: int
    pages: list[PackedPage]

    @property
    def stamp(self) -> int:
        """Seeds the pages' seals, so that none can be unpacked into buffers of another shape."""
        shape = f"{self.prefix} {self.span} {self.bucket} {self.cells} {self.cell_bytes}"
        return zlib.crc32(shape.encode()) >> 3  # with a page's number added, still a small int

    @property
    def arguments(self) -> dict[str, str | int]:
        """What `qaoi_node.table.Table` takes, in its order."""
        return {
            "prefix": self.prefix,
            "positions": self.pages[-1].end,
            "span": self.span,
            "bucket": self.bucket,
            "cells": self.cells,
            "cell_bytes": self.cell_bytes,
            "stamp": self.stamp,
            "checksum": zlib.crc32(b"".join(page.tag for page in self.pages)),
        }


def pack(rules: Rules, prefix: str) -> PackedTable:
    """Split `rules` into the longest pages that fit the node's buffers."""
    oldest = int(rules.switches.max(initial=0))
    if oldest > MAX_SWITCH_AGE:
        raise InputError(
            f"the policy switches at age {oldest:,}, over the limit of {MAX_SWITCH_AGE:,} slots; "
            "use longer slots"
        )
    cell_bytes = 2 if oldest < 2**15 else 4
    lines = _active_lines(rules)
    budget = PAGE_CELL_BYTES // cell_bytes
    span = min(MAX_SPAN, rules.positions)
    while (cells := _most_cells(lines, span, rules.bucket)) > budget and span > 1:
        span = 1 << (span - 1).bit_length() - 1  # the next lower power of two
    if span < rules.positions:
        # The same buffers whatever the horizon, and the same stamp whatever the content.
        cells = max(cells, budget)
    if cells > 2**15:
        cell_bytes = 4  # a cell also holds the index of its switch points
    pages = [
        _pack_page(lines, first, min(first + span, rules.positions))
        for first in range(0, rules.positions, span)
    ]
    return PackedTable(prefix, span, rules.bucket, cells, cell_bytes, pages)


def _active_lines(rules: Rules) -> dict[int, Line]:
    """The line of each position that ever sends, in rising order."""
    switches = rules.switches.tolist()
    lines = {}
    for position in np.flatnonzero(rules.can_send).tolist():
        first_row = position * rules.bucket
        bounds = rules.offsets[first_row : first_row + rules.bucket + 1].tolist()
        lines[position] = tuple(tuple(switches[a:b]) for a, b in itertools.pairwise(bounds))
    return lines


def _most_cells(lines: dict[int, Line], span: int, bucket: int) -> int:
    """Cells that the fullest page takes once unpacked, the silent line included."""
    pages = itertools.groupby(lines, key=lambda position: position // span)
    distinct = ({lines[position] for position in positions} for _, positions in pages)
    return bucket + 1 + max((sum(map(_cells, page)) for page in distinct), default=0)


def _cells(line: Line) -> int:
    return len(line) + sum(len(row) + 1 for row, _ in itertools.groupby(line) if len(row) > 1)


def _pack_page(lines: dict[int, Line], first: int, end: int) -> PackedPage:
    pieces = []
    start = first
    for (kind, distance), run in itertools.groupby(_steps(lines, first, end)):
        count = len(list(run))
        head = _number(count << 2 | kind)
        label = f"{start}" if count == 1 else f"{start}-{start + count - 1}"
        if kind == _SILENT:
            pieces.append(Piece(head, f"{label}: silent"))
        elif kind == _REPEAT:
            pieces.append(Piece(head + _number(distance), f"{label}: as {distance} earlier"))
        else:
            for position in range(start, start + count):
                line = lines[position]
                words = " ".join(",".join(map(str, row)) or "-" for row in line)
                pieces.append(Piece(head + _pack_line(line), f"{position}: {words}"))
                head = b""
        start += count
    return PackedPage(first, end, [*pieces, Piece(_END, "end")])


def _steps(lines: dict[int, Line], first: int, end: int) -> Iterator[tuple[int, int]]:
    """How to store each position: its kind, and for a repeat how far back its like is."""
    last_seen: dict[Line, int] = {}
    distance = 0
    for position in range(first, end):
        line = lines.get(position)
        if line is None:
            yield _SILENT, 0
            continue
        if line not in last_seen:
            distance = 0
        elif not distance or lines.get(position - distance) != line:
            distance = position - last_seen[line]
        last_seen[line] = position
        yield (_REPEAT if distance else _NEW), distance


def _pack_line(line: Line) -> bytes:
    numbers: list[int] = []
    previous: Row = ()
    for row, run in itertools.groupby(line):
        repeats = len(list(run))
        if row != previous:
            repeats -= 1
            if len(row) > 1:
                gaps = (later - earlier for earlier, later in itertools.pairwise((0, *row)))
                numbers += [len(row) << 2 | _SWITCH_POINTS, *gaps]
            else:
                numbers.append(row[0] << 1 if row else 0)
        if repeats:
            numbers.append(repeats << 2 | _SAME_CELL)
        previous = row
    return b"".join(map(_number, numbers))


def _number(value: int) -> bytes:
    """Seven bits a byte, high bits first; the top bit says that more follow."""
    digits = [value & 127]
    while value := value >> 7:
        digits.append(value & 127 | 128)
    return bytes(reversed(digits))
