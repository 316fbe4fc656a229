# A threshold table whose pages are sealed files, of which one is in RAM at a time.

import os
import sys
from binascii import crc32, unhexlify

from qaoi_node.page import Page

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

# A sealed file ends in two fields, each of 8 hex digits and one more byte: a tag that names
# its content, and the CRC-32 of all that comes before this last field.
_FIELD_BYTES = 9
_CHUNK_BYTES = 256
PAGE_MARK = b"PAGE"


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
            _, tag = _checked(self.prefix + str(number), self._stamp + number)
            checksum = crc32(tag, checksum)
        if checksum != self._checksum:
            raise Damaged(self.prefix + "*: pages of another plan")

    def turn_to(self, position: int) -> None:
        if not 0 <= position < self.positions:
            raise IndexError(position)
        number = position // self.span
        try:
            with self.open_page(number) as file:
                self.unpack(page_bytes(file), number * self.span)
        except OSError:
            raise Damaged(self.prefix + str(number) + ": unreadable")

    def open_page(self, number: int) -> "Any":
        path, _ = _checked(self.prefix + str(number), self._stamp + number)
        return open(path, "rb")


def page_bytes(file: "Any") -> "Iterator[int]":
    # The bytes after the mark in a page's DATA. A page is read, not imported: the interpreter
    # never frees the names of a module and its file, so imports would slowly fill the heap.
    if file.read(1) == b"M":  # bytecode holds a bytes literal as it is
        content = file.read()
        yield from memoryview(content)[content.index(PAGE_MARK) + len(PAGE_MARK) :]
    else:
        for line in file:
            if line.startswith(b'    b"\\x'):
                yield from unhexlify(line.split(b'"')[1].replace(b"\\x", b""))


def load_plan() -> "Any":
    # The fallback cannot be found without the plan, so a bundle holds the plan twice.
    try:
        return load_sealed("qaoi_plan")
    except Damaged:
        return load_sealed("qaoi_spare")


def load_sealed(name: str) -> "Any":
    # Importing corrupt bytecode can crash the interpreter, so the seal is checked first.
    _checked(name, 0)
    sys.modules.pop(name, None)
    module = __import__(name)
    del sys.modules[name]  # so that it is freed once the caller lets go
    return module


def _checked(name: str, stamp: int) -> "tuple[str, bytes]":
    # The path and the tag of a module whose seal holds.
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
                return path, tag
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
