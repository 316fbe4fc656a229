"""Iridium's DirectIP messages, alone or joined end to end.

Each is a revision and a length, then elements that each have a kind and a length.
"""

import re
import struct
from datetime import UTC, datetime

from qaoi_field.delivery import Delivery, Entry, Skipped, damaged
from qaoi_field.logs.fields import is_failure

_HEAD = struct.Struct(">BH")
_SESSION = struct.Struct(">4x15sBH2xI")  # IMEI, status, MOMSN, Unix time.
_REVISION = 1
_MO_HEADER, _MO_PAYLOAD, _MO_CONFIRMATION = 0x01, 0x02, 0x05
_MT_HEADER, _MT_PAYLOAD, _MT_CONFIRMATION = 0x41, 0x42, 0x44
# The kind and length of each element that has a fixed one. The second is the location.
_FIXED_HEADS = (b"\x01\0\x1c", b"\x03\0\x0b", b"\x05\0\x01", b"\x41\0\x15", b"\x44\0\x19")
_START = re.compile(rb"\x01..(?:\x01\0\x1c|\x41\0\x15|\x44\0\x19).{4}\d{15}", re.DOTALL)


def begins(data: bytes) -> bool:
    """One of our messages that began so would date from 1970."""
    if len(data) <= _HEAD.size or data[0] != _REVISION:
        return False
    is_fixed = any(head.startswith(data[3:6]) for head in _FIXED_HEADS)
    return is_fixed or len(_elements(data[: _end(data, 0)]).get(_MO_HEADER, b"")) == _SESSION.size


def read(place: str, data: bytes) -> list[Entry]:
    """A message that is cut short ends where the next begins."""
    entries, at = [], 0
    starts = [found.start() for found in _START.finditer(data, 1)]
    for limit in (*starts, len(data)):
        while at < limit:
            end = _end(data, at)
            elements = _elements(data[at:end]) if end <= limit else {}
            entries.append(_entry(f"{place}: byte {at}", elements))
            # Some servers end each message with a newline.
            at = end if elements and data[end : min(end + 3, limit)].strip() else limit
    return entries


def _end(data: bytes, at: int) -> int:
    return at + _HEAD.size + int.from_bytes(data[at + 1 : at + _HEAD.size])


def _elements(message: bytes) -> dict[int, bytes]:
    """None at all, unless they fill it exactly."""
    elements, at = {}, _HEAD.size
    while at + _HEAD.size <= len(message):
        elements[message[at]] = message[at + _HEAD.size : (end := _end(message, at))]
        at = end
    return elements if at == len(message) == _end(message, 0) and message[0] == _REVISION else {}


def _entry(place: str, elements: dict[int, bytes]) -> Entry:
    if len(header := elements.get(_MO_HEADER, b"")) == _SESSION.size:
        imei, status, momsn, unix_s = _SESSION.unpack(header)
        if imei.isdigit():
            has_failed = is_failure(str(status))
            payload = b"" if has_failed else elements.get(_MO_PAYLOAD, b"")
            time = datetime.fromtimestamp(unix_s, UTC)
            return Delivery(time, imei.decode(), momsn, payload, has_failed=has_failed)
    elif (imei := elements.get(_MT_HEADER, b"")[4:19]).isdigit():
        return Delivery(None, imei.decode(), None, elements.get(_MT_PAYLOAD, b""), is_downlink=True)
    elif elements.keys() & {_MO_CONFIRMATION, _MT_CONFIRMATION}:
        return Skipped(f"{place}: a DirectIP confirmation, which holds no message")
    return damaged(f"{place}: a DirectIP message that is cut short or spoilt")
