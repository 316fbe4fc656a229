"""Requests to the supervisor, which plays the hardware."""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BOOTED = b"B"
PROGRAM = b"P"  # The value is an offset in flash, and the data follows.
ERASE = b"E"  # The value is the offset of a block.
SET_CLOCK = b"C"  # The value is microseconds ahead of the host.
WATCHDOG = b"W"  # The value is milliseconds until it bites.
RESET = b"R"  # The value is the reset cause.
DEEP_SLEEP = b"S"  # The value is milliseconds, or 0 for ever.

_link: "Any" = None
_serial_number = 0


def connect(link_fd: int) -> None:
    global _link
    _link = open(link_fd, "r+b")


def request(kind: bytes, value: int = 0, data: bytes = b"") -> None:
    """Return once the supervisor has done it. Some requests end this interpreter instead."""
    global _serial_number
    _serial_number = (_serial_number + 1) & 0xFF
    _link.write(struct.pack("<B1sq", _serial_number, kind, value) + data)
    # Ctrl-C may have left an earlier answer unread.
    while _link.read(1)[0] != _serial_number:
        pass
