"""Bare payloads: in hex, or each in a file of its own, as Iridium attaches them to e-mails."""

import re
from pathlib import Path

from qaoi_field.delivery import Delivery, Entry, damaged
from qaoi_field.logs import direct_ip
from qaoi_offline.base.files import InputFile

MAX_PAYLOAD_BYTES = 1960
"""Of any SBD modem."""
NOT_HEX = "not a payload in hex; give two digits for each byte"

_HEX = re.compile(r"(?:0x)?((?:[0-9a-f]{2}[\s:]*+)++)", re.IGNORECASE)
_SUFFIX = re.compile(r"\.(?:i?sbd|bin)(?:\.gz)*$", re.IGNORECASE)
_BYTE_VALUES_OF_TEXT = frozenset(b"\0\t\n\r")
_ATTACHMENT_NAME = re.compile(r"(?<!\d)(\d{15})[-_](\d{1,6})(?!\d)")
_IRIDIUM_IMEI = re.compile(r"(?<!\d)30\d{13}(?!\d)")


def from_hex(text: str) -> bytes | None:
    digits = _HEX.fullmatch(text.strip())
    return bytes.fromhex(re.sub(r"[\s:]", "", digits[1])) if digits else None


def is_hex_lines(text: str) -> bool:
    first = [line for _, line in lines(text[:100_000])]
    return 2 * sum(bool(_HEX.fullmatch(line)) for line in first) > len(first)


def read_hex_lines(path: Path, text: str) -> list[Entry]:
    entries: list[Entry] = []
    for number, line in lines(text):
        place, data = f"{path}: line {number}", from_hex(line)
        entries += read_bytes(place, data) if data else [damaged(f"{place}: {NOT_HEX}")]
    return entries


def read_bytes(place: str, data: bytes) -> list[Entry]:
    if direct_ip.begins(data):
        return direct_ip.read(place, data)
    return [Delivery(None, "", None, data)]


def is_named_as_payload(file: InputFile) -> bool:
    """Only its name tells another firmware's, which may look like anything."""
    return len(file.data) <= MAX_PAYLOAD_BYTES and bool(_SUFFIX.search(file.path.name))


def begins_as_binary(file: InputFile) -> bool:
    """Ours start with a byte that is in no text."""
    data = file.data
    return (
        0 < len(data) <= MAX_PAYLOAD_BYTES and data[0] < 32 and data[0] not in _BYTE_VALUES_OF_TEXT
    )


def read_binary(file: InputFile) -> Delivery:
    name = _ATTACHMENT_NAME.search(file.path.name)
    return Delivery(None, name[1] if name else "", int(name[2]) if name else None, file.data)


def imei_in(path: Path) -> str:
    """That in its name, or else in the nearest folder's."""
    found = _IRIDIUM_IMEI.findall(str(path))
    return found[-1] if found else ""


def lines(text: str) -> list[tuple[int, str]]:
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in numbered if line and not line.startswith("#")]
