"""The time series in a log: each reading once, in order, and its fields as columns."""

import math
import re
import struct
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from qaoi_field.traffic import Received, Traffic
from qaoi_node.message import MAX_BYTES
from qaoi_offline.base.errors import InputError

# A guessed time, mended by its message's arrival, is late by no more than an attempt lasts.
_MENDING_ERROR = timedelta(minutes=3)
_FLOAT32_DIGITS = range(6, 10)

Value = str | int | float | None
"""None stands for a float that is infinite or not a number."""


@dataclass(frozen=True)
class Sample:
    sampled_at: datetime
    modem: str
    reading: bytes
    source: str
    """Either "send", if it was taken for its message, or "timer"."""
    time_guessed: bool
    received_at: datetime | None
    flags: tuple[str, ...]
    """Those of the message that brought it first."""


def series(traffic: Sequence[Traffic]) -> list[Sample]:
    samples = [sample for each in traffic for sample in _distinct(each)]
    return sorted(samples, key=lambda each: (each.sampled_at, each.modem, each.source))


def _distinct(traffic: Traffic) -> Iterator[Sample]:
    """A message whose acknowledgement was lost is followed by its readings again."""
    firsts: dict[tuple[datetime, bytes], Sample] = {}
    for received in traffic.ours:
        for stamp, sample in _samples(traffic.modem, received):
            firsts.setdefault((stamp, sample.reading), sample)
    known: dict[tuple[bytes, str], list[datetime]] = defaultdict(list)
    for sample in sorted(firsts.values(), key=lambda each: each.sampled_at):
        if not sample.time_guessed:
            known[sample.reading, sample.source].append(sample.sampled_at)
            yield sample
    for sample in firsts.values():
        if sample.time_guessed:
            times = known[sample.reading, sample.source]
            nearest = times[bisect_left(times, sample.sampled_at - _MENDING_ERROR) :][:1]
            came_again = nearest and nearest[0] <= sample.sampled_at + _MENDING_ERROR
            if not (came_again and sample.source == "timer"):
                yield sample


def _samples(modem: str, received: Received) -> Iterator[tuple[datetime, Sample]]:
    """Each with the time that the node gave it."""
    message, arrival = received.message, received.delivery.time
    assert message
    is_lost = "time_lost" in message.flags
    shift = arrival - message.sampled_at if is_lost and arrival else timedelta()
    readings = [(r.sampled_at, r.reading, "timer", r.time_guessed) for r in message.backlog]
    if "sensor_failed" not in message.flags:
        readings.append((message.sampled_at, message.reading, "send", is_lost))
    for stamp, reading, source, is_guessed in readings:
        time = stamp + shift if is_guessed else stamp
        yield stamp, Sample(time, modem, reading, source, is_guessed, arrival, message.flags)


class ReadingFormat:
    """A `struct` format, or "text", with a name for each of its values."""

    def __init__(self, text: str, names: Sequence[str] = ()) -> None:
        self._struct = None if text == "text" else _compiled(text)
        self._codes = ["s"] if text == "text" else _codes(text)
        count = len(self._codes)
        self.names = list(names) or [f"value_{number + 1}" for number in range(count)]
        if len(self.names) != count or len(set(self.names) - {""}) != count:
            raise InputError(
                f"--columns {','.join(names)}: --format {text} gives {count} "
                f"value{'s' * (count != 1)}; give each a name of its own"
            )

    @property
    def size(self) -> int | None:
        return self._struct.size if self._struct else None

    def values(self, reading: bytes) -> dict[str, Value] | None:
        """None if the reading has another size."""
        if self._struct and len(reading) != self._struct.size:
            return None
        raw = self._struct.unpack(reading) if self._struct else (reading,)
        return dict(zip(self.names, map(_plain, self._codes, raw), strict=True))


def _compiled(text: str) -> struct.Struct:
    if text[:1] not in ("<", ">", "!"):
        raise InputError(
            f"--format {text}: begin with the byte order that the sensor file packs in, "
            "as in '<hH' or '>hH', or write text"
        )
    try:
        compiled = struct.Struct(text)
    except (struct.error, ValueError) as error:
        raise InputError(f"--format {text}: {error}; use the letters of Python's struct") from None
    if compiled.size > MAX_BYTES or not _codes(text):
        raise InputError(f"--format {text}: give one or more values, in up to {MAX_BYTES} bytes")
    return compiled


def _codes(text: str) -> list[str]:
    """One letter for each value."""
    return [
        code
        for count, code in re.findall(r"(\d*)([a-zA-Z?])", text)
        for _ in range(0 if code == "x" else 1 if code in "sp" else int(count or 1))
    ]


def _plain(code: str, value: bytes | int | float) -> Value:
    if isinstance(value, bytes):
        text = value.rstrip(b"\0\r\n").decode(errors="backslashreplace")
        return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    if not math.isfinite(value):
        return None
    if code == "f":
        # The shortest decimal that is this 32-bit number, so 21.3 and not 21.299999237060547.
        for digits in _FLOAT32_DIGITS:
            short = float(f"{value:.{digits}g}")
            if abs(short) < 3.4e38 and struct.pack("<f", short) == struct.pack("<f", value):
                return short
    return int(value) if code == "?" else value
