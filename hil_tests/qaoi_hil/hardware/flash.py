"""The files that the node writes, and what a power cut or a flipped bit does to them."""

import re
from random import Random

from qaoi_node.update_format import KEY_FILE

_STATE_PREFIX, _BACKLOG_PREFIX = "qaoi_state", "qaoi_backlog"
BLOCK_BYTES, FREE_BLOCKS = 4096, 256
# The folders that stand for the flashed firmware and plan. They stay empty, so that the board's
# own files are found in their place.
_FIRMWARE, _PLAN = 1, 2
INLINE_BYTES = 128
"""littlefs keeps a file this small in its folder's own block, so it needs no free one. That is an
ESP32's limit, and the lowest: see extmod/vfs_lfsx.c in MicroPython's source."""


class Flash:
    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self.files: dict[str, bytes] = {}
        self.folders: set[str] = set()
        self._damaged: set[str] = set()

    def prepare_for_updates(self, key: bytes) -> None:
        """As `qaoi flash` leaves a board."""
        self.files |= {KEY_FILE: key, f"qaoi/{_FIRMWARE}-{_PLAN}.use": b""}
        self.folders |= {"qaoi", f"qaoi/{_FIRMWARE}", f"qaoi/{_PLAN}"}

    @property
    def has_later_plan(self) -> bool:
        """Whether a marker puts another plan in use than the flashed one."""
        markers = (re.fullmatch(r"qaoi/\d+-(\d+)\.use", name) for name in self.files)
        return any(int(marker[1]) > _PLAN for marker in markers if marker)

    def holds(self, content: bytes) -> bool:
        return any(content in each for name, each in self.files.items() if "/" not in name)

    def listing(self) -> list[tuple[str, int]]:
        sizes = [(name, len(content)) for name, content in self.files.items()]
        return sizes + [(name, -1) for name in sorted(self.folders)]

    def remove(self, name: str) -> None:
        self.files.pop(name, None)
        self.folders.discard(name)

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


def is_backlog(name: str) -> bool:
    return name.startswith(_BACKLOG_PREFIX)
