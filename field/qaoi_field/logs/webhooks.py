"""What Rock7's and Cloudloop's webhooks post: one record, a list of them, or one a line."""

import base64
import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from urllib.parse import parse_qsl

from qaoi_field.delivery import Delivery
from qaoi_field.logs.payloads import from_hex
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.inputs.dates import parse_moment
from qaoi_offline.site.orbits.elements import printable

_BETWEEN_RECORDS = re.compile(r"[\s,]*")
_TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
_MAX_NESTING = 4


def read_json(file: InputFile) -> list[Delivery]:
    records = [record for value in _values(file) for record in _records(value, _MAX_NESTING)]
    if not records:
        raise InputError(
            f"{file.path}: this JSON holds no message; give Rock7's, which has transmit_time and "
            "data, or Cloudloop's, which has sbd and message"
        )
    return [_delivery(each, f"{file.path}: message {n}") for n, each in enumerate(records, 1)]


def is_form(line: str) -> bool:
    return bool(re.search(r"(?:^|&)transmit_time=", line))


def read_forms(file: InputFile) -> list[Delivery]:
    """Rock7's other encoding of the same fields."""
    return [
        _delivery(dict(parse_qsl(line.strip(), True)), f"{file.path}: line {number}")
        for number, line in enumerate(file.data_text().split("\n"), 1)
        if line.strip()
    ]


def with_century(transmit_time: str) -> str:
    """Rock7 writes 2021-02-27 as 21-02-27, which elsewhere would be a day of 2027."""
    return re.sub(r"^(?=\d\d-\d\d-\d\d[ T])", "20", transmit_time.strip())


def _values(file: InputFile) -> Iterator[Any]:
    # Data frames write whole numbers as 3.0.
    text, decoder, at = file.data_text(), json.JSONDecoder(parse_float=_less_its_point), 0
    while (gap := _BETWEEN_RECORDS.match(text, at)) and gap.end() < len(text):
        try:
            value, at = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise InputError(
                f"{file.path}: line {error.lineno}: not JSON ({error.msg.lower()}); "
                "mend or remove that message"
            ) from None
        except (RecursionError, ValueError):
            raise InputError(f"{file.path}: not a log of messages; give the provider's") from None
        yield value


def _less_its_point(number: str) -> str:
    return number.removesuffix(".0")


def _records(value: Any, depth: int) -> Iterator[dict[str, Any]]:
    """Users' servers often wrap what was posted, as in {"messages": [...]} or {"body": {...}}."""
    if isinstance(value, dict) and value.keys() & {"transmit_time", "sbd", "receivedAt", "momsn"}:
        yield value
    elif depth and isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _records(inner, depth - 1)


def _delivery(record: dict[str, Any], place: str) -> Delivery:
    if not record.keys() & {"sbd", "receivedAt"} or "transmit_time" in record:
        data = str(record.get("data") or "")
        payload = from_hex(data, f"{place}: data") if data else b""
        time = _time(record.get("transmit_time"), f"{place}: transmit_time")
        return Delivery(time, _name(record.get("imei")), _count(record.get("momsn")), payload)

    session = _table(record, "sbd")
    imei = session.get("imei") or _table(_table(record, "identity"), "hardware").get("imei")
    time = _time(session.get("sessionAt") or record.get("receivedAt"), f"{place}: sbd.sessionAt")
    try:
        payload = base64.b64decode("".join(str(record.get("message") or "").split()), validate=True)
    except ValueError:
        raise InputError(f"{place}: message: not base64; give it as Cloudloop sent it") from None
    return Delivery(time, _name(imei), _count(session.get("momsn")), payload)


def _table(record: dict[str, Any], key: str) -> dict[str, Any]:
    value = record.get(key)
    return value if isinstance(value, dict) else {}


def _name(value: Any) -> str:
    return printable(str(value or ""))


def _count(value: Any) -> int | None:
    return int(value) if re.fullmatch(r"[0-9]{1,9}", str(value)) else None


def _time(value: Any, place: str) -> datetime:
    if value is None:
        raise InputError(f"{place}: missing; give each message as its provider sent it")
    if isinstance(value, dict):
        # A part that is 0 may be left out.
        value = "{}-{}-{} {}:{:0>2}:{:0>2}".format(*(str(value.get(p, 0)) for p in _TIME_PARTS))
    try:
        moment = parse_moment(with_century(str(value)))
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
