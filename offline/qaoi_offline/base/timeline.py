"""Where slots lie in real time."""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from fractions import Fraction


@dataclass(frozen=True)
class Timeline:
    """Slot t lasts from `start + t * slot_s` to the next. A calendar has slots 0 to `slots`-1."""

    start: datetime
    slot_s: Fraction
    slots: int

    @property
    def end(self) -> datetime:
        return self.time_of(self.slots)

    @property
    def slots_per_day(self) -> float:
        return float(86400 / self.slot_s)

    def time_of(self, slot: int) -> datetime:
        return self.start + timedelta(seconds=float(slot * self.slot_s))

    def slots_until(self, moment: datetime) -> Fraction:
        return Fraction((moment - self.start) // timedelta(microseconds=1), 10**6) / self.slot_s


def iso_utc(moment: datetime) -> str:
    """A UTC moment as 2026-07-24T00:00:00Z, with a fraction only where it has one."""
    return moment.isoformat().replace("+00:00", "Z")


def utc_offsets(zone: tzinfo, first_unix_s: int, last_unix_s: int) -> list[tuple[int, int]]:
    """Each Unix time from which the zone has another offset in seconds, and that offset."""

    def offset_s(unix_s: int) -> int:
        return int(
            (datetime.fromtimestamp(unix_s, zone).utcoffset() or timedelta()).total_seconds()
        )

    offsets = [(first_unix_s, offset_s(first_unix_s))]
    for day_s in range(first_unix_s, last_unix_s, 86400):
        if (later := offset_s(day_s + 86400)) != offsets[-1][1]:
            seconds = range(day_s, day_s + 86401)
            change = bisect_left(seconds, True, key=lambda unix_s: offset_s(unix_s) == later)
            offsets.append((seconds[change], later))
    return offsets
