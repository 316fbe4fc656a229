# A threshold table in one file of sealed blocks. One page of it is in RAM at a time.

import os
import sys
from binascii import crc32

from qaoi_node.page import Page

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import BinaryIO

    from qaoi_node.interfaces import PlanModule

INDEX_ENTRIES = 64
_CHUNK_BYTES = 128


class Damaged(Exception):
    # A generated file is missing or corrupt, or belongs to another plan.
    pass


class Table(Page):
    # Made as Table(*plan.TABLE) or Table(*plan.FALLBACK). A lookup on another page than the
    # last reads two blocks, however long the table, and may raise Damaged. Any other lookup
    # allocates nothing.

    def __init__(
        self,
        name: str,
        positions: int,
        span: int,
        bucket: int,
        cells: int,
        cell_bytes: int,
        width: int,
        stamp: int,
        checksum: int,
    ) -> None:
        super().__init__(span, bucket, cells, cell_bytes)
        self.name = name
        self.positions = positions
        self._width = width
        self._stamp = stamp
        self._checksum = checksum
        self.damaged_page = -1

    def has(self, position: int) -> bool:
        # Whether a lookup there will work. Damage costs only the page that it is in.
        if not self.first <= position < self.end:
            if position // self.span == self.damaged_page:
                return False
            try:
                self.turn_to(position)
            except Damaged:
                self.damaged_page = position // self.span
                return False
        return True

    def is_whole(self) -> bool:
        # This reads all of the file, so the node leaves it to `qaoi status`.
        try:
            with self.open() as file:
                return _crc(file, 1 << 29, 0) == self._checksum
        except OSError:
            return False

    def turn_to(self, position: int) -> None:
        if not 0 <= position < self.positions:
            raise IndexError(position)
        number = position // self.span
        try:
            with self.open() as file:
                if not self.kept_cells:
                    self.unpack_common(self._page(file, 0))
                self.unpack(self._page(file, number + 1), number * self.span)
        except OSError:
            raise Damaged(self.name)

    def open(self) -> "BinaryIO":
        file: "BinaryIO" = open(find(self.name, ""), "rb")
        return file

    def block(self, file: "BinaryIO", entry: int) -> bytes:
        # Entry 0 is the common lines, and entry n + 1 page n.
        return bytes(file.read(self._enter_entry(file, entry)))

    def _page(self, file: "BinaryIO", entry: int) -> "Iterator[int]":
        self._enter_entry(file, entry)
        while True:
            yield from file.read(_CHUNK_BYTES)

    def _enter_entry(self, file: "BinaryIO", entry: int) -> int:
        width = self._width
        index_block = entry // INDEX_ENTRIES * (width + INDEX_ENTRIES * width + 4)
        self._enter_block(file, index_block)
        file.seek(entry % INDEX_ENTRIES * width, 1)
        return self._enter_block(file, int.from_bytes(file.read(width), "big"))

    def _enter_block(self, file: "BinaryIO", offset: int) -> int:
        # Check the block at `offset`, go to the start of its data, and return their size.
        file.seek(offset)
        size = int.from_bytes(file.read(self._width), "big")
        if _crc(file, size, self._stamp + offset).to_bytes(4, "big") != file.read(4):
            raise Damaged(self.name)
        file.seek(offset + self._width)
        return size


def load_plan() -> "PlanModule":
    # The fallback cannot be found without the plan, so a bundle holds the plan twice.
    try:
        return _load_sealed("qaoi_plan")
    except (Damaged, OSError):
        return _load_sealed("qaoi_spare")


def _load_sealed(name: str) -> "PlanModule":
    # Importing corrupt bytecode can crash the interpreter, so the seal is checked first: the
    # file ends in 8 hex digits of CRC-32 and a newline.
    path = find(name, ".py", ".mpy")
    if not path:
        raise Damaged(name)
    with open(path, "rb") as file:
        if ("%08x\n" % _crc(file, os.stat(path)[6] - 9, 0)).encode() != file.read(9):
            raise Damaged(name)
    sys.modules.pop(name, None)
    plan: "PlanModule" = __import__(name)
    del sys.modules[name]
    return plan


def find(name: str, *suffixes: str) -> str:
    # The file that `import` would take, or "" if there is none.
    for folder in sys.path:
        for suffix in suffixes:
            path = (folder.rstrip("/") + "/" if folder else "") + name + suffix
            try:
                os.stat(path)
                return path
            except OSError:
                pass
    return ""


def _crc(file: "BinaryIO", size: int, crc: int) -> int:
    while size > 0 and (chunk := file.read(min(size, _CHUNK_BYTES))):
        crc = crc32(chunk, crc)
        size -= len(chunk)
    return crc
