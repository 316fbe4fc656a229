"""The parts of an update, kept on flash as they came. Each carries its own proof, so a torn or
damaged one simply counts as missing.
"""

import os
import struct
from hashlib import sha256

from qaoi_node.update_format import (
    HEAD_BYTES,
    KEY_FILE,
    PART_BYTES,
    PART_FORMAT,
    PART_HEAD,
    TAG_BYTES,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from qaoi_node.clock import Clock

FILE = "qaoi_parts"
RECORD_BYTES = 1 + PART_BYTES  # Its length, and the part, padded.


def _key() -> bytes:
    try:
        with open(KEY_FILE, "rb") as file:
            return bytes(file.read(64))
    except OSError:
        return b""


def head_of(part: bytes, key: bytes = b"") -> "tuple[int, ...] | None":
    """Number, index, count of parts and KB needed. None unless the owner made it for this node."""
    key = key or _key()
    if len(key) < 16 or not HEAD_BYTES + TAG_BYTES < len(part) <= PART_BYTES:
        return None
    digest = part[:-TAG_BYTES]
    for pad in (0x36, 0x5C):  # RFC 2104
        digest = sha256(bytes(byte ^ pad for byte in key + bytes(64 - len(key))) + digest).digest()
    if part[0] != PART_FORMAT or digest[:TAG_BYTES] != part[-TAG_BYTES:]:
        return None
    return struct.unpack(PART_HEAD, part[:HEAD_BYTES])[1:]


def stored(number: int, clock: "Clock") -> "Iterator[tuple[int, int, int]]":
    """Of each intact part of that update: its index, the count, and its place in the file."""
    key, at = _key(), 0
    try:
        with open(FILE, "rb") as file:
            while record := file.read(RECORD_BYTES):
                clock.now_ms()  # Feeds the watchdog.
                head = head_of(record[1 : 1 + record[0]], key)
                if head and head[0] == number:
                    yield head[1], head[2], at
                at += RECORD_BYTES
    except OSError:
        pass


def add(part: bytes) -> None:
    with open(FILE, "ab") as file:
        torn_bytes = file.seek(0, 2) % RECORD_BYTES  # Only on FAT does it open at the end.
        record = bytes((len(part),)) + part + bytes(PART_BYTES - len(part))
        file.write(bytes(-torn_bytes % RECORD_BYTES) + record)


def clear() -> None:
    try:
        os.remove(FILE)
    except OSError:
        pass


def start_s(at: int) -> int:
    """When the update may take over. Its first part, at that place, begins with this."""
    with open(FILE, "rb") as file:
        file.seek(at + 1 + HEAD_BYTES)
        return int.from_bytes(file.read(4), "big")
