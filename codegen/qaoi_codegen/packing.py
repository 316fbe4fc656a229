"""Rules -> packed pages, for `qaoi_node.page` to read. See docs/internals/table-format.md."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qaoi_offline.base.arrays import Flags, Ints
from qaoi_offline.base.errors import InputError
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.rules import Rules

MAX_SPAN = 1440
"""Positions in a page: a day of minutes. Each takes two bytes of RAM."""

PAGE_CELL_BYTES = 4096
"""RAM for thresholds. Common lines may take half; pages that overfill the rest are shortened."""

MAX_SWITCH_AGE = 2**29 - 1
"""Its code, twice the age, is the last that a 32-bit board handles without allocating."""

_SHORTEST_DAY = 240  # With fewer slots a day, the index would outweigh the pages.
_SILENT, _NEW, _REPEAT = 0, 2, 6
_SAME_CELL, _SWITCH_POINTS = 1, 3
_END = b"\0"
# A repeat takes two bytes at least, and a common line often one.
_SHORTEST_REPEAT_OF_COMMON = 3

Row = tuple[int, ...]
"""The switch points of one position and number of tokens."""

Line = tuple[Row, ...]
"""A position's rows, for 1 token up to a full bucket."""


@dataclass(frozen=True)
class PackedPages:
    positions: int
    span: int
    bucket: int
    cells: int
    cell_bytes: int
    common: bytes
    pages: list[bytes]


def pack(rules: Rules, cycle: int = MAX_SPAN) -> PackedPages:
    """Split `rules` into the longest pages that fit the node's buffers.

    Their span divides `cycle`, so that rules which repeat with it give equal pages.
    """
    oldest = int(rules.switches.max(initial=0))
    if oldest > MAX_SWITCH_AGE:
        raise InputError(
            f"the policy switches at age {oldest:,}, over the limit of {MAX_SWITCH_AGE:,} slots; "
            "use longer slots"
        )
    cell_bytes = 2 if oldest < 2**15 else 4
    budget = PAGE_CELL_BYTES // cell_bytes
    numbers, lines = _numbered_lines(rules)
    line_cells = np.array([_cells(line) for line in lines])
    spans = [span for span in range(MAX_SPAN, 0, -1) if cycle % span == 0]
    for span in [rules.positions] * (rules.positions <= spans[0]) + spans:
        keys = [numbers[first : first + span].tobytes() for first in range(0, len(numbers), span)]
        distinct = {key: np.frombuffer(key, numbers.dtype) for key in keys}
        used = [set(page.tolist()) - {0} for page in distinct.values()]
        common = _common_lines(used, line_cells == rules.bucket, budget // 2 // rules.bucket)
        own_cells = max(int(line_cells[list(each - common.keys())].sum()) for each in used)
        cells = (1 + len(common)) * rules.bucket + 1 + own_cells
        if cells <= budget:
            break
    packed = {key: _pack_page(page.tolist(), lines, common) for key, page in distinct.items()}
    return PackedPages(
        rules.positions,
        span,
        rules.bucket,
        cells,
        4 if cells > 2**15 else cell_bytes,  # a cell also holds the index of its switch points
        _number(len(common)) + b"".join(_pack_line(lines[number]) for number in common),
        [packed[key] for key in keys],
    )


def page_cycle(policy: Policy) -> int:
    """A day on a calendar, where a schedule may repeat with it."""
    slots = policy.model.timeline.slots_per_day
    is_daily = policy.model.horizon is not None and slots.is_integer() and slots >= _SHORTEST_DAY
    return int(slots) if is_daily else MAX_SPAN


def line_at(rules: Rules, position: int) -> Line:
    first_row = position * rules.bucket
    bounds = rules.offsets[first_row : first_row + rules.bucket + 1]
    switches = rules.switches[bounds[0] : bounds[-1]].tolist()
    ends = itertools.pairwise((bounds - bounds[0]).tolist())
    return tuple(tuple(switches[start:end]) for start, end in ends)


def _numbered_lines(rules: Rules) -> tuple[Ints, list[Line]]:
    """By position, the number of its line; and the distinct lines. Line 0 never sends."""
    numbers = np.zeros(rules.positions, np.int64)
    lines: list[Line] = [((),) * rules.bucket]
    known: dict[bytes, int] = {}
    offsets, switches, bucket = rules.offsets, rules.switches, rules.bucket
    for position in np.flatnonzero(rules.can_send).tolist():
        bounds = offsets[position * bucket : (position + 1) * bucket + 1]
        key = (bounds - bounds[0]).tobytes() + switches[bounds[0] : bounds[-1]].tobytes()
        numbers[position] = number = known.setdefault(key, len(lines))
        if number == len(lines):
            lines.append(line_at(rules, position))
    return numbers, lines


def _cells(line: Line) -> int:
    return len(line) + sum(len(row) + 1 for row, _ in itertools.groupby(line) if len(row) > 1)


def _common_lines(used: Sequence[set[int]], is_plain: Flags, most: int) -> dict[int, int]:
    """The rank of each line that is stored once for all pages: those that most pages use."""
    pages = Counter(number for each in used for number in each if is_plain[number])
    ranked = sorted((number for number in pages if pages[number] > 1), key=lambda n: (-pages[n], n))
    return {number: rank for rank, number in enumerate(ranked[:most])}


def _pack_page(numbers: list[int], lines: Sequence[Line], common: Mapping[int, int]) -> bytes:
    pieces, start = [], 0
    for (kind, distance), steps in itertools.groupby(_steps(numbers)):
        run = numbers[start : (start := start + len(list(steps)))]
        if kind == _SILENT:
            pieces.append(_number(len(run) << 2))
        elif kind == _REPEAT and (
            len(run) >= _SHORTEST_REPEAT_OF_COMMON or not common.keys() >= set(run)
        ):
            pieces += [_number(len(run) << 3 | _REPEAT), _number(distance)]
        else:
            for is_common, group in itertools.groupby(run, common.__contains__):
                part = list(group)
                if is_common:
                    pieces += [_number(common[number] << 1 | 1) for number in part]
                else:
                    pieces.append(_number(len(part) << 3 | _NEW))
                    pieces += [_pack_line(lines[number]) for number in part]
    return b"".join(pieces) + _END


def _steps(numbers: list[int]) -> Iterator[tuple[int, int]]:
    """How to store each position: its kind, and for a repeat how far back its like is."""
    last_seen: dict[int, int] = {}
    distance = 0
    for position, number in enumerate(numbers):
        if not number:
            yield _SILENT, 0
            continue
        if number not in last_seen:
            distance = 0
        elif not distance or numbers[position - distance] != number:
            distance = position - last_seen[number]
        last_seen[number] = position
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
