"""Bare payloads: in hex, or in a file as Iridium's e-mail and DirectIP services give them."""

import re
import struct
from datetime import UTC, datetime

from qaoi_field.delivery import Delivery
from qaoi_node.message import MAX_BYTES
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile

_HEX = re.compile(r"(?:0x)?((?:[0-9a-f]{2}[\s:]*+)++)", re.IGNORECASE)
_BYTE_VALUES_OF_TEXT = frozenset(b"\0\t\n\r")
_ATTACHMENT_NAME = re.compile(r"(\d{15})[-_](\d{1,6})(?!\d)")
# DirectIP: a revision and a length, then elements that each have a kind and a length.
_ELEMENT = struct.Struct(">BH")
_SESSION = struct.Struct(">4x15sBH2xI")  # IMEI, status, MOMSN, Unix time.
_REVISION, _SESSION_KIND, _PAYLOAD_KIND = 1, 1, 2


def is_hex(text: str) -> bool:
    return bool(_HEX.fullmatch(text.strip()))


def from_hex(text: str, place: str) -> bytes:
    if not (digits := _HEX.fullmatch(text.strip())):
        raise InputError(f"{place}: not a payload in hex; give two digits for each byte")
    return bytes.fromhex(re.sub(r"[\s:]", "", digits[1]))


def read_hex_lines(file: InputFile) -> list[Delivery]:
    return [
        Delivery(None, "", None, from_hex(line, f"{file.path}: line {number}"))
        for number, line in enumerate(file.data_text().split("\n"), 1)
        if line.strip()
    ]


def is_binary(file: InputFile) -> bool:
    """Ours start with a byte that is in no text. Only a name tells another firmware's."""
    data = file.data
    if data and data[0] < 32 and data[0] not in _BYTE_VALUES_OF_TEXT:
        return True
    is_ours_in_hex = data[:2] in (b"01", b"02") and is_hex(data.decode("latin-1"))
    is_named = file.path.suffix.lower() in (".sbd", ".bin")
    return is_named and len(data) <= MAX_BYTES and not is_ours_in_hex


def read_binary(file: InputFile) -> Delivery:
    if delivery := _direct_ip(file.data):
        return delivery
    name = _ATTACHMENT_NAME.match(file.path.name)
    return Delivery(None, name[1] if name else "", int(name[2]) if name else None, file.data)


def _direct_ip(data: bytes) -> Delivery | None:
    if len(data) < _ELEMENT.size or _ELEMENT.unpack_from(data) != (_REVISION, len(data) - 3):
        return None
    elements, at = {}, _ELEMENT.size
    while at + _ELEMENT.size <= len(data):
        kind, size = _ELEMENT.unpack_from(data, at)
        at += _ELEMENT.size + size
        elements[kind] = data[at - size : at]
    if at != len(data) or len(elements.get(_SESSION_KIND, b"")) != _SESSION.size:
        return None
    imei, _, momsn, unix_s = _SESSION.unpack(elements[_SESSION_KIND])
    if not imei.isdigit():
        return None
    time = datetime.fromtimestamp(unix_s, UTC)
    return Delivery(time, imei.decode(), momsn, elements.get(_PAYLOAD_KIND, b""))
