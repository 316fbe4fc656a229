"""The files that the node writes, and what a power cut or a flipped bit does to them."""

from random import Random

_STATE_PREFIX = "qaoi_state"
INLINE_BYTES = 128
"""littlefs keeps a file this small in its folder's own block, so it needs no free one. That is an
ESP32's limit, and the lowest: see extmod/vfs_lfsx.c in MicroPython's source."""


class Flash:
    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self.files: dict[str, bytes] = {}
        self._damaged: set[str] = set()

    @property
    def damaged_state_files(self) -> int:
        return sum(map(is_state, self._damaged))

    def write(self, name: str, content: bytes, appends: bool) -> None:
        self.files[name] = self.files.get(name, b"") * appends + content
        self._damaged.discard(name)

    def tear(self, name: str, content: bytes, appends: bool) -> None:
        """FAT keeps a part of the new content, and littlefs all of the old."""
        if name not in self.files or self._rng.random() < 0.5:
            self.write(name, content[: self._rng.randrange(len(content) or 1)], appends)
            self._damaged.add(name)

    def corrupt_state(self, count: int) -> None:
        rng = self._rng
        names = [name for name in self.files if is_state(name) and name not in self._damaged]
        for name in rng.sample(names, min(len(names), count)):
            content = bytearray(self.files[name])
            content[rng.randrange(1, len(content))] ^= 1 << rng.randrange(8)
            self.files[name] = bytes(content)
            self._damaged.add(name)


def is_state(name: str) -> bool:
    return name.startswith(_STATE_PREFIX)
