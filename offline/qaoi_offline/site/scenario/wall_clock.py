"""Times of day, weekdays and time zones, as people write them in a scenario."""

import difflib
import re
import zoneinfo
from dataclasses import dataclass
from datetime import time, timedelta, timezone, tzinfo
from typing import Annotated, Any

from pydantic import PlainValidator

from qaoi_offline.inputs.dates import parse_offset, parse_time_of_day
from qaoi_offline.inputs.zones import zone_names
from qaoi_offline.site.scenario.messages import suggest

_DAY = timedelta(days=1)
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}
_RANGE_DASH = re.compile(r"\s*[-–]\s*")
EVERY_DAY = frozenset(range(7))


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


def _weekday(name: str) -> int:
    for number, day in enumerate(_DAY_NAMES):
        if len(name) >= 2 and day.startswith(name):
            return number
    raise ValueError(f"{name!r} is not a day; {suggest(name, [day[:3] for day in _DAY_NAMES])}")


def _to_days(value: Any) -> frozenset[int]:
    days: set[int] = set()
    for entry in ",".join(map(str, listed(value))).lower().split(","):
        names = _RANGE_DASH.split(_DAY_GROUPS.get(entry.strip(), entry.strip()), maxsplit=1)
        first, last = _weekday(names[0]), _weekday(names[-1])
        days.update((first + later) % 7 for later in range((last - first) % 7 + 1))
    return frozenset(days)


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
Zone = Annotated[tzinfo, PlainValidator(_to_zone)]
