"""How far an update has got, from the node's own messages, and which parts to queue next.

The gateway does not say whether a part reached the node's flash, so only the uplink counts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

from qaoi_codegen.bundle import Bundle
from qaoi_field.downlink.keys import NodeRecord, Posting, Transfer
from qaoi_field.downlink.update import Update
from qaoi_field.message import REPORTED_PARTS, Message, UpdateReport
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import iso_utc

QUEUE_DEPTH = 50
# Iridium is said to drop a message after five days, so no more are queued than three can fetch:
# a spell of bad luck must not outlast them.
_EXPIRY, _DAYS_QUEUED = timedelta(days=5), 3
# A part shows in the message after the one that fetched it, and a fetch may fail once.
_SPARE_SESSIONS = 2

State = Literal["sending", "waiting", "on_trial", "done", "went_back", "no_room", "unfit"]
FAILED_STATES = ("went_back", "no_room", "unfit")

Uplink = tuple[datetime, Message]
"""A message, with its time of arrival."""


@dataclass(frozen=True)
class Progress:
    state: State
    old: Bundle
    new: Bundle
    transfer: Transfer | None = None
    parts: list[bytes] = field(default_factory=list)
    missing: list[int] = field(default_factory=list)
    """The parts that the node has not confirmed."""
    queued: list[int] = field(default_factory=list)
    """Those of them that should still be at the gateway."""
    others_queued: int = 0
    """Parts of earlier updates, which lie before them."""

    def next_parts(self, deliveries_per_day: float | None = None) -> list[int]:
        """As many as the queue has room for; and, given that rate, as will not expire in it."""
        most = QUEUE_DEPTH
        if deliveries_per_day is not None:
            most = min(most, max(math.ceil(_DAYS_QUEUED * deliveries_per_day), 2))
        # The node reports only so far past its first gap.
        unsent = [
            index
            for index in self.missing
            if index not in self.queued and index <= self.missing[0] + REPORTED_PARTS
        ]
        return unsent[: max(most - len(self.queued) - self.others_queued, 0)]

    def note_posted(self, index: int, now: datetime) -> None:
        assert self.transfer
        self.queued.append(index)
        self.transfer.posted[index] = Posting(at=now, place=len(self.queued) + self.others_queued)


def progress_of(
    record: NodeRecord,
    old: Bundle,
    new: Bundle,
    uplinks: Sequence[Uplink],
    now: datetime,
    again: bool = False,
) -> Progress:
    """Begins the update in `record` unless it is under way. With `again`, one that failed too."""
    uplinks = sorted((each for each in uplinks if each[1].update), key=lambda each: each[0])
    at, latest = uplinks[-1] if uplinks else (now, None)
    report = latest.update if latest else None
    if report and new.plan_id.startswith(report.plan):
        return Progress("on_trial" if report.phase == "on_trial" else "done", old, new)
    if report and not old.plan_id.startswith(report.plan):
        raise InputError(
            f"{old.folder}: this is plan {old.plan_id}, but at {iso_utc(at)} the node ran plan "
            f"{report.plan}; give the bundle of that plan as OLD, or a newer log"
        )

    transfer = _under_way(record, (old.plan_id, new.plan_id), report)
    if transfer and report and not (_is_about(report, transfer) or transfer.posted):
        # It was only looked at. Long enough after that, more days can be left out.
        transfer = transfer if now.timestamp() - transfer.number < _EXPIRY.total_seconds() else None
    state = _state(report) if transfer and report and _is_about(report, transfer) else "sending"
    # A node that has lost its state since no longer says so, and must not be sent it unasked.
    reports = (message.update for _, message in uplinks if message.update)
    if transfer and any(r.phase == "went_back" and _is_about(r, transfer) for r in reports):
        state = "went_back"
    if not transfer or (again and state in FAILED_STATES):
        is_whole = state == "unfit" or bool(latest and "tables_damaged" in latest.flags)
        transfer, state = record.begin(old.plan_id, new.plan_id, now, is_whole), "sending"
    if state != "sending":
        return Progress(state, old, new)

    parts = Update(old, new, transfer.number, transfer.is_whole).parts(bytes.fromhex(record.key))
    missing = list(range(len(parts)))
    if report and _is_about(report, transfer):
        missing = [index for index in missing if not report.holds(index)]
    waiting = [
        (each is transfer, index)
        for each in record.transfers
        for index, posting in each.posted.items()
        if _is_queued(posting, uplinks, now)
    ]
    queued = [index for is_ours, index in waiting if is_ours and index in missing]
    others = sum(not is_ours for is_ours, _ in waiting)
    return Progress(state, old, new, transfer, parts, missing, queued, others)


def _under_way(
    record: NodeRecord, plan_ids: tuple[str, str], report: UpdateReport | None
) -> Transfer | None:
    """A later update ends an earlier one, but only once a part of it has been sent."""
    for transfer in reversed(record.transfers):
        if (transfer.old_plan_id, transfer.new_plan_id) == plan_ids:
            return transfer
        if transfer.posted or (report and _is_about(report, transfer)):
            break
    return None


def _is_about(report: UpdateReport, transfer: Transfer) -> bool:
    return report.number == transfer.number % 2**16


def _state(report: UpdateReport) -> State:
    """Of a node that has met the update, and runs the old plan."""
    match report.phase:
        case "receiving":
            return "sending"
        case "waiting" | "no_room" | "unfit" as phase:
            return phase
    return "went_back"


def _is_queued(posting: Posting, uplinks: Sequence[Uplink], now: datetime) -> bool:
    sessions = sum(at > posting.at for at, _ in uplinks)
    return sessions < posting.place + _SPARE_SESSIONS and now - posting.at < _EXPIRY
