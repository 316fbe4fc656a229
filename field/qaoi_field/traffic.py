"""A log's entries by modem, each told for what it is."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Literal

from qaoi_field.authorship import are_ours
from qaoi_field.delivery import Delivery, Entry, LoggedAttempt, Skipped
from qaoi_field.message import Message, decode
from qaoi_field.modems import modem_names
from qaoi_field.sessions import distinct_attempts, distinct_sessions
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.radios import ROCKBLOCK

Kind = Literal["qaoi", "foreign", "duplicate", "empty", "downlink", "damaged", "failed"]
_NOUNS = {
    "qaoi": "qaoi message",
    "foreign": "foreign message",
    "duplicate": "duplicate",
    "empty": "empty message",
    "downlink": "downlink",
    "damaged": "damaged message",
    "failed": "failed session",
    "logged": "logged attempt",
    "repeated": "repeated record",
    "skipped": "skipped item",
}
_ALWAYS_COUNTED = ("qaoi", "foreign", "duplicate", "empty", "downlink", "damaged")
_NEAR = timedelta(days=1)
_WARNINGS_NAMED = 3


@dataclass(frozen=True)
class Received:
    delivery: Delivery
    kind: Kind
    message: Message | None = None
    """If the kind is "qaoi"."""

    @property
    def credits(self) -> int:
        delivery = self.delivery
        if delivery.credits is not None:
            return delivery.credits
        is_session = not delivery.has_failed and (delivery.time or not delivery.damage)
        return ROCKBLOCK.credits_for(len(delivery.payload)) if is_session else 0

    @property
    def has_come_through(self) -> bool:
        """Whether a new message reached the provider, even if its record was spoilt later."""
        delivery = self.delivery
        is_message = self.kind in ("qaoi", "foreign", "damaged")
        return is_message and not (delivery.has_failed or delivery.is_downlink)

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

    def to_json(self, modem: str) -> dict[str, Any]:
        assert self.message
        delivery = self.delivery
        known = {
            "modem": modem or None,
            "momsn": delivery.momsn,
            "received_at": delivery.time and iso_utc(delivery.time),
        }
        return self.message.to_json() | {k: each for k, each in known.items() if each is not None}


@dataclass(frozen=True)
class Traffic:
    """One modem's. It is in order of time, but bare payloads alone stay as they were given."""

    modem: str
    received: list[Received]
    attempts: list[LoggedAttempt]
    repeats: list[Delivery | LoggedAttempt] = field(default_factory=list)
    """Records that list one of the others again."""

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
        attempts = [each for each in self.attempts if is_within(each.time)]
        repeats = [each for each in self.repeats if is_within(each.time)]
        return Traffic(self.modem, received, attempts, repeats)


def counts(traffic: Iterable[Traffic], entries: Iterable[Entry] = ()) -> dict[str, int]:
    """Every record is in one. What was skipped is of no modem, so it is only among `entries`."""
    found = Counter[str](skipped=sum(isinstance(each, Skipped) for each in entries))
    for each in traffic:
        found.update(received.kind for received in each.received)
        found["logged"] += sum(not attempt.payload for attempt in each.attempts)
        found["repeated"] += len(each.repeats)
    return {kind: found[kind] for kind in _NOUNS if found[kind] or kind in _ALWAYS_COUNTED}


def describe_counts(found: Mapping[str, int]) -> str:
    parts = [f"{n:,} {_NOUNS[kind]}{'s' * (n != 1)}" for kind, n in found.items() if n]
    return ", ".join(parts) or "no messages"


def warn_of_unread(traffic: Iterable[Traffic], entries: Iterable[Entry]) -> None:
    """Name the first few records that are damaged, and the first few items that were skipped."""
    damage = [r.delivery.damage for each in traffic for r in each.received if r.kind == "damaged"]
    skipped = [each.reason for each in entries if isinstance(each, Skipped)]
    for word, reasons in (("damaged", damage), ("skipped", skipped)):
        for reason in reasons[:_WARNINGS_NAMED]:
            log.warning(f"{word}: {reason}")
        if (more := len(reasons) - _WARNINGS_NAMED) > 0:
            log.warning(f"{word}: {more:,} more")


def by_modem(entries: Sequence[Entry]) -> list[Traffic]:
    records = [each for each in entries if not isinstance(each, Skipped)]
    grouped: dict[str, list[Delivery | LoggedAttempt]] = defaultdict(list)
    for name, record in zip(modem_names(records), records, strict=True):
        grouped[name].append(record)
    return [_traffic(name, grouped[name]) for name in sorted(grouped)]


def _traffic(modem: str, records: list[Delivery | LoggedAttempt]) -> Traffic:
    attempts, again = distinct_attempts(each for each in records if isinstance(each, LoggedAttempt))
    deliveries = [each for each in records if isinstance(each, Delivery)]
    deliveries += [
        Delivery(a.time, a.imei, None, a.payload, file=a.file) for a in attempts if a.payload
    ]
    sessions, repeats = distinct_sessions(deliveries)
    received = list(map(_received, sessions, are_ours(sessions)))
    if any(each.time for each in sessions):
        received.sort(key=lambda each: (not each.time, each.time or 0))
    seen: set[object] = set()
    for index, each in enumerate(received):
        if each.message and (each.delivery.time or each.delivery.imei):
            # Under no IMEI or name, or one that a spreadsheet has rounded, may be several modems.
            is_one_modem = modem and "e+" not in modem.lower()
            identity = each.message.sequence, each.message.sampled_at
            if (key := identity if is_one_modem else each.delivery.payload) in seen:
                received[index] = replace(each, kind="duplicate", message=None)
            seen.add(key)
    return Traffic(modem, received, attempts, [*repeats, *again])


def _received(delivery: Delivery, is_ours: bool) -> Received:
    if delivery.damage:
        return Received(delivery, "damaged")
    if delivery.has_failed:
        return Received(delivery, "failed")
    if delivery.is_downlink:
        return Received(delivery, "downlink")
    if not is_ours:
        return Received(delivery, "foreign" if delivery.payload else "empty")
    try:
        return Received(delivery, "qaoi", decode(delivery.payload))
    except InputError as error:
        damage = f"the message that begins {delivery.payload[:8].hex()}: {error}"
        return Received(replace(delivery, damage=damage), "damaged")
