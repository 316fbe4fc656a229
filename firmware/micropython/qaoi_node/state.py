"""What the node must remember across resets, in two files that are written in turn.

A power cut can tear only the file being written, and a checksum shows it.
"""

import struct
from binascii import crc32
from errno import ENOENT

from micropython import const

FORMAT = const(1)
_FILES = ("qaoi_state0", "qaoi_state1")
_TIME_FILE = "qaoi_time"
# Times are in seconds, not slots, so that the state outlives a change of plan.
_FIELDS = (
    "generation",
    "unix_s",
    "age_s",
    "tokens",
    "time_lost",
    "harvest_count",
    "attempts",
    "deliveries",
    "sensor_errors",
    "radio_errors",
)
_LAYOUT = "<BIqqiBqIIII"

# What load() found.
OK, NEW, REPAIRED, LOST = "ok", "new", "repaired", "lost"


class State:
    def __init__(self) -> None:
        self.generation = self.unix_s = self.age_s = self.tokens = self.time_lost = 0
        self.harvest_count = -1
        self.attempts = self.deliveries = self.sensor_errors = self.radio_errors = 0

    def load(self) -> str:
        """Take the newer of the intact files. REPAIRED means that the other was damaged."""
        contents = [_read(name) for name in _FILES]
        if contents == [None, None]:
            return NEW
        intact = [struct.unpack(_LAYOUT, data) for data in map(_unsealed, contents) if data]
        if not intact:
            return LOST
        for name, value in zip(_FIELDS, max(intact)[1:]):
            setattr(self, name, value)
        return OK if len(intact) == len(_FILES) else REPAIRED

    def save(self) -> bool:
        """Whether it was written. A failed write is tried on the same file the next time."""
        self.generation += 1
        data = struct.pack(_LAYOUT, FORMAT, *[getattr(self, name) for name in _FIELDS])
        if _write(_FILES[self.generation % 2], data + _seal(data)):
            return True
        self.generation -= 1
        return False


def leave_time(unix_ms: int) -> None:
    """Keep the time for the boot that follows at once."""
    _write(_TIME_FILE, struct.pack("<q", unix_ms))


def take_time() -> "int | None":
    """The time left for this boot, if any. No later boot gets it."""
    content = _read(_TIME_FILE)
    if not content or not _write(_TIME_FILE, b"") or len(content) != 8:
        return None
    return int(struct.unpack("<q", content)[0])


def _seal(data: bytes) -> bytes:
    return struct.pack("<I", crc32(data))


def _unsealed(content: "bytes | None") -> "bytes | None":
    if not content or len(content) != struct.calcsize(_LAYOUT) + 4 or content[0] != FORMAT:
        return None
    return content[:-4] if content[-4:] == _seal(content[:-4]) else None


def _write(name: str, content: bytes) -> bool:
    try:
        with open(name, "wb") as file:
            file.write(content)
        return True
    except OSError as error:
        print("qaoi: cannot write", name, repr(error))
        return False


def _read(name: str) -> "bytes | None":
    """None only if there is no such file."""
    try:
        with open(name, "rb") as file:
            return bytes(file.read(struct.calcsize(_LAYOUT) + 5))
    except OSError as error:
        return None if error.errno == ENOENT else b""
