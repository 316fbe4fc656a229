"""Times of day, weekdays, months and time zones, as people write them in a scenario."""

import difflib
import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass
from datetime import time, timedelta, timezone, tzinfo
from typing import Annotated, Any

from pydantic import PlainValidator

from qaoi_offline.inputs.dates import parse_offset, parse_time_of_day
from qaoi_offline.inputs.zones import zone_names
from qaoi_offline.site.scenario.messages import suggest

_DAY = timedelta(days=1)
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DAY_GROUPS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}
_RANGE_DASH = re.compile(r"\s*[-–]\s*")
EVERY_DAY = frozenset(range(7))
EVERY_MONTH = frozenset(range(1, 13))


@dataclass(frozen=True)
class DailySpan:
    """Wall-clock times from the midnight that starts a day. A fixed time has `start == end`."""

    start: timedelta
    end: timedelta


def listed(value: Any) -> Any:
    """One value stands for a list of it."""
    return value if isinstance(value, list) else [value]


def _to_span(value: Any) -> DailySpan:
    text = value.isoformat() if isinstance(value, time) else str(value)
    try:
        ends = [parse_time_of_day(part) for part in _RANGE_DASH.split(text, maxsplit=1)]
    except ValueError:
        raise ValueError(
            f'{value!r} is not a time of day; write "08:00", or "08:00-09:30" for a span'
        ) from None
    start, end = ends[0], ends[-1]
    if len(ends) == 2 and start == end:
        raise ValueError(f'{value!r} has no length; write one time, or "00:00-24:00" for all day')
    return DailySpan(start, end + _DAY if end < start else end)


def _number_of(name: str, names: tuple[str, ...], what: str) -> int:
    """From 0, for a name or for enough of its start to tell it."""
    found = [number for number, each in enumerate(names) if each.startswith(name)]
    if len(name) < 2 or len(found) != 1:
        raise ValueError(f"{name!r} is not a {what}; {suggest(name, [n[:3] for n in names])}")
    return found[0]


def _ranges(entries: list[str], number_of: Callable[[str], int], count: int) -> frozenset[int]:
    """The numbers in entries such as "mon" or "sat-mon", whose range may wrap round."""
    numbers: set[int] = set()
    for entry in entries:
        names = _RANGE_DASH.split(entry, maxsplit=1)
        first, last = number_of(names[0]), number_of(names[-1])
        numbers.update((first + later) % count for later in range((last - first) % count + 1))
    return frozenset(numbers)


def _entries(value: Any) -> list[str]:
    return [entry.strip() for entry in ",".join(map(str, listed(value))).lower().split(",")]


def _to_days(value: Any) -> frozenset[int]:
    entries = [_DAY_GROUPS.get(entry, entry) for entry in _entries(value)]
    return _ranges(entries, lambda name: _number_of(name, _DAY_NAMES, "day"), 7)


def _month(name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,4}", name):
        return _number_of(name.removesuffix("."), _MONTH_NAMES, "month")
    if not 1 <= int(name) <= 12:
        raise ValueError(f"{name} is not a month; count from 1 for January to 12")
    return int(name) - 1


def _to_months(value: Any) -> frozenset[int]:
    return frozenset(month + 1 for month in _ranges(_entries(value), _month, 12))


def _to_zone(value: Any) -> tzinfo:
    name = str(value).strip()
    if (offset := parse_offset(name)) is not None:
        return timezone(offset)
    known = zone_names()
    wanted = name.lower().replace(" ", "_")
    if wanted in known:
        return zoneinfo.ZoneInfo(known[wanted])
    nearest = [zone for zone in sorted(known) if zone.endswith(f"/{wanted}")]
    # Abbreviations that look alike, such as CEST and EST, lie hours apart.
    places = [zone for zone in known if "/" in zone]
    nearest += difflib.get_close_matches(wanted, places, n=1, cutoff=0.8)
    mend = f"did you mean {known[nearest[0]]!r}?" if nearest else 'write one like "Europe/Oslo"'
    raise ValueError(f"{value!r} is not a time zone; {mend}")


TimeOfDay = Annotated[DailySpan, PlainValidator(_to_span)]
Days = Annotated[frozenset[int], PlainValidator(_to_days)]
Months = Annotated[frozenset[int], PlainValidator(_to_months)]
Zone = Annotated[tzinfo, PlainValidator(_to_zone)]
