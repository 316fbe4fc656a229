"""Finding a board's serial port, and saying why one will not open."""

import errno
import os

import serial
from serial.tools import list_ports

from qaoi_offline.base.errors import CheckFailed

# FTDI is left out on purpose: it makes the RockBLOCK's USB cable.
_BOARD_VENDORS = {
    0xF055,  # MicroPython
    0x2E8A,  # Raspberry Pi
    0x303A,  # Espressif
    0x10C4,  # Silicon Labs, the CP210x on many ESP32 boards
    0x1A86,  # WCH, the CH340 on many others
}


def find_port() -> str:
    """The port of the only board plugged in. No port is opened to find out."""
    boards = [port.device for port in list_ports.comports() if port.vid in _BOARD_VENDORS]
    if len(boards) == 1:
        return boards[0]
    problem = "several boards are plugged in" if boards else "no board was recognised"
    raise CheckFailed(f"{problem}; name one with --port; {_existing_ports()}")


def why_closed(port: str) -> str:
    """Why `port` failed to open. mpremote gives the same words for every cause."""
    try:
        serial.serial_for_url(port, exclusive=True).close()
    except OSError as error:
        # On Windows pyserial keeps only the text of the cause, and a busy port denies access.
        if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
            return "in use by another program; close Thonny, mpremote or any serial monitor"
        if error.errno == errno.EACCES:
            return "permission denied; join the group that owns the port (often dialout)"
        if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
            return f"no such port; {_existing_ports()}"
        reason = os.strerror(error.errno) if error.errno else "not a serial port"
        return f"cannot open it ({reason}); {_existing_ports()}"
    return "it was busy or absent a moment ago; try again"


def _existing_ports() -> str:
    ports = sorted(list_ports.comports(), key=lambda port: (port.vid is None, port.device))
    if not ports:
        return "there is no serial port: check the cable, or run `qaoi board` for a virtual board"
    named = [
        port.device if port.description == "n/a" else f"{port.device} ({port.description})"
        for port in ports
    ]
    return f"the ports are {', '.join(named)}"
