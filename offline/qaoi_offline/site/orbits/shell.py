"""An orbit that its operator keeps the same, so that its satellites run like a clock.

A satellite on it is placed by two angles that grow at constant rates: the right ascension of its
*node*, and its *phase*, the mean angle from that node (mean anomaly plus argument of perigee).
"""

import functools
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.orbits.elements import DAY_S, Elements

Complexes = NDArray[np.complex128]

EARTH_DEGREES_PER_DAY = 360.98564736629
_NEGLIGIBLE_KM = 0.001


@dataclass(frozen=True)
class Shell:
    """The shape is in SGP4's mean elements, and angles are in degrees."""

    revolutions_per_day: float
    eccentricity: float
    inclination: float
    argument_of_perigee: float
    phase_per_day: float
    node_per_day: float

    def satellite(
        self, number: int, name: str, epoch: datetime, node: float, phase: float
    ) -> "HeldElements":
        return HeldElements(
            number=number,
            name=name,
            epoch=epoch,
            revolutions_per_day=self.revolutions_per_day,
            eccentricity=self.eccentricity,
            inclination=self.inclination,
            raan=node % 360,
            argument_of_perigee=self.argument_of_perigee,
            mean_anomaly=(phase - self.argument_of_perigee) % 360,
            shell=self,
        )

    def carried(self, record: Elements, moment: datetime) -> tuple[float, float]:
        """The node and phase at `moment` of a satellite that runs by this clock."""
        days = (moment - record.epoch) / timedelta(days=1)
        return record.raan + self.node_per_day * days, record.phase + self.phase_per_day * days


@dataclass(frozen=True, kw_only=True)
class HeldElements(Elements):
    """A satellite that keeps station. Its `propagator` is right only near the epoch."""

    shell: Shell


def held_positions_km(
    satellites: list[HeldElements], start: datetime, seconds: Floats, earth_rad: Floats
) -> Floats:
    """Earth-fixed positions by axis, satellite and time, for satellites of one shell.

    The position relative to the node is a short Fourier series in the phase. Each term is a factor
    of the satellite times a factor of the time, which is far cheaper than SGP4 at every point.
    """
    shell, days = satellites[0].shell, seconds / DAY_S
    orders, equatorial_km, polar_km = _harmonics(shell, satellites[0].epoch)
    nodes, phases = np.radians([shell.carried(satellite, start) for satellite in satellites]).T
    by_satellite = np.exp(1j * np.outer(phases, orders))
    by_time = np.exp(1j * np.outer(orders, np.radians(shell.phase_per_day * days % 360)))
    turning = by_time * np.exp(1j * (np.radians(shell.node_per_day * days) - earth_rad))
    in_plane_km = by_satellite * equatorial_km * np.exp(1j * nodes)[:, None]
    positions_km = np.empty((3, len(satellites), len(seconds)))
    _real_product(in_plane_km, turning, positions_km[0])
    _real_product(-1j * in_plane_km, turning, positions_km[1])
    _real_product(by_satellite * polar_km, by_time, positions_km[2])
    return positions_km


def _real_product(left: Complexes, right: Complexes, out: Floats) -> None:
    # Not `@`, whose threads cost more than they save on so few terms.
    terms = np.hstack((left.real, -left.imag)), np.vstack((right.real, right.imag))
    np.einsum("sk,kt->st", *terms, out=out)


@functools.lru_cache(maxsize=1024)
def _harmonics(shell: Shell, epoch: datetime) -> tuple[Ints, Complexes, Complexes]:
    """The orders that matter, and their coefficients in x + iy and in z, with the node on x."""
    samples = 16 if shell.eccentricity < 0.02 else 512
    orbits = (shell.satellite(0, "", epoch, 0, 360 * k / samples) for k in range(samples))
    x, y, z = np.transpose([orbit.propagator().sgp4_tsince(0)[1] for orbit in orbits])
    equatorial_km, polar_km = np.fft.fft([x + 1j * y, z]) / samples
    matters = np.abs(equatorial_km) + np.abs(polar_km) > _NEGLIGIBLE_KM
    orders = np.fft.fftfreq(samples, 1 / samples).astype(int)
    return orders[matters], equatorial_km[matters], polar_km[matters]
