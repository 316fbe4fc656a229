"""Constellations that need no element file: evenly filled planes on one fitted clock."""

import cmath
import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime

from qaoi_offline.site.orbits.elements import Elements
from qaoi_offline.site.orbits.fits import fit_dates, fit_path
from qaoi_offline.site.orbits.fleets import SAME_PLANE_DEGREES
from qaoi_offline.site.orbits.histories import histories_of
from qaoi_offline.site.orbits.shell import HeldElements, Shell
from qaoi_offline.site.orbits.station_keeping import fit_stations, lead_s, same_station


@dataclass(frozen=True)
class EvenFleet:
    name: str
    shell: Shell
    per_plane: int
    nodes: list[float]
    phases: list[float]
    """Of each plane's first satellite. Both lists are in degrees at the `epoch`."""
    fitted_from: datetime
    epoch: datetime
    residual_s: float

    @classmethod
    def built_in(cls, name: str, fit_date: date | None = None) -> "EvenFleet":
        """The newest fit, or that of one of the `fit_dates`."""
        path = fit_path(name, fit_date or fit_dates(name)[-1])
        values = tomllib.loads(path.read_text(encoding="utf-8"))
        return cls(shell=Shell(**values.pop("shell")), **values)

    @classmethod
    def fit(cls, name: str, records: Sequence[Elements], per_plane: int) -> "EvenFleet":
        """Raises ValueError unless the records show one clock, with evenly filled planes."""
        fit = fit_stations(histories_of(records))
        if len(fit.spans) != 1:
            raise ValueError(f"the files show {len(fit.spans)} clocks, where one is needed")
        planes: list[list[HeldElements]] = []
        for station in sorted(fit.satellites, key=lambda each: each.raan):
            for plane in planes:
                if abs((plane[0].raan - station.raan + 180) % 360 - 180) < SAME_PLANE_DEGREES:
                    plane.append(station)
                    break
            else:
                planes.append([station])
        nodes = [_mean_angle([each.raan for each in plane], 1) for plane in planes]
        phases = [_mean_angle([each.phase for each in plane], per_plane) for plane in planes]
        shell, (first, epoch) = fit.satellites[0].shell, fit.spans[0]
        values = name, shell, per_plane, nodes, phases, first, epoch
        stations = cls(*values, residual_s=0).satellites()
        errors_s = [
            [lead_s(station, each) for each in records if same_station(shell, each, station)]
            for station in stations
        ]
        if not all(errors_s):
            raise ValueError(f"the planes are not evenly filled with {per_plane} satellites each")
        squares = [error_s**2 for of_station in errors_s for error_s in of_station]
        return cls(*values, residual_s=round(math.sqrt(sum(squares) / len(squares)), 2))

    def satellites(self) -> list[HeldElements]:
        """Numbered from 1, plane by plane."""
        return [
            self.shell.satellite(
                plane * self.per_plane + place + 1,
                f"{self.name.upper()} {plane + 1}-{place + 1}",
                self.epoch,
                node,
                phase + 360 * place / self.per_plane,
            )
            for plane, (node, phase) in enumerate(zip(self.nodes, self.phases, strict=True))
            for place in range(self.per_plane)
        ]


def _mean_angle(angles: list[float], fold: int) -> float:
    """The mean of angles that count as equal where they differ by a `fold`th of a turn."""
    total = sum(cmath.rect(1, math.radians(angle * fold)) for angle in angles)
    return round(math.degrees(cmath.phase(total)) % 360 / fold, 4)
