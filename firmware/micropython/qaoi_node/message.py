"""The message that the node sends. The host's decoder takes the layout from here."""

import struct

FORMAT = 1
HEADER = ">BBHI"  # Format, flags, sequence number, sample time in Unix seconds.
HEADER_BYTES = 8
MAX_BYTES = 340

FALLBACK = 1
TIME_LOST = 2
TABLES_DAMAGED = 4
SENSOR_FAILED = 8
STATE_LOST = 16


def encode(flags: int, sequence: int, unix_s: int, reading: bytes) -> bytes:
    return struct.pack(HEADER, FORMAT, flags, sequence & 0xFFFF, unix_s) + reading
