"""The virtual board's flash chip, where power can fail in the middle of a write."""

import os
import tempfile
from typing import NamedTuple

ERASED = b"\xff"


class BlockWrite(NamedTuple):
    """One program or erase operation, within one block."""

    offset: int
    data: bytes

    def torn(self) -> "BlockWrite":
        """What reaches the chip if the power fails half way."""
        return BlockWrite(self.offset, self.data[: len(self.data) // 2])


class Storage:
    """A nameless file. The interpreter reads it directly, and asks the host for each write."""

    def __init__(self, image: bytes) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - closed by close()
        self._file.write(image)
        self.size_bytes = len(image)
        self.write_count = 0
        self.cut_at_write: int | None = None
        self.journal: list[BlockWrite] | None = None

    def fileno(self) -> int:
        return self._file.fileno()

    def image(self) -> bytes:
        return os.pread(self.fileno(), self.size_bytes, 0)

    def write(self, write: BlockWrite) -> bool:
        """Apply the write, and return whether the power held."""
        self.write_count += 1
        power_held = self.write_count != self.cut_at_write
        if not power_held:
            write = write.torn()
        os.pwrite(self.fileno(), write.data, write.offset)
        if self.journal is not None:
            self.journal.append(write)
        return power_held

    def close(self) -> None:
        self._file.close()
