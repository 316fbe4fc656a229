"""Dates and times as operators' tools and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone

_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
_OFFSET = re.compile(r"(?:z|utcg?|gmt)?\s*(?:([+-])([01]?\d)(?::?([0-5]\d))?)?")
_DATE_TIME = re.compile(rf"(?P<date>.+?)(?:t|,?\s+|_)(?P<clock>{_CLOCK})(?P<offset>.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_SHORT_DATE = re.compile(r"(\d\d)([-/.])(\d\d?)\2(\d\d)(?!\d)")
_DAY_OF_YEAR = re.compile(r"(\d{4})[-/](\d{3})")
_MONTHS = "january february march april may june july august september october november december"
# As C's asctime writes it, and so Iridium's e-mails: "Fri Jul 24 03:00:25 2026".
_YEAR_AFTER_CLOCK = re.compile(r"^([a-z ]+ \d\d?) (\d\d:\d\d:\d\d(?: utc| gmt)?) (\d{4})$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+")

# Each way to count time in one number is told by its range, which covers 1990 to 2100.
_COUNTS = (
    (datetime(1970, 1, 1, tzinfo=UTC), timedelta(seconds=1)),
    (datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)),
    (datetime(1899, 12, 30), timedelta(days=1)),  # A spreadsheet's serial date.
)


class AmbiguousDate(ValueError):
    """A date such as 01/02/2026, with nothing to tell its day from its month."""


def parse_time_of_day(text: str) -> timedelta:
    """Time since midnight in text such as "08:00", "8:00:30.5" or "8:00 pm"."""
    if match := re.fullmatch(_CLOCK, text.strip().lower()):
        hour, minute, half = int(match[1]), int(match[2]), match[4]
        second = float((match[3] or "0").replace(",", "."))
        is_valid = minute < 60 and second < 61 and (not half or 1 <= hour <= 12)
        if half:
            hour = hour % 12 + 12 * (half == "p")
        since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
        if is_valid and since_midnight <= timedelta(days=1):
            return since_midnight
    raise ValueError(f"{text!r} is not a time of day")


def parse_offset(text: str) -> timedelta | None:
    """The offset from UTC in text such as "Z", "UTC" or "+02:00"; None for any other text."""
    match = _OFFSET.fullmatch(text.strip().lower())
    if not match or not match[0]:
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return -offset if match[1] == "-" else offset


def infer_day_first(texts: Iterable[str]) -> bool | None:
    """Whether dates such as 24/07/2026 begin with the day, if any of `texts` shows it."""
    for text in texts:
        if (match := _YEAR_LAST.match(text)) and max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    return None


def infer_year_first(texts: Iterable[str], likely_year: int | None = None) -> bool | None:
    """Whether dates such as 26-07-24 begin with the year, if they show it. False without any."""
    dates = {match.group(1, 3, 4) for text in texts if (match := _SHORT_DATE.match(text))}
    firsts, middles, lasts = ({int(date[part]) for date in dates} for part in range(3))
    if not dates or max(middles) > 12 or max(lasts) > 31:
        return False
    # The day changes far more often than the year.
    if max(firsts) > 31 or len(lasts) > 2 * len(firsts):
        return True
    if len(firsts) > 2 * len(lasts) or all(first == last for first, _, last in dates):
        return False
    if likely_year and (likely_year % 100 in firsts) != (likely_year % 100 in lasts):
        return likely_year % 100 in firsts
    return None


def has_short_year(text: str) -> bool:
    return bool(_SHORT_DATE.match(text))


def with_century(text: str) -> str:
    """For a date that is known to begin with its year, as 26-07-24 does."""
    return f"20{text}" if has_short_year(text) else text


def parse_moment(text: str, day_first: bool | None = None) -> datetime:
    """A date and time, which is naive unless the text gives its offset."""
    try:
        moment = _parse_moment(" ".join(text.lower().split()), day_first)
        if 1950 <= moment.year <= 2200:
            return moment
    except AmbiguousDate:
        raise AmbiguousDate(f"{text!r} may begin with the day or with the month") from None
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{text[:60]!r} is not a date and time; write it as 2026-07-24T08:30:00Z")


def _parse_moment(text: str, day_first: bool | None) -> datetime:
    if re.fullmatch(r"\d+(?:[.,]\d+)?", text):
        return _from_count(float(text.replace(",", ".")))
    match = _DATE_TIME.fullmatch(_YEAR_AFTER_CLOCK.sub(r"\1 \3 \2", text[:100]))
    if not match:
        is_basic_iso = re.match(r"\d{8}t", text)
        return datetime.fromisoformat(text.upper()) if is_basic_iso else _midnight(text, day_first)
    moment = _midnight(match["date"], day_first) + parse_time_of_day(match["clock"])
    if not match["offset"]:
        return moment
    if (offset := parse_offset(match["offset"])) is None:
        raise ValueError(text)
    return moment.replace(tzinfo=timezone(offset))


def _from_count(count: float) -> datetime:
    for origin, unit in _COUNTS:
        years = count * (unit / timedelta(days=365.25))
        if 1990 <= origin.year + years <= 2100:
            # A serial date's decimals are too few to hit a whole second exactly.
            return origin + timedelta(seconds=round(count * unit.total_seconds(), 2))
    raise ValueError(count)


def _midnight(date: str, day_first: bool | None) -> datetime:
    if match := _YEAR_FIRST.fullmatch(date):
        return datetime(int(match[1]), int(match[2]), int(match[3]))
    if match := _DAY_OF_YEAR.fullmatch(date):
        midnight = datetime(int(match[1]), 1, 1) + timedelta(days=int(match[2]) - 1)
        if midnight.year != int(match[1]):
            raise ValueError(date)
        return midnight
    if match := _YEAR_LAST.fullmatch(date):
        first, second = int(match[1]), int(match[3])
        if day_first is None and match[2] != "." and first != second:
            raise AmbiguousDate(date)
        day, month = (second, first) if day_first is False else (first, second)
        return datetime(_full_year(match[4]), month, day)
    return _with_month_name(_WEEKDAY.sub("", date))


def _with_month_name(date: str) -> datetime:
    (name,), (day, year) = re.findall(r"[a-z]{3,}", date), re.findall(r"\d+", date)
    if len(day) == 4:
        day, year = year, day
    (month,) = (n for n, month in enumerate(_MONTHS.split(), 1) if month.startswith(name))
    return datetime(_full_year(year), month, int(day))


def _full_year(digits: str) -> int:
    return int(digits) + 2000 * (len(digits) == 2)
