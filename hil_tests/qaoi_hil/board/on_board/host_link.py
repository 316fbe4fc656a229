"""Requests to the supervisor, which plays the hardware."""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

BOOTED = b"B"
PROGRAM = b"P"  # The value is an offset in flash, and the data follows.
ERASE = b"E"  # The value is the offset of a block.
TICKS = b"t"  # Answers in microseconds.
READ_RTC = b"c"  # Answers in microseconds from 1970.
SET_RTC = b"C"  # The value is seconds from 1970.
SET_RTC_MEMORY = b"M"
WATCHDOG = b"W"  # The value is milliseconds until it bites.
TIMER = b"T"  # The value is milliseconds until it rings, or -1 for never.
RESET = b"R"  # The value is 1 for a soft reset.
WAIT = b"w"  # The value is microseconds. A timer ends it early.
LIGHT_SLEEP = b"s"  # The value is milliseconds.
DEEP_SLEEP = b"S"  # The value is milliseconds, or 0 for ever.
SET_PIN = b"G"  # The value is the level, plus 2 if it is held. The data is the pin's name.
UART_WRITE = b"U"
UART_READ = b"u"  # The value is milliseconds to wait for a first byte.
I2C_WRITE = b"I"  # The value is the address, and the data the register and its contents.
I2C_READ = b"i"  # The value is the address, and the data the register and a count.

_link: "Any" = None
_serial_number = 0
_is_busy = False
_postponed: "list[Any]" = []
reply = bytearray(48)  # The serial number, a value of 8 bytes, and any data.


def connect(link_fd: int) -> None:
    global _link
    _link = open(link_fd, "r+b")


def request(kind: bytes, value: int = 0, data: bytes = b"") -> int:
    """Return once the supervisor has done it. Some requests end this interpreter instead."""
    global _serial_number, _is_busy
    _serial_number = (_serial_number + 1) & 0xFF
    try:
        _is_busy = True
        _link.write(struct.pack("<B1sq", _serial_number, kind, value) + data)
        # Ctrl-C may have left an earlier answer unread.
        while _link.readinto(reply) and reply[0] != _serial_number:
            pass
    finally:
        _is_busy = False
    while _postponed:
        kept = bytes(reply)
        _postponed.pop()()
        reply[:] = kept
    answer: int = struct.unpack_from("<q", reply, 1)[0]
    return answer


def between_requests(function: "Any") -> None:
    """Call it now, unless its own requests would take the answer to another."""
    if _is_busy:
        _postponed.append(function)
    else:
        function()
