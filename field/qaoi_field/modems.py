"""Which modem each entry is from, where logs call one modem by several names."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime

from qaoi_field.delivery import Delivery, LoggedAttempt
from qaoi_field.sessions import is_same_time
from qaoi_node.message import HEADER_BYTES

_IMEI = re.compile(r"\d{15}")
_MOST_LISTINGS = 16


def modem_names(entries: Sequence[Delivery | LoggedAttempt]) -> list[str]:
    """One for each entry. The IMEI is the name wherever a log tells it."""
    deliveries = [each for each in entries if isinstance(each, Delivery)]
    aliases = _aliases([each for each in deliveries if each.imei])
    named = {aliases.get(each.imei, each.imei) for each in entries} - {""}
    loggers = {each.logger for each in entries if isinstance(each, LoggedAttempt)} - {""}
    senders: dict[bytes, set[str]] = defaultdict(set)
    for each in deliveries:
        if each.imei and each.payload:
            senders[each.payload].add(aliases.get(each.imei, each.imei))

    def name(entry: Delivery | LoggedAttempt) -> str:
        if entry.imei:
            return aliases.get(entry.imei, entry.imei)
        if isinstance(entry, LoggedAttempt) and (len(loggers) > 1 or entry.logger in named):
            return entry.logger
        candidates = senders.get(entry.payload, named)
        return next(iter(candidates)) if len(candidates) == 1 else ""

    return [name(each) for each in entries]


def _aliases(deliveries: list[Delivery]) -> dict[str, str]:
    """Two names are one modem's if they have sessions in common, and nothing speaks against it.

    Nodes that run one plan can send the same bytes at the same time. So two IMEIs are never one,
    nor are two names in one file.
    """
    files: dict[str, set[int]] = defaultdict(set)
    for each in deliveries:
        files[each.imei].add(each.file)
    if all(map(_IMEI.fullmatch, files)):
        return {}
    times = {name: list[datetime]() for name in files}
    for each in deliveries:
        if each.time and _is_telling(each):
            times[each.imei].append(each.time)
    groups = {name: {name} for name in files}
    for (first, second), count in _shared(deliveries).most_common():
        one, other = groups[first], groups[second]
        is_apart = sum(bool(_IMEI.fullmatch(name)) for name in one | other) > 1 or any(
            not _IMEI.fullmatch(a) and not _IMEI.fullmatch(b) and files[a] & files[b]
            for a in one
            for b in other
        )
        if not is_apart and 2 * count > _overlap(times[first], times[second]):
            groups.update(dict.fromkeys(one | other, one | other))
    return {
        name: min(group, key=lambda each: (not _IMEI.fullmatch(each), each))
        for name, group in groups.items()
    }


def _is_telling(delivery: Delivery) -> bool:
    """Many modems send the same short payload, or get the same downlink."""
    return len(delivery.payload) >= HEADER_BYTES and not delivery.is_downlink


def _shared(deliveries: list[Delivery]) -> Counter[tuple[str, str]]:
    """For each pair of names, the payloads that both list in different files."""
    listings: dict[bytes, dict[str, Delivery]] = defaultdict(dict)
    for each in filter(_is_telling, deliveries):
        listings[each.payload].setdefault(each.imei, each)
    return Counter(
        (a.imei, b.imei)
        for alike in listings.values()
        if 1 < len(alike) <= _MOST_LISTINGS
        for a in alike.values()
        for b in alike.values()
        if a.imei < b.imei and a.file != b.file and _could_be_one(a, b)
    )


def _could_be_one(a: Delivery, b: Delivery) -> bool:
    """An IMEI comes from another service than a name, and that may stamp a session later."""
    if _IMEI.fullmatch(a.imei) or _IMEI.fullmatch(b.imei) or not (a.time and b.time):
        return True
    return is_same_time(a.time, b.time)


def _overlap(first: list[datetime], second: list[datetime]) -> int:
    """How many sessions both would list if they were one modem's."""
    if not first or not second:
        return 0
    start, end = max(min(first), min(second)), min(max(first), max(second))
    return min(len({time for time in each if start <= time <= end}) for each in (first, second))
