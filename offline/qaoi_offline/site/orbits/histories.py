"""Which records are of one satellite, and which satellites a scenario's selectors mean."""

import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

from sgp4.alpha5 import from_alpha5

from qaoi_offline.site.orbits.elements import Elements
from qaoi_offline.site.orbits.tle import CATALOGUE_NUMBER

History = list[Elements]
"""One satellite's records, oldest first."""

# Operators give these to satellites that the catalogue has not numbered yet.
_PLACEHOLDERS = frozenset({0, *range(99_900, 100_000), 999_999, 999_999_999})
# Two records of one satellite place it closer than this, even just after its launch.
_APART_KM, _APART_KM_PER_DAY = 100, 1000
_PLANE_DEGREES, _PREDICTABLE_DAYS = 5, 30
_MOST_COMPARED = 20


def histories_of(records: Sequence[Elements]) -> list[History]:
    """In order of number. A satellite may be renamed, and several may share a number."""
    by_number: dict[int, list[History]] = defaultdict(list)
    by_name: dict[tuple[int, str], History] = {}
    for record in sorted(dict.fromkeys(records), key=lambda record: record.epoch):
        namesake = by_name.get((record.number, record.name), [])
        for history in (namesake, *by_number[record.number][-_MOST_COMPARED:]):
            if history and not _are_two(history[-1], record):
                history.append(record)
                break
        else:
            by_number[record.number].append(history := [record])
        by_name[record.number, record.name] = history
    return [history for number in sorted(by_number) for history in by_number[number]]


def _are_two(earlier: Elements, later: Elements) -> bool:
    is_placeholder = later.number in _PLACEHOLDERS
    if is_placeholder and earlier.name != later.name:
        return True
    days = (later.epoch - earlier.epoch) / timedelta(days=1)
    is_renamed = bool(earlier.name and later.name and earlier.name != later.name)
    if days > 1 and (not is_placeholder or days > _PREDICTABLE_DAYS):
        is_doubtful = is_placeholder or is_renamed
        return is_doubtful and abs(earlier.inclination - later.inclination) > 1
    apart_km = math.dist(
        earlier.propagator().sgp4_tsince(days * 1440)[1], later.propagator().sgp4_tsince(0)[1]
    )
    node = earlier.raan + math.degrees(earlier.propagator().nodedot) * days * 1440
    # Near the equator a node says little of the plane.
    turned = abs((node - later.raan + 180) % 360 - 180) * math.sin(math.radians(later.inclination))
    allowed_km = 1 if is_renamed and days < 1e-5 else _APART_KM + _APART_KM_PER_DAY * days
    return turned > _PLANE_DEGREES or apart_km > allowed_km


def matching(selector: int | str, histories: Sequence[History]) -> set[int]:
    """Indices into `histories`. Only * and ? are special, since brackets are common in names."""
    text = " ".join(str(selector).split())
    number = from_alpha5(text) if re.fullmatch(CATALOGUE_NUMBER, text, re.ASCII) else None
    name = re.compile(fnmatch.translate(text.replace("[", "[[]")), re.IGNORECASE)
    return {
        index
        for index, history in enumerate(histories)
        if any(each.number == number or name.match(each.name) for each in history)
    }
