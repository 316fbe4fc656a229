# One page of a threshold table, unpacked into RAM. docs/internals/table-format.md gives the format.
# This file stays small enough for MicroPython 1.9.2 to compile in a 9 KB heap.

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator


class Page:
    # A position with b tokens has the cell `cells[lines[position - first] + b]`: the age from
    # which to send, 0 for never, or minus the index of a list of switch points that ends in 0.
    # Line 0 is all zeros, and serves every position that never sends.

    def __init__(self, span: int, bucket: int, cells: int, cell_bytes: int) -> None:
        self.span = span
        self.bucket = bucket
        # A range gives the size without a temporary copy, for which the heap has no room.
        self.lines = array("H", range(span))
        self.cells = array("h" if cell_bytes == 2 else "i", range(cells))
        for index in range(bucket + 1):
            self.cells[index] = 0
        self.first = self.end = self.kept_cells = 0

    def sends(self, position: int, age: int, tokens: int) -> bool:
        if not self.first <= position < self.end:
            self.turn_to(position)
        if not tokens:
            return False
        cell = self.cells[self.lines[position - self.first] + tokens]
        if cell >= 0:
            return 0 < cell <= age
        point = -cell
        while 0 < self.cells[point] <= age:
            point += 1
        return (point + cell) & 1 == 1

    def is_active(self, position: int) -> bool:
        # Whether any age and number of tokens sends here.
        if not self.first <= position < self.end:
            self.turn_to(position)
        return self.lines[position - self.first] != 0

    def turn_to(self, position: int) -> None:
        raise IndexError(position)

    def unpack_common(self, data: "Iterator[int]") -> None:
        # The lines that many pages use. They come first in `cells`, and stay.
        self._bytes = data
        self._free = self.bucket + 1
        for _ in range(self._number()):
            self._line()
        self.kept_cells = self._free

    def unpack(self, data: "Iterator[int]", first: int) -> None:
        self.end = 0
        self._bytes = data
        self._free = self.kept_cells
        lines = self.lines
        end = 0
        while True:
            code = self._number()
            if not code:
                break
            start = end
            if code & 1:  # one position with a common line
                end += 1
                lines[start] = (code + 1 >> 1) * self.bucket
            elif code & 2 == 0:  # silent positions
                end += code >> 2
                for index in range(start, end):
                    lines[index] = 0
            else:  # new lines, or those of earlier positions
                end += code >> 3
                distance = code & 4 and self._number()
                for index in range(start, end):
                    lines[index] = lines[index - distance] if distance else self._line()
        del self._bytes
        self.first = first
        self.end = first + end

    def _line(self) -> int:
        index = self._free
        self._free = end = index + self.bucket
        cell = 0
        while index < end:
            code = self._number()
            count = 1
            if code & 1 == 0:
                cell = code >> 1
            elif code & 2:
                cell = self._switch_points(code >> 2)
            else:
                count = code >> 2
            for _ in range(count):
                self.cells[index] = cell
                index += 1
        return end - self.bucket - 1

    def _switch_points(self, count: int) -> int:
        start = self._free
        self._free += count + 1
        age = 0
        for index in range(start, start + count):
            age += self._number()
            self.cells[index] = age
        self.cells[start + count] = 0
        return -start

    def _number(self) -> int:
        number = 0
        while True:
            byte = next(self._bytes)
            number = number << 7 | byte & 127
            if byte < 128:
                return number
