"""The node's messages, decoded on the ground. docs/reference/messages.md gives the formats."""

import functools
import io
import struct
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

from qaoi_node import message as layout
from qaoi_node import update_format
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import iso_utc

FLAGS = {
    "fallback": layout.FALLBACK,
    "time_lost": layout.TIME_LOST,
    "tables_damaged": layout.TABLES_DAMAGED,
    "sensor_failed": layout.SENSOR_FAILED,
    "state_lost": layout.STATE_LOST,
    "plan_doubted": layout.PLAN_DOUBTED,
}
_KNOWN_FLAGS = sum(FLAGS.values())
PHASES = update_format.PHASES.split()
REPORTED_PARTS = 8 * update_format.MOST_MAP_BYTES
"""Those after the first missing part of which a report tells."""
_FORMATS = (layout.FORMAT, layout.BACKLOG_FORMAT, layout.DOWNLINK_FORMAT)
_GUESSED = 128
_TIME_MODULUS = 2**32


@dataclass(frozen=True)
class Reading:
    """What the node sampled on its timer."""

    sampled_at: datetime
    reading: bytes
    time_guessed: bool = False

    def to_json(self) -> dict[str, Any]:
        return {
            "sampled_at": iso_utc(self.sampled_at),
            "reading": self.reading.hex(),
            "time_guessed": self.time_guessed,
        }


@dataclass(frozen=True)
class UpdateReport:
    """What a node with a downlink says in each message."""

    plan: str
    """The first six digits of the id of the plan that it runs."""
    phase: str
    number: int
    """Of the latest update, modulo 65536."""
    ignored: int
    """Messages to it that changed nothing, modulo 256."""
    first_missing: int | None = None
    held_after: tuple[int, ...] = ()
    """The later parts that it has, as far as the report reaches."""

    def holds(self, part: int) -> bool:
        return part < (self.first_missing or 0) or part in self.held_after

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"held_after": list(self.held_after)}


@dataclass(frozen=True)
class Message:
    sequence: int
    """Counts attempts from 1, modulo 65536; so a gap is a loss and a repeat is a duplicate."""
    sampled_at: datetime
    flags: tuple[str, ...]
    reading: bytes
    backlog: tuple[Reading, ...] = ()
    """Earlier readings, oldest first."""
    update: UpdateReport | None = None

    def to_json(self) -> dict[str, Any]:
        fields = {
            "sequence": self.sequence,
            "sampled_at": iso_utc(self.sampled_at),
            "flags": list(self.flags),
            "reading": self.reading.hex(),
        }
        if self.backlog:
            fields["backlog"] = [reading.to_json() for reading in self.backlog]
        if self.update:
            fields["update"] = self.update.to_json()
        return fields


def decode(payload: bytes) -> Message:
    """Decode one message, as the satellite service delivers it."""
    if not layout.HEADER_BYTES <= len(payload) <= layout.MAX_BYTES:
        raise InputError(
            f"a qaoi message has {layout.HEADER_BYTES} to {layout.MAX_BYTES} bytes, and this has "
            f"{len(payload)}; give one whole payload"
        )
    number, flags, sequence, unix_s = struct.unpack_from(layout.HEADER, payload)
    body = io.BytesIO(payload[layout.HEADER_BYTES :])
    backlog: tuple[Reading, ...] = ()
    update = _report(body) if number == layout.DOWNLINK_FORMAT else None
    if number == layout.FORMAT:
        reading = body.read()
    elif number in _FORMATS:
        reading = _take(body, _take(body, 1)[0])
        backlog = tuple(_backlog(body, unix_s))
    else:
        raise InputError(
            f"the first byte is {number}, and this qaoi reads formats {_FORMATS[0]} to "
            f"{_FORMATS[-1]}; give the payload alone, or upgrade qaoi"
        )
    sampled_at = datetime.fromtimestamp(unix_s, UTC)
    return Message(sequence, sampled_at, _names(flags), reading, backlog, update)


def is_numbered(payload: bytes) -> bool:
    """Whether it begins as our messages do, of which no two are alike."""
    return (
        layout.HEADER_BYTES <= len(payload) <= layout.MAX_BYTES
        and payload[0] in _FORMATS
        and not payload[1] & ~_KNOWN_FLAGS
    )


def header(payload: bytes) -> Message | None:
    """The message without its readings, if the payload begins as one."""
    if not is_numbered(payload):
        return None
    _, flags, sequence, unix_s = struct.unpack_from(layout.HEADER, payload)
    return Message(sequence, datetime.fromtimestamp(unix_s, UTC), _names(flags), b"")


@functools.cache
def _names(flags: int) -> tuple[str, ...]:
    return tuple(name for name, bit in FLAGS.items() if flags & bit)


def _report(body: io.BytesIO) -> UpdateReport:
    plan, (phase, size), ignored = (
        _take(body, 3).hex(),
        divmod(_take(body, 1)[0], 16),
        _take(body, 1),
    )
    more = _take(body, size)
    if phase >= len(PHASES) or size < (4 if phase == update_format.RECEIVING else 2):
        raise _malformed()
    fields = plan, PHASES[phase], int.from_bytes(more[:2], "big"), ignored[0]
    if phase != update_format.RECEIVING:
        return UpdateReport(*fields)
    first, bits = int.from_bytes(more[2:4], "big"), int.from_bytes(more[4:], "little")
    held = (first + 1 + bit for bit in range(bits.bit_length()) if bits >> bit & 1)
    return UpdateReport(*fields, first, tuple(held))


def _backlog(body: io.BytesIO, sent_s: int) -> Iterator[Reading]:
    while first := body.read(1):
        is_guessed, count = divmod(first[0], _GUESSED)
        if not count:
            raise _malformed()
        size = _take(body, 1)[0]
        oldest_s = sent_s - _seconds(body)
        step_s = _seconds(body) if count > 1 else 0
        for index in range(count):
            moment = datetime.fromtimestamp((oldest_s + index * step_s) % _TIME_MODULUS, UTC)
            yield Reading(moment, _take(body, size), bool(is_guessed))


def _seconds(body: io.BytesIO) -> int:
    """An unsigned LEB128 number of up to five bytes."""
    value = 0
    for shift in range(0, 35, 7):
        has_more, bits = divmod(_take(body, 1)[0], 128)
        value |= bits << shift
        if not has_more:
            return value
    raise _malformed()


def _take(body: io.BytesIO, size: int) -> bytes:
    if len(data := body.read(size)) < size:
        raise _malformed()
    return data


def _malformed() -> InputError:
    return InputError("its readings do not add up to its length; give one whole payload")
