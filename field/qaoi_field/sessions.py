"""One modem's records, less those that list a session again.

Exports overlap, webhooks are posted twice, and a spreadsheet rounds the times in its copy.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from qaoi_field.delivery import Delivery, LoggedAttempt
from qaoi_field.message import is_numbered

_MINUTE = timedelta(minutes=1)
# Services stamp one session this far apart at most, as it begins and as they hear of it.
_STAMPS_APART = timedelta(minutes=2)
_NEVER = datetime.max.replace(tzinfo=UTC)
_MOST_COMPARED = 8


@dataclass
class _Session:
    delivery: Delivery
    """All that its records tell."""
    files: set[int]


def is_same_time(one: datetime, other: datetime) -> bool:
    """Also if one of them has lost its seconds."""
    is_rounded = bool(one.second) != bool(other.second)
    return abs(one - other) < (_MINUTE if is_rounded else timedelta(seconds=1))


def distinct_sessions(deliveries: Sequence[Delivery]) -> tuple[list[Delivery], list[Delivery]]:
    """The sessions in order of time, then those without one as given; and the repeats."""
    alike: dict[tuple[bytes, bool, bool], list[_Session]] = defaultdict(list)
    numbered: dict[tuple[int | None, bytes], _Session] = {}
    sessions, repeats = [], []
    for each in sorted(deliveries, key=_order):
        earlier = alike[each.payload, each.is_downlink, each.has_failed]
        candidates = [] if each.damage else earlier[: -_MOST_COMPARED - 1 : -1]
        if not each.time and each.momsn is not None and (each.momsn, each.payload) in numbered:
            candidates.insert(0, numbered[each.momsn, each.payload])
        if session := next((one for one in candidates if _lists_again(each, one)), None):
            session.delivery = _merged(session.delivery, each)
            session.files.add(each.file)
            repeats.append(replace(each, time=session.delivery.time))
        else:
            sessions.append(session := _Session(each, {each.file}))
            earlier += [session] * (not each.damage)
            numbered[each.momsn, each.payload] = session
    distinct = _mended([each.delivery for each in sessions], repeats)
    return sorted(distinct, key=lambda each: each.time or _NEVER), repeats


def distinct_attempts(
    attempts: Iterable[LoggedAttempt],
) -> tuple[list[LoggedAttempt], list[LoggedAttempt]]:
    """Each row of one file is an attempt. Another file may list the same ones again."""
    kept: dict[tuple[datetime, bool], list[tuple[datetime, set[int]]]] = defaultdict(list)
    distinct, repeats = [], []
    # Times with seconds come first, so that rounded ones find them.
    for each in sorted(attempts, key=lambda each: not each.time.second):
        minute = each.time.replace(second=0, microsecond=0)
        minutes = [minute] if each.time.second else [minute, minute - _MINUTE]
        earlier = (one for at in minutes for one in kept[at, each.delivered][-100:])
        for time, files in earlier:
            if each.file not in files and is_same_time(time, each.time):
                files.add(each.file)
                repeats.append(each)
                break
        else:
            kept[minute, each.delivered].append((each.time, {each.file}))
            distinct.append(each)
    # Within one minute, a delivery ends the retries.
    return sorted(distinct, key=lambda each: (each.time, each.delivered)), repeats


def _order(delivery: Delivery) -> tuple[datetime, bool]:
    return delivery.time or _NEVER, not delivery.imei


def _lists_again(record: Delivery, session: _Session) -> bool:
    """They have the same payload."""
    first, is_other_file = session.delivery, record.file not in session.files
    has_momsns = first.momsn is not None and record.momsn is not None
    if has_momsns and first.momsn != record.momsn:
        return False
    is_ours = is_numbered(record.payload)
    if not (first.time and record.time):
        if not (first.time or first.imei):
            return False  # Bare payloads may be from any modems.
        return has_momsns or is_other_file or is_ours
    if is_same_time(first.time, record.time) or (is_ours and has_momsns):
        return True
    if not is_other_file:
        return False
    is_rounded = not (first.time.second and record.time.second)
    apart = abs(record.time - first.time)
    return (is_ours and (is_rounded or apart <= _STAMPS_APART)) or (has_momsns and apart <= _MINUTE)


def _merged(first: Delivery, other: Delivery) -> Delivery:
    is_finer = first.time and other.time and _fineness(other.time) > _fineness(first.time)
    return replace(
        first,
        time=other.time if is_finer else first.time,
        momsn=other.momsn if first.momsn is None else first.momsn,
        credits=other.credits if first.credits is None else first.credits,
    )


def _fineness(time: datetime) -> tuple[bool, bool, bool]:
    return bool(time.second), bool(time.minute), bool(time.hour)


def _mended(sessions: list[Delivery], repeats: list[Delivery]) -> list[Delivery]:
    """A damaged record may be of a session that another has whole, and is not billed twice.

    An e-mail's text and its attachment, saved apart, make one session.
    """
    whole = [each for each in sessions if not each.damage]
    times = {each.time for each in whole if each.time}
    bare = {each.momsn: at for at, each in enumerate(whole) if not each.time}
    rest = []
    for each in (each for each in sessions if each.damage):
        if each.time and each.momsn is not None and each.momsn in bare:
            at = bare.pop(each.momsn)
            whole[at] = replace(whole[at], time=each.time)
            repeats.append(each)
        else:
            rest.append(replace(each, credits=0) if each.time in times else each)
        times.update([each.time] if each.time else [])
    return whole + rest
