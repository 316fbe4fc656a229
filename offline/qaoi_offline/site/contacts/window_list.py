"""A list of contacts, as an operator, a spreadsheet, GMAT or STK writes it."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.inputs.csv_table import CsvTable, Row, line_list, read_table
from qaoi_offline.inputs.headings import plain_words
from qaoi_offline.inputs.measures import ELEVATION, LOSS, read_scaled, unit_column
from qaoi_offline.inputs.times import TimeReader, TimeSettings
from qaoi_offline.site.contacts.origins import rows_of_one_site
from qaoi_offline.site.contacts.passes import Pass
from qaoi_offline.site.orbits.elements import printable
from qaoi_offline.site.scenario.calendar import WindowsChannel

_ENDS = {
    "start": ("start", "starts", "begin", "aos", "rise", "from", "acquisition_of_signal"),
    "end": ("end", "ends", "stop", "finish", "los", "set", "to", "loss_of_signal"),
}
_SPELLINGS = {
    column: [word + suffix for word in spellings for suffix in ("", "_time")]
    for column, spellings in _ENDS.items()
} | {
    "loss": ["loss_rate", "packet_loss", "packet_loss_rate", "p_loss", "probability_of_loss"],
    "satellite": ["sat", "norad_id", "norad_cat_id"],
    "name": ["satellite_name"],
    "max_elevation": ["max_el", "max_elev", "maximum_elevation", "peak_elevation"],
    "date": ["date"],
}
_ALIASES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings}

_CALLED_OFF = re.compile(
    r"(?:aws |user |auto |operator )?(?:cancel\w*|cxl|failed(?: to schedule)?|rejected|denied"
    r"|declined|deleted|removed|aborted|withdrawn|revoked|void|scrubbed|preempted|unavailable"
    r"|unscheduled|disabled|inactive|not (?:scheduled|available|booked|approved))(?: by \w+)?"
)
_GOING_AHEAD = re.compile(
    r"ok|good|scheduled|confirmed|booked|reserved|planned|approved|accepted|active|available"
    r"|enabled|completed?|done|success(?:ful)?|future|upcoming|(?:pre|post)?pass"
)
# These count only as the heading of a column of yes and no.
_TAKEN = re.compile(r"used?|usable|included?|selected|keep|valid")
_LEFT_OUT = re.compile(r"skip(?:ped)?|excluded?|ignored?|unusable|invalid|blocked")
_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "x"), True) | dict.fromkeys(
    ("0", "false", "no", "n"), False
)
_LIKE_A_STATUS = re.compile(r"status|\bstate\b")
_LIKE_A_LOSS = re.compile(
    r"\b(?:loss\w*|\w+loss|lost|plr|[pfb]er(?=$| %| pct| percent)|drop\w*|error|err|fail\w*|outage"
    r"|success\w*|deliver\w*|pdr|reliability|availability|probability|prob)\b"
)
_LIKE_A_MASK = re.compile(r"mask|\bmin(?:imum)? el|guard")


@dataclass(frozen=True)
class Window:
    contact: Pass
    loss: float | None


def read_windows(channel: WindowsChannel, plan_year: int | None = None) -> list[Window]:
    """The site's windows but the cancelled ones, in order of start."""
    table = read_table(channel.file, list(_ENDS), _ALIASES)
    if not table.rows:
        raise InputError(f"{table.path}: no window is listed under the headings; add some")
    own = rows_of_one_site(table, channel.observer)
    if not (rows := _going_ahead(replace(table, rows=[row for row, _ in own]))):
        raise InputError(f"{table.path}: every window is cancelled; list some that are not")
    _warn_of_unread_columns(table)
    order_mend = "set channel.day_first to true or false"
    year_mend = f"head the column 'start (YY-MM-DD)' if it begins so, or else {order_mend}"
    mends = "set channel.timezone", order_mend, year_mend
    settings = TimeSettings(channel.timezone, channel.day_first, *mends, likely_year=plan_year)
    times = TimeReader(table, list(_ENDS), settings)
    targets, windows = {row.line: origin.target for row, origin in own}, []
    for row in rows:
        start = times.moment(row, "start")
        if (end := times.moment(row, "end", after=start)) < start:
            raise row.error(
                "end", f"{iso_utc(end)} is before the start, {iso_utc(start)}; correct it"
            )
        number, name = _satellite(row, targets[row.line])
        loss = _loss(row)
        contact = Pass(number, name, start, end, _peak(row))
        windows.append(Window(contact, channel.loss if loss is None else loss))
    return sorted(windows, key=lambda window: window.contact.start)


def _going_ahead(table: CsvTable) -> list[Row]:
    others = {
        section: {key: plain_words(heading.title) for key, heading in section.others().items()}
        for section in table.sections
    }
    kept, called_off, doubts = [], [], defaultdict[str, list[int]](list)
    for row in table.rows:
        cells = {key: row.text(key) for key in others[row.section] if row.text(key)}
        verdicts = {key: _is_on(others[row.section][key], cell) for key, cell in cells.items()}
        if False in verdicts.values():
            called_off.append(row.line)
            continue
        kept.append(row)
        for key in (key for key, verdict in verdicts.items() if verdict is None):
            doubts[row.section.columns[key].title].append(row.line)
    if called_off:
        log.warning(f"{table.path}: left out {line_list(called_off)} as cancelled or failed")
    for title, lines in doubts.items():
        example = next(row for row in kept if row.line == lines[0])
        key = next(k for k, each in example.section.columns.items() if each.title == title)
        log.warning(
            f"{table.path}: kept {line_list(lines)} whose {title!r} is not understood, such as "
            f"{example.text(key)[:60]!r}; remove any that will not take place"
        )
    return kept


def _is_on(heading: str, cell: str) -> bool | None:
    """Whether a cell lets its contact take place, or None if it is a status of unknown sense."""
    flag, subject = _FLAGS.get(cell.lower()), heading.removeprefix("is ")
    if flag is not None and (_CALLED_OFF.fullmatch(subject) or _LEFT_OUT.fullmatch(subject)):
        return not flag
    is_taken = _GOING_AHEAD.fullmatch(subject) or _TAKEN.fullmatch(subject)
    if flag is not None and is_taken and subject != "pass":
        return flag
    if cell[0].isdigit() and not _LIKE_A_STATUS.search(heading):
        return True
    said = plain_words(cell)
    if _LIKE_A_STATUS.search(heading):
        if _CALLED_OFF.fullmatch(said) or re.match(r"cancell?ed|rejected|failed", said):
            return False
        return True if _GOING_AHEAD.fullmatch(said) else None
    if _CALLED_OFF.fullmatch(said):
        # Under another heading, "failed" or "disabled" may be said of something else.
        return False if re.search("cancel|rejected|denied|declined", said) else None
    return None if "cancel" in f"{said} {heading}" else True


def _warn_of_unread_columns(table: CsvTable) -> None:
    warnings = {}
    for section in table.sections:
        read = unit_column(section, "loss", LOSS) if "loss" in section.columns else None
        for key, heading in section.others().items():
            if (
                key != read
                and heading.name != "end"
                and _LIKE_A_LOSS.search(plain_words(heading.title))
            ):
                warnings[heading.title] = (
                    "a chance of losing a message is headed 'loss' or 'loss (%)'"
                )
            elif _LIKE_A_MASK.search(plain_words(heading.title)):
                warnings[heading.title] = "windows count as listed, less channel.guard"
    for title, advice in warnings.items():
        log.warning(f"{table.path}: the column {title!r} is not used; {advice}")


def _loss(row: Row) -> float | None:
    loss = read_scaled(row, "loss", LOSS)
    if loss is not None and not 0 <= loss <= 1:
        raise row.error("loss", f"{row.cells['loss']!r} is not a probability; write 0.2 or 20%")
    return loss


def _satellite(row: Row, target: str) -> tuple[int | None, str]:
    satellite, name = row.cells.get("satellite", ""), row.cells.get("name", "")
    number = int(satellite) if re.fullmatch(r"[0-9]{1,9}", satellite) else None
    return number, printable(name or ("" if number else satellite) or target)


def _peak(row: Row) -> float | None:
    """It only labels a window, so what it holds is never an error."""
    try:
        return read_scaled(row, "max_elevation", ELEVATION)
    except InputError:
        return None
