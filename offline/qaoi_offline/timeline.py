"""Where slots lie in real time."""

from dataclasses import dataclass
from datetime import datetime, timedelta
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
