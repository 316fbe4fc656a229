"""Times in a table, in the zone that the file gives them.

The zone is looked for in the cell, in the heading, in a column of its own and in the titles, in
that order. Only where none of these names it does the user's setting count.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.inputs.csv_table import CsvTable, Row, TableSection
from qaoi_offline.inputs.dates import (
    AmbiguousDate,
    has_short_year,
    infer_day_first,
    infer_year_first,
    parse_moment,
    with_century,
)
from qaoi_offline.inputs.headings import telling_words, words
from qaoi_offline.inputs.zones import (
    ZoneClaim,
    foreign_stamp,
    is_only_a_zone,
    zone_in,
    zone_in_notes,
)

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?![\d/.-]*[/.-]\d{4})")
_ZONE_AFTER_TIME = re.compile(
    r"(.{0,60}?\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m\b)?(?:[+-]\d\d:\d\d|z\b)?) ?(\D.{0,60})",
    re.I,
)
_LAYOUT = re.compile(
    r"(?i)(?<![a-z])(?:y{2,4}|m{1,3}|mon|dd?|hh?|ss?|f+|t|ddthh|ssz?|[ap]m)(?![a-z])"
)
_ORDER = re.compile(r"(?i)\b(dd?[-/.]mm?[-/.]yy)|\b(mm?[-/.]dd?[-/.]yy)|\b(yy[-/.]mm[-/.]dd)")
_STK_FORMAT_IN_UTC = re.compile(r"\bISO-YM?D\b")
_COUNT_UNITS = {"s", "sec", "secs", "seconds", "ms", "milliseconds", "since", "1970", "day"}
_ZONE_HEADING = re.compile(
    r"time ?zone|\btz\b|(?:utc|gmt) ?offset|offset (?:from|to) (?:utc|gmt)|time (?:system|scale)"
    r"|^offset(?: h| hours| min| minutes)?$"
)
_LONGEST_OVER_MIDNIGHT = timedelta(hours=12)


class NotATime(InputError):
    """A fault of one cell, which no setting mends."""


@dataclass(frozen=True)
class TimeSettings:
    """What the user says of a file's times, and the advice on how to say it."""

    zone: tzinfo | None
    day_first: bool | None
    zone_mend: str
    order_mend: str
    year_mend: str
    year_first: bool | None = None
    """Of a date whose year has two digits. To give `day_first` says that it comes last."""
    likely_year: int | None = None


class TimeReader:
    """Reads the `columns` of a table that hold times."""

    def __init__(self, table: CsvTable, columns: Sequence[str], settings: TimeSettings) -> None:
        self._columns, self._settings = columns, settings
        self._day_first, self._year_first = settings.day_first, settings.year_first
        if self._day_first is None:
            texts = [self._text(row, column)[0] for row in table.rows for column in columns]
            self._day_first = infer_day_first(texts)
            if self._year_first is None:
                self._year_first = infer_year_first(texts, settings.likely_year)
        elif self._year_first is None:
            self._year_first = False
        self._claims = functools.cache(self._claims_outside_rows)
        self._file_claim = zone_in_notes(table.sections[0].file_notes)
        self._stamp = foreign_stamp(table.sections[0].file_notes)
        self._zone_keys = _zone_columns(table)
        self._changes = _zone_changes(table, settings.zone or UTC)
        self._warn_once = functools.cache(log.warning)

    def moment(self, row: Row, column: str, after: datetime | None = None) -> datetime:
        """In UTC. A time without a date of its own follows `after`."""
        text, shares_date = self._text(row, column)
        moment, claim = self._parsed(row, column, text)
        in_utc = self._in_utc(row, column, moment, claim)
        if shares_date and after and in_utc < after:
            next_day = self._in_utc(row, column, moment + timedelta(days=1), claim)
            return next_day if next_day - after < _LONGEST_OVER_MIDNIGHT else in_utc
        return in_utc

    def _text(self, row: Row, column: str) -> tuple[str, bool]:
        """The date and the time, which may be two cells, and whether the date is the row's."""
        text = row.cells.get(column, "")
        is_time = bool(_TIME_OF_DAY.match(text))
        if not text or (":" in text and not is_time):
            return text, False
        for key in _rivals(row.section, column):
            other = row.cells.get(key, "")
            if is_time and other and ":" not in other:
                return f"{other} {text}", False
            if not is_time and _TIME_OF_DAY.match(other):
                return f"{text} {other}", False
        first = self._columns[0]
        if is_time and (date := row.cells.get("date") or row.cells.get("day")):
            return f"{date} {text}", True
        if is_time and column != first and (whole := self._text(row, first)[0]):
            return re.split(r"(?<!\d)\d\d?:\d\d", whole, maxsplit=1)[0] + text, True
        return text, False

    def _parsed(self, row: Row, column: str, text: str) -> tuple[datetime, ZoneClaim | None]:
        if not text:
            raise NotATime(row.error(column, "missing; give it a date and time"))
        day_first, year_first = self._day_first, self._year_first
        if order := _stated_order(row.section, column):
            day_first, year_first = bool(order[1]), bool(order[3])
        if year_first is None and has_short_year(text):
            problem = f"{text[:60]!r} may begin or end with the year"
            raise row.error(column, f"{problem}; {self._settings.year_mend}")
        text = with_century(text) if year_first else text
        try:
            try:
                return parse_moment(text, day_first), None
            except ValueError:
                parts = _ZONE_AFTER_TIME.fullmatch(text)
                if not parts or not (claim := zone_in(parts[2].strip())):
                    raise
                return parse_moment(parts[1], day_first), claim
        except AmbiguousDate as error:
            raise row.error(column, f"{error}; {self._settings.order_mend}") from None
        except ValueError as error:
            self._refuse_other_scale(row, column, self._claims(row.section, column))
            raise NotATime(row.error(column, str(error))) from None

    def _in_utc(self, row: Row, column: str, moment: datetime, own: ZoneClaim | None) -> datetime:
        in_heading, in_notes = self._claims(row.section, column)
        claims = [own, in_heading, self._claim_of_row(row, column), in_notes]
        self._refuse_other_scale(row, column, claims)
        if moment.tzinfo:
            return moment.astimezone(UTC)
        if not any(claims[:-1]) and (change := self._changes.get(row.section)):
            raise change
        zone = self._zone(row, column, [each for each in claims if each], moment.year, own)
        folds = [moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
        if folds[0].utcoffset() != folds[1].utcoffset():
            folds = [each for each in folds if own and str(each.tzname()).lower() in own.words]
            if len(folds) != 1:
                raise row.error(
                    column,
                    f"the clocks change around {row.cells[column]!r}; "
                    "add its offset, as in +01:00, or use UTC",
                )
        return folds[0].astimezone(UTC)

    def _zone(
        self, row: Row, column: str, claims: list[ZoneClaim], year: int, own: ZoneClaim | None
    ) -> tzinfo:
        given, mend = self._settings.zone, self._settings.zone_mend
        if not claims:
            if self._stamp and not given:
                self._warn_once(
                    f"{row.path}: its times are read as UTC, though {self._stamp[:100]!r} is in "
                    f"another zone; if they are too, {mend}"
                )
            return given or UTC
        nearest = claims[0]
        # A heading may say "local", and a title which zone that is. It is not UTC.
        zones = [nearest.zone, *(each.zone for each in claims if each.zone != UTC), given]
        said = repr(nearest.text[:100])
        if (zone := next(filter(None, zones), None)) is None:
            if own:
                said = f"{row.cells[column][:60]!r} is not a date and time in a known zone: {said}"
            raise row.error(column, f"{said} does not say which time zone it is in; {mend}")
        if given and nearest.zone and nearest == self._file_claim and given != zone:
            self._warn_once(
                f"{row.path}: its times are read in {zone}, not {given}, as {said} says"
            )
        if not nearest.zone and not nearest.allows(zone, year):
            raise row.error(column, f"{said} is not the time of {zone}; {mend}")
        return zone

    @staticmethod
    def _refuse_other_scale(row: Row, column: str, claims: Sequence[ZoneClaim | None]) -> None:
        if (nearest := next(filter(None, claims), None)) and nearest.is_other_scale:
            raise row.error(
                column,
                f"{nearest.text[:100]!r} names a time scale or a count of days that is not read; "
                "export dates and times in UTC",
            )

    def _claims_outside_rows(
        self, section: TableSection, column: str
    ) -> tuple[ZoneClaim | None, ZoneClaim | None]:
        """The heading's and the titles'. "Start (UTC), End" says it once for both."""
        keys = [column, *self._columns, "date"]
        keys[1:1] = [
            k for k in _rivals(section, column) if "date" in words(section.columns[k].title)
        ]
        claims = (_heading_claim(section, key) for key in keys if key in section.columns)
        return next(filter(None, claims), None), zone_in_notes(section.notes) or self._file_claim

    def _claim_of_row(self, row: Row, column: str) -> ZoneClaim | None:
        """Where each time has a zone column, as in start_tz and end_tz, they go in order."""
        keys = self._zone_keys[row.section]
        if len(keys) == len(self._columns):
            order = [key for key in row.section.columns if key in self._columns]
            keys = [keys[order.index(column)], *keys]
        for key in keys:
            if cell := row.text(key)[:100]:
                if re.fullmatch(r"[+-]?\d{1,3}(?:[.,]\d+)?", cell):
                    return _numeric_offset(cell, words(row.section.columns[key].title))
                return zone_in(cell) or ZoneClaim(cell)
        return None


def _numeric_offset(cell: str, heading: list[str]) -> ZoneClaim:
    count = float(cell.replace(",", "."))
    if {"min", "mins", "minutes"} & set(heading):
        count /= 60
    elif heading == ["offset"] and cell[0] not in "+-":
        return ZoneClaim(f"offset {cell}")
    claim = zone_in(f"UTC{count:+g}") if abs(count) <= 14 else None
    return ZoneClaim(cell, claim.zone if claim else None)


def _heading_claim(section: TableSection, key: str) -> ZoneClaim | None:
    heading = section.columns[key]
    qualifiers = _LAYOUT.sub(" ", _STK_FORMAT_IN_UTC.sub("UTC", heading.qualifiers))
    if claim := zone_in(qualifiers):
        return ZoneClaim(heading.title, claim.zone, claim.words)
    return ZoneClaim(heading.title) if set(telling_words(qualifiers)) - _COUNT_UNITS else None


@functools.lru_cache(maxsize=64)
def _rivals(section: TableSection, column: str) -> list[str]:
    return [key for key, heading in section.others().items() if heading.name == column]


@functools.lru_cache(maxsize=64)
def _stated_order(section: TableSection, column: str) -> re.Match[str] | None:
    """Where a heading or a title spells out the layout of a date, as in DD/MM/YYYY."""
    titles = [heading.title for heading in (section.columns[column], *section.columns.values())]
    return next(
        filter(None, map(_ORDER.search, titles + section.notes + section.file_notes[:50])), None
    )


def _zone_changes(table: CsvTable, default: tzinfo) -> dict[TableSection, InputError]:
    """A comment among the rows that names another zone may be for all, or for those under it."""
    changes, notes = {}, sorted(table.notes.items(), reverse=True)
    section = stated = None
    for row in table.rows:
        between = []
        while notes and notes[-1][0] < row.line:
            between.append(notes.pop()[1])
        if row.section is not section:
            section, stated = row.section, zone_in_notes(between)
            continue
        claim = zone_in_notes(between) if between else None
        if claim and claim.zone not in (None, stated.zone if stated else default):
            changes[row.section] = InputError(
                f"{table.path}: above line {row.line}: {claim.text[:100]!r} does not say which "
                "rows it is for; move it above the headings, or give the zone a column"
            )
    return changes


def _zone_columns(table: CsvTable) -> dict[TableSection, list[str]]:
    """Those that are headed as such, or hold nothing else."""
    rows: dict[TableSection, list[Row]] = {section: [] for section in table.sections}
    for row in table.rows:
        rows[row.section].append(row)

    def holds_zones(section: TableSection, key: str) -> bool:
        if _ZONE_HEADING.search(" ".join(words(section.columns[key].title))):
            return True
        cells = {row.text(key) for row in rows[section]} - {""}
        if key == "zone" and any(re.fullmatch("(?!EAST|WEST)[A-Z]{1,3}T", cell) for cell in cells):
            return True
        return bool(cells) and all(map(is_only_a_zone, cells))

    return {each: [key for key in each.others() if holds_zones(each, key)] for each in rows}
