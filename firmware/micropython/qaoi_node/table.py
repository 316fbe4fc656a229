# A threshold table whose pages are sealed files, of which one is in RAM at a time.

import os
import sys
from binascii import crc32

from qaoi_node.page import Page

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# A sealed file ends in two fields, each of 8 hex digits and one more byte: a tag that names
# its content, and the CRC-32 of all that comes before this last field.
_FIELD_BYTES = 9
_CHUNK_BYTES = 256


class Damaged(Exception):
    # A generated file is missing or corrupt, or belongs to another plan.
    pass


class Table(Page):
    # Made as Table(*plan.TABLE) or Table(*plan.FALLBACK). A lookup on another page than the
    # last reads that page's file, and may raise Damaged. Any other allocates nothing.

    def __init__(
        self,
        prefix: str,
        positions: int,
        span: int,
        bucket: int,
        cells: int,
        cell_bytes: int,
        stamp: int,
        checksum: int,
    ) -> None:
        super().__init__(span, bucket, cells, cell_bytes)
        self.prefix = prefix
        self.positions = positions
        self._stamp = stamp
        self._checksum = checksum

    def verify(self) -> None:
        # Raise Damaged unless every page is whole and is the one that this plan was built with.
        checksum = 0
        for number in range((self.positions + self.span - 1) // self.span):
            tag = _checked_tag(self.prefix + str(number), self._stamp + number)
            checksum = crc32(tag, checksum)
        if checksum != self._checksum:
            raise Damaged(self.prefix + "*: pages of another plan")

    def turn_to(self, position: int) -> None:
        if not 0 <= position < self.positions:
            raise IndexError(position)
        number = position // self.span
        self.unpack(self.read_page(number), number * self.span)

    def read_page(self, number: int) -> bytes:
        data: bytes = load_sealed(self.prefix + str(number), self._stamp + number).DATA
        return data


def load_plan() -> "Any":
    # The fallback cannot be found without the plan, so a bundle holds the plan twice.
    try:
        return load_sealed("qaoi_plan")
    except Damaged:
        return load_sealed("qaoi_spare")


def load_sealed(name: str, stamp: int = 0) -> "Any":
    # Importing corrupt bytecode can crash the interpreter, so the seal is checked first.
    _checked_tag(name, stamp)
    sys.modules.pop(name, None)
    module = __import__(name)
    del sys.modules[name]  # so that it is freed once the caller lets go
    return module


def _checked_tag(name: str, stamp: int) -> bytes:
    path, size = _find(name)
    crc = stamp
    left = size - 2 * _FIELD_BYTES
    try:
        with open(path, "rb") as file:
            while left > 0:
                crc = crc32(file.read(min(left, _CHUNK_BYTES)), crc)
                left -= _CHUNK_BYTES
            tag = file.read(_FIELD_BYTES)
            if file.read(_FIELD_BYTES) == ("%08x\n" % crc32(tag, crc)).encode():
                return tag
    except OSError:
        raise Damaged(path + ": unreadable")
    raise Damaged(path + ": wrong checksum")


def _find(name: str) -> "tuple[str, int]":
    # The file that `import` would take, and its size.
    for folder in sys.path:
        stem = folder.rstrip("/") + "/" + name if folder else name
        for path in (stem + ".py", stem + ".mpy"):
            try:
                return path, os.stat(path)[6]
            except OSError:
                pass
    raise Damaged(name + ": missing")
