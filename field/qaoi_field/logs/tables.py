"""Logs in CSV: Rock7's export, a table of its webhook's fields, or any logger's attempts."""

import re
from datetime import datetime

from qaoi_field.delivery import Delivery, Entry, LoggedAttempt
from qaoi_field.logs.payloads import from_hex, is_hex
from qaoi_field.logs.webhooks import with_century
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.files import InputFile
from qaoi_offline.inputs.csv_table import Row, read_table
from qaoi_offline.inputs.times import TimeReader, TimeSettings
from qaoi_offline.site.orbits.elements import printable

_NAMES = {
    "time": ("date_time", "datetime", "timestamp", "transmit_time"),
    "payload": ("data", "hex"),
    "delivered": ("success", "acknowledged", "ok"),
    "imei": ("modem",),
}
_ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases}
# Rock7 repeats a payload as text, before its length and credits. Lines of figures in it, such as
# NMEA sentences, would pass for rows that an open quote has swallowed.
_PAYLOAD_AS_TEXT = re.compile(r'(?<=[,;])"(?:[^"]|""){1,700}+"(?=[,;]\d+[,;]\d+$)', re.MULTILINE)
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+e\+?\d+", re.IGNORECASE)
_OUTCOMES = dict.fromkeys(("1", "true", "yes", "y", "ok"), True) | dict.fromkeys(
    ("0", "false", "no", "n", "failed"), False
)


def read_csv(file: InputFile, day_first: bool | None) -> list[Entry]:
    content = _PAYLOAD_AS_TEXT.sub(lambda cell: re.sub("[,;]", " ", cell[0]), file.data_text())
    table = read_table(InputFile(file.path, content.encode()), ["time"], _ALIASES)
    if not table.titles.keys() & {"payload", "delivered"}:
        raise InputError(
            f"{file.path}: no column is headed 'payload' or 'delivered'; give the provider's "
            "export, or a list of attempts headed time,delivered"
        )
    mends = "name it in the heading, as in 'time (Europe/Oslo)'", "add --day-first or --month-first"
    times = TimeReader(table, ["time"], TimeSettings(None, day_first, *mends))
    is_rock7 = "transmit" in table.titles["time"].lower()
    entry = _attempt if "delivered" in table.titles else _delivery
    entries = []
    for row in table.rows:
        text = with_century(row.text("time")) if is_rock7 else None
        entries.append(entry(row, times.moment(row, "time", text), _modem(row)))
    if any(_ROUNDED_NUMBER.fullmatch(each.imei) for each in entries):
        log.warning(
            f"{file.path}: a spreadsheet has rounded the IMEIs, so modems may be taken for one; "
            "use the export as it was downloaded"
        )
    if damaged := sum(isinstance(each, Delivery) and each.is_damaged for each in entries):
        log.warning(
            f"{file.path}: {damaged:,} of the payloads are cut short or not in hex, as after a "
            "spreadsheet took them for numbers; use the export as it was downloaded"
        )
    return entries


def _modem(row: Row) -> str:
    return printable(row.cells.get("imei") or row.cells.get("device", ""))


def _attempt(row: Row, time: datetime, modem: str) -> Entry:
    text = row.cells.get("delivered", "")
    if (
        delivered := _OUTCOMES.get(re.sub(r"(?<=\d)([.,]0+)?(e\+?0+)?$", "", text.lower()))
    ) is None:
        raise row.error("delivered", f"{text[:60]!r} is no outcome; write 1 or 0, or true or false")
    return LoggedAttempt(time, modem, delivered)


def _delivery(row: Row, time: datetime, modem: str) -> Entry:
    direction = row.cells.get("direction", "").upper() or "MO"
    if direction not in ("MO", "MT"):
        raise row.error("direction", f"{direction[:60]!r} is unknown; write MO (uplink) or MT")
    digits, length = row.cells.get("payload", "").removeprefix("'"), _count(row, "length")
    payload = from_hex(digits, "payload") if is_hex(digits) else b""
    is_damaged = bool(digits and not payload) or length not in (None, len(payload))
    return Delivery(
        time,
        modem,
        _count(row, "momsn"),
        b"" if is_damaged else payload,
        _count(row, "credits"),
        is_downlink=direction == "MT",
        is_damaged=is_damaged,
    )


def _count(row: Row, column: str) -> int | None:
    number = row.number(column)
    if number is not None and not (number.is_integer() and 0 <= number < 1e9):
        raise row.error(column, f"{row.cells[column][:60]!r} is not a count; correct it")
    return None if number is None else int(number)
