"""Packed pages -> one file of sealed blocks. `qaoi_node.table` is the reader."""

import io
import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qaoi_codegen.packing import PackedPages
from qaoi_node.table import INDEX_ENTRIES, Table

_SEAL_BYTES = 4
_KEYS = "name", "positions", "span", "bucket", "cells", "cell_bytes", "width", "stamp", "checksum"


@dataclass(frozen=True)
class TableFile:
    content: bytes
    shape: tuple[Any, ...]
    """What `qaoi_node.table.Table` takes."""

    @property
    def name(self) -> str:
        return str(self.shape[0])

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(zip(_KEYS, self.shape, strict=True))

    def reader(self) -> Table:
        return _TableInMemory(self)

    def blocks(self) -> list[bytes]:
        """The common lines, and then each page."""
        reader = self.reader()
        file, pages = reader.open(), -(-reader.positions // reader.span)
        return [reader.block(file, entry) for entry in range(1 + pages)]


class _TableInMemory(Table):
    def __init__(self, table: TableFile) -> None:
        super().__init__(*table.shape)
        self._content = table.content

    def open(self) -> io.BytesIO:
        return io.BytesIO(self._content)


def table_file(packed: PackedPages, name: str) -> TableFile:
    layout = name, packed.positions, packed.span, packed.bucket, packed.cells, packed.cell_bytes
    return sealed_table(layout, [packed.common, *packed.pages])


def sealed_table(layout: Sequence[Any], entries: Sequence[bytes | None]) -> TableFile:
    """The index comes first. Its entry 0 leads to the common lines, and entry n + 1 to page n.

    A page that is None is left out, and reads as damaged.
    """
    blocks = [block for block in dict.fromkeys(entries) if block is not None]
    index_blocks = -(-len(entries) // INDEX_ENTRIES)
    for width in itertools.count(2):
        index_bytes = len(entries) * width + index_blocks * (width + _SEAL_BYTES)
        sizes = (width + len(block) + _SEAL_BYTES for block in blocks)
        *starts, size = itertools.accumulate(sizes, initial=index_bytes)
        if size < 256**width:
            break
    start_of: dict[bytes | None, int] = dict(zip(blocks, starts, strict=True))
    start_of[None] = 256**width - 1
    index = b"".join(start_of[entry].to_bytes(width, "big") for entry in entries)
    step = INDEX_ENTRIES * width
    blocks[:0] = [index[start : start + step] for start in range(0, len(index), step)]

    # It seeds the seals, so no block passes in another table. With an offset, still a small int.
    stamp = zlib.crc32(repr((*layout[1:], width)).encode() + b"".join(blocks)) >> 3
    content = bytearray()
    for block in blocks:
        seal = zlib.crc32(block, stamp + len(content)).to_bytes(_SEAL_BYTES, "big")
        content += len(block).to_bytes(width, "big") + block + seal
    return TableFile(bytes(content), (*layout, width, stamp, zlib.crc32(content)))
