"""One satellite's mean elements, whatever they were read or generated from."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from sgp4.api import WGS72, Satrec
from sgp4.earth_gravity import wgs72

MU_KM3_S2: float = wgs72.mu
DAY_S = 86400
_SGP4_ORIGIN = datetime(1949, 12, 31, tzinfo=UTC)


@dataclass(frozen=True)
class Elements:
    """SGP4's elements in the TEME frame, with angles in degrees."""

    number: int
    name: str
    epoch: datetime
    revolutions_per_day: float
    eccentricity: float
    inclination: float
    raan: float
    argument_of_perigee: float
    mean_anomaly: float
    bstar: float = 0

    def __post_init__(self) -> None:
        for what, value, low, high in (
            ("mean motion", self.revolutions_per_day, 1e-3, 20),
            ("eccentricity", self.eccentricity, 0, 0.9999999),
            ("inclination", self.inclination, 0, 180),
            ("right ascension", self.raan, -360, 360),
            ("argument of perigee", self.argument_of_perigee, -360, 360),
            ("mean anomaly", self.mean_anomaly, -360, 360),
        ):
            if not low <= value <= high:
                raise ValueError(f"the {what}, {value:g}, is outside {low:g} to {high:g}")

    @property
    def label(self) -> str:
        return f"{self.name} ({self.number})" if self.name else str(self.number)

    @property
    def axis_km(self) -> float:
        radians_per_s = self.revolutions_per_day * math.tau / DAY_S
        return math.cbrt(MU_KM3_S2 / radians_per_s**2)

    @property
    def phase(self) -> float:
        """The mean angle from the ascending node."""
        return self.mean_anomaly + self.argument_of_perigee

    @property
    def eccentricity_vector(self) -> complex:
        return cmath.rect(self.eccentricity, math.radians(self.argument_of_perigee))

    def propagator(self) -> Satrec:
        satrec = Satrec()
        satrec.sgp4init(
            WGS72,
            "i",
            0,  # SGP4 has no use for the number, and refuses those above 339999.
            (self.epoch - _SGP4_ORIGIN) / timedelta(days=1),
            self.bstar,
            0.0,  # Nor has it a use for the derivatives of the mean motion.
            0.0,
            self.eccentricity,
            math.radians(self.argument_of_perigee),
            math.radians(self.inclination),
            math.radians(self.mean_anomaly),
            self.revolutions_per_day * math.tau / 1440,
            math.radians(self.raan),
        )
        return satrec


def revolutions_per_day(axis_km: float) -> float:
    return math.sqrt(MU_KM3_S2 / axis_km**3) * DAY_S / math.tau


def printable(name: str) -> str:
    """A name from a file, on one line and without control characters."""
    return "".join(filter(str.isprintable, " ".join(name.split())))


def listing(satellites: Sequence[Elements], most: int = 3) -> str:
    more = f" and {len(satellites) - most} more" if len(satellites) > most else ""
    return ", ".join(satellite.label for satellite in satellites[:most]) + more
