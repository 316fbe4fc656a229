"""What Rock7, Cloudloop and CloudConnect post, as JSON or a form, within a server's own records."""

import base64
import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from qaoi_field.delivery import Entry, Skipped, damaged
from qaoi_field.logs.containers import NotALog
from qaoi_field.logs.fields import DateOrder, Fields
from qaoi_field.logs.payloads import NOT_HEX, from_hex
from qaoi_offline.inputs.dates import with_century

_MAX_NESTING = 8
_MOST_FAULTS_IN_A_RECORD = 100
# Data frames write whole numbers as 3.0.
_DECODER = json.JSONDecoder(parse_float=lambda number: number.removesuffix(".0"), parse_int=str)
_JSON_BEGINS = re.compile(r'\s*(?:\{|\[\s*[\[\]{"])')
_BETWEEN_VALUES = re.compile(r"[\s,]*")
_KEY = re.compile(r"""(?:transmit_time|momsn|receivedAt|mo_header)(?:=|\\*["']+\s*:)""")
_FORM = re.compile(r"""(?<![^\s"',;?])[^\s"',;?]*?\b(?:imei|momsn|transmit_time)=[^"',;\n]*""")
_LINE = re.compile(".+")
# JSON goes on over the lines that are indented, or begin with a key or a closing bracket.
_JSON_LINES = re.compile(r'.*+(?:\n[ \t"}\]].*+)*+')
_TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
_PAYLOAD_KEYS = ("data", "payload", "hex", "datahex", "payloadhex", "hexdata")
_TIME_KEYS = ("timeofsession", "sessiontime", "time", "timestamp", "receivedat")

_Found = Fields | Entry


def is_posted(text: str) -> bool:
    return bool(_JSON_BEGINS.match(text) or _KEY.search(text))


def read_posted(path: Path, text: str, order: DateOrder) -> list[Entry]:
    try:
        found = list(_in_text(path, text))
    except RecursionError:
        raise NotALog(f"{path}: not a log of messages; give the provider's") from None
    if not (any(isinstance(each, Fields) for each in found) or _KEY.search(text)):
        raise NotALog(
            f"{path}: this JSON holds no message; give Rock7's, which has transmit_time and "
            "data, Cloudloop's, which has sbd and message, or CloudConnect's"
        )
    return [each.delivery(order) if isinstance(each, Fields) else each for each in found]


def _in_text(path: Path, text: str) -> Iterator[_Found]:
    """As JSON for as long as it is that, and from there record by record."""
    at, line, counted = 0, 1, 0

    def place(position: int) -> str:
        nonlocal line, counted
        line, counted = line + text.count("\n", counted, position), position
        return f"{path}: line {line}"

    while (gap := _BETWEEN_VALUES.match(text, at)) and text.startswith(("[", "{"), gap.end()):
        try:
            value, at = _DECODER.raw_decode(text, gap.end())
        except json.JSONDecodeError:
            break
        yield from _in_record(value, place(gap.end()))
    has_other_lines = not re.match(r"\s*(?:[\[{]|\w+=)", text)
    for record in _records(text, at):
        if re.search(r'[\w"]', record[0]) and not record[0].startswith(("#", "//")):
            here = place(record.start())
            yield from _salvaged(record[0], here) or [
                Skipped(f"{here}: no message")
                if has_other_lines and not _KEY.search(record[0])
                else damaged(f"{here}: neither JSON nor a form")
            ]


def _records(text: str, at: int) -> Iterator[re.Match[str]]:
    for found in _JSON_LINES.finditer(text, at):
        yield from [found] if "{" in found[0] else _LINE.finditer(text, *found.span())


def _salvaged(text: str, place: str) -> list[_Found]:
    """The whole messages in a line of a server's log, or in JSON that is broken."""
    if '{""' in text:  # It is a cell of a CSV.
        text = text.replace('""', '"')
    elif "{'" in text and '"' not in text:  # Python has printed a parsed form.
        text = text.replace("'", '"')
    if (at := text.find("{")) < 0:
        return _in_form(text, place)
    found, faults = list[_Found](), set[int]()
    while at >= 0 and len(faults) < _MOST_FAULTS_IN_A_RECORD:
        try:
            value, end = _DECODER.raw_decode(text, at)
        except json.JSONDecodeError as error:
            # Each object round a fault fails at the same position.
            if error.pos not in faults:
                found.append(damaged(f"{place}: JSON that is cut short or spoilt"))
            faults.add(error.pos)
            end = at + 1
        else:
            is_part_of_broken = faults and text[max(at - 9, 0) : at].rstrip().endswith(":")
            found += [] if is_part_of_broken else _in_record(value, place)
        at = text.find("{", end)
    return found + [damaged(f"{place}: JSON with too many faults to read on")] * (at >= 0)


def _in_record(value: Any, place: str) -> list[_Found]:
    found = _in_value(value, place, _MAX_NESTING)
    return found or [Skipped(f"{place}: no message")] * (value != [])


def _in_value(value: Any, place: str, depth: int) -> list[_Found]:
    """Servers wrap what was posted, as in {"messages": [...]} or {"body": "imei=..."}."""
    if not depth:
        return []
    if isinstance(value, str):
        return _in_string(value, place, depth)
    if isinstance(value, list):
        places = [f"{place}: record {number}" for number in range(1, len(value) + 1)]
        found = [_in_value(each, at, depth - 1) for each, at in zip(value, places, strict=True)]
        if not any(found):
            return []
        rest = ([Skipped(f"{at}: no message")] for at in places)
        return [each for own, other in zip(found, rest, strict=True) for each in own or other]
    if not isinstance(value, dict):
        return []
    record = {_plain(key): each for key, each in value.items()}
    if _table(record, "moheader"):
        header = {_plain(key): each for key, each in record["moheader"].items()}
        return [_flat(record | header, place)]
    if _table(record, "sbd") or _table(record, "imt"):
        return [_cloudloop(record, place)]
    has_payload = not record.keys().isdisjoint(_PAYLOAD_KEYS)
    is_flat = record.keys() & {"transmittime", "momsn"} or ("imei" in record and has_payload)
    if is_flat and (flat := _flat(record, place)).payload is not None:
        return [flat]
    # A server may keep one body twice, as it came and parsed.
    bodies = dict.fromkeys(tuple(_in_value(each, place, depth - 1)) for each in value.values())
    if inner := [each for body in bodies for each in body]:
        return inner
    if "receivedat" in record and record.keys() & {"message", "identity"}:
        return [_cloudloop(record, place)]
    return [flat] if is_flat else []


def _in_string(text: str, place: str, depth: int) -> list[_Found]:
    if not _KEY.search(text):
        decoded = _from_base64(text) if len(text) > 40 else None
        if not decoded or not _KEY.search(text := decoded.decode(errors="replace")):
            return []
    if not text.lstrip().startswith(("{", "[")):
        return _in_form(text, place)
    try:
        return _in_value(_DECODER.decode(text), place, depth - 1)
    except json.JSONDecodeError:
        return [damaged(f"{place}: JSON that is cut short or spoilt")]


def _in_form(text: str, place: str) -> list[_Found]:
    if not (form := _FORM.search(text)):
        return []
    # A space ends the form, unless it is within a time that was logged as decoded.
    pairs = parse_qsl(re.split(r"\s(?!\d\d:)", form[0], maxsplit=1)[0], keep_blank_values=True)
    return [_flat({_plain(key): each for key, each in pairs}, place)]


def _flat(record: dict[str, Any], place: str) -> Fields:
    def text(*keys: str) -> str | None:
        value = next((record[key] for key in keys if record.get(key) is not None), None)
        # A form that was parsed has each value in a list.
        value = value[0] if isinstance(value, list) and len(value) == 1 else value
        return None if value is None else str(value).strip()

    digits = text(*_PAYLOAD_KEYS)
    return Fields(
        place,
        # Rock7 writes 2021-02-27 as 21-02-27.
        with_century(text("transmittime") or "") or text(*_TIME_KEYS) or "",
        text("imei") or "",
        text("momsn") or "",
        text("iridiumsessionstatus", "sessionstatusint", "sessionstatus") or "",
        payload=from_hex(digits) if digits else None if digits is None else b"",
        problem=f"data: {NOT_HEX}" if digits else "its payload is missing, as it has no key data",
    )


def _cloudloop(record: dict[str, Any], place: str) -> Fields:
    session, imt, message = _table(record, "sbd"), _table(record, "imt"), record.get("message")
    time = session.get("sessionAt") or record.get("receivedat") or ""
    if isinstance(time, dict):
        # A part that is 0 may be left out.
        time = "{}-{}-{} {}:{:0>2}:{:0>2}".format(*(str(time.get(p, 0)) for p in _TIME_PARTS))
    payload, problem = None, "its payload is missing, as it has no key message"
    if isinstance(message, str):
        payload, problem = _from_base64(message), "message: not base64"
    imei = session.get("imei") or _table(_table(record, "identity"), "hardware").get("imei")
    texts = time, imei, session.get("momsn"), session.get("status"), imt.get("size")
    time, imei, momsn, status, size = (str(each or "") for each in texts)
    has_bad_crc = imt.get("crcError") in (True, "true")
    return Fields(place, time, imei, momsn, status, size, payload, problem, has_bad_crc)


def _from_base64(text: str) -> bytes | None:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        return None


@functools.lru_cache(maxsize=1024)
def _plain(key: str) -> str:
    """From "transmit_time" or "TransmitTime" to "transmittime"."""
    return re.sub(r"[\W_]", "", key.lower()).removesuffix("utc")


def _table(record: dict[str, Any], key: str) -> dict[str, Any]:
    value = record.get(key)
    return value if isinstance(value, dict) else {}
