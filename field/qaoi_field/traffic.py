"""A log's entries by modem, with repeats dropped and each message told for what it is."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any, Literal

from qaoi_field.delivery import Delivery, Entry, LoggedAttempt
from qaoi_field.message import FLAGS, Message, decode
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.radios import ROCKBLOCK

Kind = Literal["qaoi", "foreign", "duplicate", "empty", "downlink", "damaged"]
KINDS: tuple[Kind, ...] = ("qaoi", "foreign", "duplicate", "empty", "downlink", "damaged")
_NOUNS = {
    "qaoi": "qaoi message",
    "foreign": "foreign message",
    "duplicate": "duplicate",
    "empty": "empty message",
    "downlink": "downlink",
    "damaged": "damaged message",
}
_NEAR = timedelta(days=1)
_FIRST_YEAR, _LAST_YEAR = 2000, 2100


@dataclass(frozen=True)
class Received:
    delivery: Delivery
    kind: Kind
    message: Message | None = None
    """If the kind is "qaoi"."""

    @property
    def credits(self) -> int:
        billed = self.delivery.credits
        return ROCKBLOCK.credits_for(len(self.delivery.payload)) if billed is None else billed

    @property
    def has_true_time(self) -> bool:
        """Whether the node knew the time, as far as its flags and its arrival tell."""
        if not self.message or "time_lost" in self.message.flags:
            return False
        return not self.delivery.time or abs(self.delivery.time - self.message.sampled_at) <= _NEAR

    @property
    def time(self) -> datetime | None:
        """Its arrival, or else the time in it."""
        if self.message and not self.delivery.time and self.has_true_time:
            return self.message.sampled_at
        return self.delivery.time

    def to_json(self) -> dict[str, Any]:
        assert self.message
        delivery = self.delivery
        known = {
            "modem": delivery.imei or None,
            "momsn": delivery.momsn,
            "received_at": delivery.time and iso_utc(delivery.time),
        }
        return self.message.to_json() | {k: each for k, each in known.items() if each is not None}


@dataclass(frozen=True)
class Traffic:
    """One modem's. It is in order of time if every entry has one, else as it was given."""

    modem: str
    received: list[Received]
    attempts: list[LoggedAttempt]

    @property
    def ours(self) -> list[Received]:
        return [each for each in self.received if each.kind == "qaoi"]

    @property
    def times(self) -> list[datetime]:
        return [each.time for each in self.received if each.time] + [a.time for a in self.attempts]

    def between(self, since: datetime | None, until: datetime | None) -> "Traffic":
        def is_within(time: datetime | None) -> bool:
            return not time or (since or time) <= time <= (until or time)

        received = [each for each in self.received if is_within(each.time)]
        return Traffic(self.modem, received, [a for a in self.attempts if is_within(a.time)])


def counts(received: Iterable[Received]) -> dict[Kind, int]:
    found = Counter(each.kind for each in received)
    return {kind: found[kind] for kind in KINDS}


def describe_counts(found: Mapping[Kind, int]) -> str:
    parts = [f"{n:,} {_NOUNS[kind]}{'s' * (n != 1)}" for kind, n in found.items() if n]
    return ", ".join(parts) or "no messages"


def by_modem(entries: Sequence[Entry]) -> list[Traffic]:
    """Entries that name no modem are taken for the only one that is named, if one is."""
    named = {entry.imei for entry in entries} - {""}
    default = next(iter(named)) if len(named) == 1 else ""
    deliveries: dict[str, list[Delivery]] = defaultdict(list)
    attempts: dict[str, list[LoggedAttempt]] = defaultdict(list)
    for entry in entries:
        if isinstance(entry, Delivery):
            deliveries[entry.imei or default].append(entry)
        else:
            attempts[entry.imei or default].append(entry)
    return [
        Traffic(
            modem,
            _classified(_without_repeats(deliveries[modem])),
            sorted(dict.fromkeys(attempts[modem]), key=lambda attempt: attempt.time),
        )
        for modem in sorted({*deliveries, *attempts})
    ]


def _without_repeats(deliveries: list[Delivery]) -> list[Delivery]:
    """Exports overlap, and webhooks are posted again. Such a repeat is of one session."""
    timed = {(each.time, each.payload, each.is_downlink): each for each in deliveries if each.time}
    payloads = {payload for _, payload, _ in timed}
    untimed = [each for each in deliveries if not each.time and each.payload not in payloads]
    return [timed[key] for key in sorted(timed)] + untimed


def _classified(deliveries: list[Delivery]) -> list[Received]:
    received = [_by_content(each) for each in deliveries]
    if not _runs_qaoi(received):
        received = [
            Received(each.delivery, "foreign") if each.message and each.delivery.time else each
            for each in received
        ]
    seen: set[bytes] = set()
    for index, each in enumerate(received):
        # Another firmware may well report the same twice. Ours are numbered.
        if each.message and each.delivery.time and each.delivery.payload in seen:
            received[index] = replace(each, kind="duplicate", message=None)
        seen.add(each.delivery.payload)
    return received


def _by_content(delivery: Delivery) -> Received:
    if delivery.is_downlink:
        return Received(delivery, "downlink")
    if not delivery.payload:
        return Received(delivery, "damaged" if delivery.is_damaged else "empty")
    try:
        message = decode(delivery.payload)
    except InputError:
        return Received(delivery, "foreign")
    has_unknown_flags = delivery.payload[1] & ~sum(FLAGS.values())
    is_dated = _FIRST_YEAR <= message.sampled_at.year <= _LAST_YEAR
    if delivery.time and (has_unknown_flags or not is_dated):
        return Received(delivery, "foreign")
    return Received(delivery, "qaoi", message)


def _runs_qaoi(received: list[Received]) -> bool:
    """Another firmware's bytes can pass for a header, but they do not keep time."""
    timed = [(r.delivery.time, r.message, r) for r in received if r.delivery.time and r.message]
    if any(each.has_true_time for _, _, each in timed):
        return True
    if len(timed) < sum(each.kind == "foreign" for each in received):
        return False
    keeps_pace = [
        abs(second.sampled_at - first.sampled_at - (then - now)) <= (then - now) / 2
        for (now, first, _), (then, second, _) in pairwise(timed)
        if second != first
    ]
    return 2 * sum(keeps_pace) >= len(keeps_pace) and (len(timed) < 3 or bool(keeps_pace))
