"""Logs in CSV: Rock7's export, a table of a webhook's fields, or any logger's attempts."""

import re
from collections import Counter
from datetime import datetime
from pathlib import Path

from qaoi_field.delivery import Delivery, Entry, LoggedAttempt, damaged
from qaoi_field.logs.containers import NotALog
from qaoi_field.logs.fields import ORDER_MEND, YEAR_MEND, DateOrder, is_failure, modem_name
from qaoi_field.logs.payloads import from_hex
from qaoi_node.message import HEADER_BYTES
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.inputs.csv_table import CsvTable, Row, TableSection, parse_table
from qaoi_offline.inputs.times import NotATime, TimeReader, TimeSettings
from qaoi_offline.site.orbits.elements import printable

_NAMES = {
    "payload": ("data", "hex", "data_hex", "payload_hex", "hex_data", "hex_payload"),
    "delivered": ("success", "acknowledged", "ok"),
    "imei": ("modem",),
    "status": ("session_status", "iridium_session_status"),
}
# The first of these that a table has gives its times: the session's before the server's.
_TIMES = (
    ("transmit_time", "time_of_session", "session_time"),
    ("time", "date_time", "datetime", "timestamp"),
    ("received", "received_at"),
)
_ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases}
# Rock7 repeats a payload as text, before its length and credits. Lines of figures in it, such as
# NMEA sentences, would pass for rows that an open quote has swallowed.
_PAYLOAD_AS_TEXT = re.compile(
    r'(?<=[,;])"(?:[^"]|""){1,700}+"(?=[,;]"?\d+"?[,;]"?\d+"?[,; ]*$)', re.MULTILINE
)
_HEADINGS = re.compile(
    r"(?=.*\b(?:device|imei)\b)(?=.*\b(?:payload|data)\b)[^:={]*$", re.IGNORECASE
)
_STATION = re.compile(r'"?TOA5"?[,;\t]"?([^",;\t]*)')
_ROUNDED_NUMBER = re.compile(r"\d(?:[.,]\d+)?e\+?\d+", re.IGNORECASE)
# Campbell's loggers write true as -1.
_OUTCOMES = dict.fromkeys(("1", "-1", "true", "yes", "y", "ok"), True) | dict.fromkeys(
    ("0", "false", "no", "n", "failed"), False
)


class _BadCell(InputError):
    pass


def is_headed_as_a_log(text: str) -> bool:
    """Its cells may then hold anything, even what looks like an e-mail or a form."""
    return any(_HEADINGS.match(line[:1000]) for line in text[:10_000].split("\n")[:5])


def read_csv(path: Path, text: str, order: DateOrder) -> list[Entry]:
    table = _table(path, _PAYLOAD_AS_TEXT.sub(lambda cell: re.sub("[,;]", " ", cell[0]), text))
    times, usual_widths = _time_reader(table, order), _usual_widths(table)
    is_providers = "payload" in table.titles and (
        "delivered" not in table.titles or "momsn" in table.titles or _has_transmit_time(table)
    )
    station = printable(found[1]) if (found := _STATION.match(text)) else ""
    entries: list[Entry] = [damaged(str(error)) for error in table.broken]
    errors = []
    for row in table.rows:
        try:
            if is_providers:
                entries.append(_delivery(row, times, usual_widths[row.section]))
            else:
                entries.append(_attempt(row, times.moment(row, "time"), station))
        except (NotATime, _BadCell) as error:
            errors.append(error)
            entries.append(damaged(str(error)))
    if len(errors) == len(table.rows) > 0:
        raise NotALog(str(errors[0]))
    if any(_ROUNDED_NUMBER.fullmatch(_modem(row)) for row in table.rows):
        log.warning(
            f"{path}: a spreadsheet has rounded the IMEIs, so modems may be taken for one; "
            "use the export as it was downloaded"
        )
    return entries


def _table(path: Path, text: str) -> CsvTable:
    letters = re.sub("[^a-z]", "", text[:100_000].lower())
    errors = []
    for names in _TIMES:
        if any(name.replace("_", "") in letters for name in names) or "time" in names:
            aliases = _ALIASES | {"time": "other_time"} | dict.fromkeys(names, "time")
            try:
                table = parse_table(path, text, ["time"], aliases)
            except InputError as error:
                errors.append(error)
                continue
            if table.titles.keys() & {"payload", "delivered"}:
                return table
            raise NotALog(
                f"{path}: no column is headed 'payload' or 'delivered'; give the provider's "
                "export, or a list of attempts headed time,delivered"
            )
    raise NotALog(str(errors[0]))


def _has_transmit_time(table: CsvTable) -> bool:
    return "transmit" in table.titles["time"].lower()


def _time_reader(table: CsvTable, order: DateOrder) -> TimeReader:
    year_first: bool | None = order.year_first or None
    if _has_transmit_time(table):
        year_first = True  # Rock7's webhook writes 2021-02-27 as 21-02-27.
    elif not year_first and table.titles.keys() >= {"device", "direction"}:
        # Its export has the year last and in full, which a spreadsheet may have shortened.
        year_first = False
    zone_mend = "name it in the heading, as in 'time (Europe/Oslo)'"
    settings = TimeSettings(None, order.day_first, zone_mend, ORDER_MEND, YEAR_MEND, year_first)
    return TimeReader(table, ["time"], settings)


def _usual_widths(table: CsvTable) -> dict[TableSection, int]:
    """The cells that a row should have. Some programs leave out the empty ones at its end."""
    widths = {section: Counter[int]() for section in table.sections}
    for row in table.rows:
        widths[row.section][len(row.cells)] += 1
    return {
        section: min(
            (width for width, rows in found.items() if rows > max(found.total() / 2, 1)),
            default=sum(bool(each.title) for each in section.columns.values()),
        )
        for section, found in widths.items()
    }


def _modem(row: Row) -> str:
    return modem_name(row.text("imei") or row.cells.get("device", ""))


def _attempt(row: Row, time: datetime, station: str) -> LoggedAttempt:
    if (delivered := _outcome(row)) is None:
        text = row.cells.get("delivered", "")[:60]
        raise _BadCell(
            row.error("delivered", f"{text!r} is no outcome; write 1 or 0, or true or false")
        )
    payload = from_hex(row.cells.get("payload", "")) or b""
    is_message = delivered and len(payload) >= HEADER_BYTES
    return LoggedAttempt(time, _modem(row), delivered, payload * is_message, station)


def _outcome(row: Row) -> bool | None:
    text = row.cells.get("delivered", "").lower()
    return _OUTCOMES.get(re.sub(r"(?<=\d)([.,]0+)?(e\+?0+)?$", "", text))


def _delivery(row: Row, times: TimeReader, usual_width: int) -> Delivery:
    cells, place = row.cells, f"{row.path}: line {row.line}"
    if len(cells) < usual_width or "payload" not in cells:
        return _cut(row, times, f"{place}: it has {len(cells)} of its {usual_width} cells")
    direction = cells.get("direction", "").upper() or "MO"
    if direction not in ("MO", "MT"):
        problem = f"{direction[:60]!r} is unknown; write MO (uplink) or MT"
        raise _BadCell(row.error("direction", problem))
    digits, length = row.text("payload").removeprefix("'"), _count(row, "length")
    payload, credits = from_hex(digits) if digits else b"", _count(row, "credits")
    has_failed = is_failure(_status(row)) or (not digits and _outcome(row) is False)
    problem = ""
    if payload is None or length not in (None, len(payload)):
        problem = (
            "its payload is cut short or not in hex, as when a spreadsheet took it for a number"
        )
    elif cells.get("length") == cells.get("credits") == "":
        problem = "it is cut short before its length"
    return Delivery(
        times.moment(row, "time"),
        _modem(row),
        _count(row, "momsn"),
        b"" if problem or has_failed else payload or b"",
        credits,
        is_downlink=direction == "MT",
        has_failed=has_failed,
        damage=f"{place}: {problem}" if problem and not has_failed else "",
    )


def _status(row: Row) -> str:
    """A column that is headed only "status" may be a server's own, such as 200."""
    heading = row.section.columns.get("status")
    return row.text("status") if heading and "session" in heading.title.lower() else ""


def _cut(row: Row, times: TimeReader, damage: str) -> Delivery:
    """Its last cell may be a part of one, but those before it tell of a session."""
    whole, columns = list(row.cells)[:-1], row.section.columns.keys()
    if columns & {"time", "imei", "device", "direction"} <= set(whole):
        is_downlink = row.cells.get("direction", "").upper() == "MT"
        time = times.moment(row, "time")
        return Delivery(time, _modem(row), None, b"", is_downlink=is_downlink, damage=damage)
    return damaged(damage)


def _count(row: Row, column: str) -> int | None:
    """A message is whole without these figures, so one that is spoilt is only unknown."""
    try:
        number = row.number(column)
    except InputError:
        return None
    return int(number) if number is not None and number.is_integer() and 0 <= number < 1e9 else None
