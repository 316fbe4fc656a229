"""The message that the node sends. The host's decoder takes the layout from here."""

import struct

FORMAT = 1
BACKLOG_FORMAT = 2  # Written by backlog.py, which only a node that samples on a timer has.
DOWNLINK_FORMAT = 3  # The same, with a report on updates after the header.
REPORT_BYTES = 7  # And more while an update arrives.
HEADER = ">BBHI"  # Format, flags, sequence number, sample time in Unix seconds.
HEADER_BYTES = 8
MAX_BYTES = 340

FALLBACK = 1
TIME_LOST = 2
TABLES_DAMAGED = 4
SENSOR_FAILED = 8
STATE_LOST = 16
PLAN_DOUBTED = 32


def encode(flags: int, sequence: int, unix_s: int, reading: bytes) -> bytes:
    return struct.pack(HEADER, FORMAT, flags, sequence & 0xFFFF, unix_s) + reading
