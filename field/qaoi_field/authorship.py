"""Whether a modem's payloads are ours. Another firmware's bytes can pass for our header, but the
time in them is then not plausible."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise

from qaoi_field.delivery import Delivery
from qaoi_field.message import Message, header

_NEAR = timedelta(days=31)
_YEARS_IN_USE = range(2020, 2060)
_YEARS_OF_A_WRONG_CLOCK = range(2000, 2101)


def are_ours(deliveries: Sequence[Delivery]) -> list[bool]:
    """For each of one modem's sessions, which are in order of time."""
    uplinks = [b"" if each.is_downlink else each.payload for each in deliveries]
    headers = {
        at: head
        for at, payload in enumerate(uplinks)
        if (head := header(payload)) and head.sampled_at.year in _YEARS_OF_A_WRONG_CLOCK
    }
    arrivals = {at: time for at in headers if (time := deliveries[at].time)}
    ours = {at for at, time in arrivals.items() if abs(time - headers[at].sampled_at) <= _NEAR}
    for (one, then), (other, now) in pairwise(arrivals.items()):
        if _keeps_pace(headers[one], headers[other], now - then):
            ours |= {one, other}
    # Without an arrival to compare with, a time is borne out by another near it.
    for one, other in pairwise(sorted(headers, key=lambda at: headers[at].sampled_at)):
        first, second = headers[one], headers[other]
        if first.sequence != second.sequence and second.sampled_at - first.sampled_at <= _NEAR:
            ours.update(at for at in (one, other) if at not in arrivals)
    if ours or 2 * len(headers) >= sum(map(bool, uplinks)):
        ours |= {
            at
            for at, head in headers.items()
            if head.sampled_at.year in _YEARS_IN_USE
            and (at not in arrivals or "time_lost" in head.flags)
        }
    payloads = {uplinks[at] for at in ours}
    return [each in payloads for each in uplinks]


def _keeps_pace(first: Message, second: Message, between_arrivals: timedelta) -> bool:
    """As a clock does that is wrong, but runs."""
    error = second.sampled_at - first.sampled_at - between_arrivals
    return first.sequence != second.sequence and abs(error) <= between_arrivals / 2
