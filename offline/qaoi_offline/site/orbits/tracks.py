"""Satellites' positions over the turning Earth, which are the same for every site.

SGP4 is the dear step, so it runs on a coarse grid. Each grid point is the centre of a *cell*,
one step long, within which a polynomial through the nearest points gives the position to
a few metres.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sgp4.api import SatrecArray
from sgp4.conveniences import jday_datetime
from skyfield.api import Timescale, load
from skyfield.sgp4lib import theta_GMST1982

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.orbits.elements import DAY_S, Elements
from qaoi_offline.site.orbits.shell import HeldElements, Shell, held_positions_km

_NEIGHBOURS = 4
_STENCIL = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_STENCIL))
_ROUND_STEP_S, _ECCENTRIC_STEP_S = 300, 75
_MAX_ROUND_ECCENTRICITY = 0.02


@dataclass(frozen=True, eq=False)
class Tracks:
    """Earth-fixed positions by axis, satellite and grid point. Times count from the start."""

    satellites: Sequence[Elements]
    step_s: int
    grid_s: Floats
    positions_km: Floats

    @classmethod
    def of(
        cls, satellites: Sequence[Elements], start: datetime, from_s: float, to_s: float
    ) -> "Tracks":
        step_s = min(map(grid_step_s, satellites))
        first, last = math.floor(from_s / step_s), math.ceil(to_s / step_s)
        grid_s = np.arange(first - _NEIGHBOURS, last + _NEIGHBOURS + 1.0) * step_s
        return cls(satellites, step_s, grid_s, positions_km(satellites, start, grid_s))

    @functools.cached_property
    def _radii_km(self) -> Floats:
        radii_km: Floats = np.sqrt(np.einsum("aij,aij->ij", self.positions_km, self.positions_km))
        return radii_km

    @functools.cached_property
    def _directions(self) -> Floats:
        return self.positions_km / self._radii_km

    @functools.cached_property
    def highest_km(self) -> Floats:
        """By satellite, a bound on its distance from the Earth's centre."""
        highest_km: Floats = self._radii_km.max(axis=1) * 1.001
        return highest_km

    @functools.cached_property
    def _half_step_rad(self) -> Floats:
        """By satellite, a bound on how far it moves over the ground in half a step."""
        cosines = np.einsum("aij,aij->ij", self._directions[..., 1:], self._directions[..., :-1])
        half_step_rad: Floats = 0.53 * np.arccos(np.minimum(cosines.min(axis=1), 1))
        return half_step_rad

    def cells_near(self, direction: Floats, reach_rad: Floats) -> tuple[Ints, Ints]:
        """Satellites and grid points whose cell may come within `reach_rad` of `direction`."""
        least_cosine = np.cos(np.minimum(reach_rad + self._half_step_rad, np.pi))
        cosines = np.einsum("a,aij->ij", direction, self._directions)[:, _NEIGHBOURS:-_NEIGHBOURS]
        satellites, points = np.nonzero(cosines >= least_cosine[:, None])
        return satellites, points + _NEIGHBOURS

    def polynomials(self, satellites: Ints, points: Ints) -> Floats:
        """Coefficients by axis, falling power and cell, of steps since the cell's centre."""
        indices = satellites * len(self.grid_s) + points + _STENCIL[:, None]
        nearest_km = self.positions_km.reshape(3, -1).take(indices, axis=1)
        # Not `@`, whose threads cost more than they save on so small a matrix.
        coefficients: Floats = np.einsum("pn,anc->apc", _TO_COEFFICIENTS, nearest_km)
        return coefficients


def grid_step_s(satellite: Elements) -> int:
    """An eccentric orbit needs a finer grid for the sharp turn at its perigee."""
    is_round = satellite.eccentricity <= _MAX_ROUND_ECCENTRICITY
    return _ROUND_STEP_S if is_round else _ECCENTRIC_STEP_S


def batches(satellites: Sequence[Elements], size: int) -> Iterator[Sequence[Elements]]:
    """Up to `size` at a time that are propagated alike, or fewer where their grid is a fine one."""
    groups: dict[tuple[int, Shell | None], list[Elements]] = defaultdict(list)
    for satellite in satellites:
        shell = satellite.shell if isinstance(satellite, HeldElements) else None
        groups[grid_step_s(satellite), shell].append(satellite)
    for (step_s, _), alike in groups.items():
        count = max(1, size * step_s // _ROUND_STEP_S)
        for first in range(0, len(alike), count):
            yield alike[first : first + count]


def positions_km(batch: Sequence[Elements], start: datetime, seconds: Floats) -> Floats:
    """Earth-fixed positions by axis, satellite and time, for one of the `batches`."""
    angle = earth_angle_rad(start, seconds)
    if held := [each for each in batch if isinstance(each, HeldElements)]:
        return held_positions_km(held, start, seconds, angle)
    julian_day, fraction = jday_datetime(start)
    propagators = SatrecArray([satellite.propagator() for satellite in batch])
    _, inertial_km, _ = propagators.sgp4(
        np.full(len(seconds), julian_day), fraction + seconds / DAY_S
    )
    x, y, z = np.moveaxis(inertial_km, -1, 0)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack((cos * x + sin * y, cos * y - sin * x, z))


def earth_angle_rad(start: datetime, seconds: Floats) -> Floats:
    """The Earth's rotation in SGP4's frame. UT1 - UTC drifts so slowly that one value serves."""
    julian_day, fraction = jday_datetime(start)
    ut1_lead_s = _timescale().from_datetime(start).dut1
    angle: Floats = theta_GMST1982(julian_day, fraction + (seconds + ut1_lead_s) / DAY_S)[0]
    return angle


@functools.cache
def _timescale() -> Timescale:
    return load.timescale(builtin=True)
