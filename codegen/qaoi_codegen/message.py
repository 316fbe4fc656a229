"""The node's messages, decoded on the ground."""

import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from qaoi_node import message as layout
from qaoi_offline.errors import InputError
from qaoi_offline.timeline import iso_utc

_FLAGS = {
    "fallback": layout.FALLBACK,
    "time_lost": layout.TIME_LOST,
    "tables_damaged": layout.TABLES_DAMAGED,
    "sensor_failed": layout.SENSOR_FAILED,
    "state_lost": layout.STATE_LOST,
}


@dataclass(frozen=True)
class Message:
    sequence: int
    """Counts attempts from 1, modulo 65536; so a gap is a loss and a repeat is a duplicate."""
    sampled_at: datetime
    flags: tuple[str, ...]
    reading: bytes

    def to_json(self) -> dict[str, Any]:
        return {
            "sequence": self.sequence,
            "sampled_at": iso_utc(self.sampled_at),
            "flags": list(self.flags),
            "reading": self.reading.hex(),
        }


def decode(payload: bytes) -> Message:
    """Decode one message, as the satellite service delivers it."""
    if not layout.HEADER_BYTES <= len(payload) <= layout.MAX_BYTES:
        raise InputError(
            f"a qaoi message has {layout.HEADER_BYTES} to {layout.MAX_BYTES} bytes, and this has "
            f"{len(payload)}; give one whole payload"
        )
    number, flags, sequence, unix_s = struct.unpack_from(layout.HEADER, payload)
    if number != layout.FORMAT:
        raise InputError(
            f"the first byte is {number}, and this qaoi reads format {layout.FORMAT}; "
            "give the payload alone, or upgrade qaoi"
        )
    return Message(
        sequence,
        datetime.fromtimestamp(unix_s, UTC),
        tuple(name for name, bit in _FLAGS.items() if flags & bit),
        bytes(payload[layout.HEADER_BYTES :]),
    )
