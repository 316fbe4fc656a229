"""Elements for orbits that a scenario describes by their parameters. These feel no drag."""

import math
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from qaoi_offline.site.orbits.elements import Elements, printable, revolutions_per_day
from qaoi_offline.site.orbits.tracks import earth_angle_rad
from qaoi_offline.site.scenario.calendar import EARTH_RADIUS_KM, Kepler, Walker


def walker_elements(walker: Walker, start: datetime) -> Iterator[Elements]:
    """Numbered from 1, plane by plane. The first is at its node, at right ascension 0."""
    per_plane = walker.satellites // walker.planes
    node_spread = 180 if walker.pattern == "star" else 360
    for index in range(walker.satellites):
        plane, place = divmod(index, per_plane)
        turns = place / per_plane + plane * walker.phasing / walker.satellites
        yield Elements(
            number=index + 1,
            name=f"WALKER {plane + 1}-{place + 1}",
            epoch=walker.epoch or start,
            revolutions_per_day=revolutions_per_day(EARTH_RADIUS_KM + walker.altitude_km),
            eccentricity=0,
            inclination=walker.inclination,
            raan=node_spread * plane / walker.planes,
            argument_of_perigee=0,
            mean_anomaly=360 * (turns % 1),
        )


def kepler_elements(orbits: list[Kepler], start: datetime) -> Iterator[Elements]:
    """Numbered from 1, in the scenario's order."""
    for number, orbit in enumerate(orbits, 1):
        epoch, raan = orbit.epoch or start, orbit.raan or 0
        if orbit.node_longitude is not None:
            raan = orbit.node_longitude + math.degrees(earth_angle_rad(epoch, np.zeros(1))[0])
        yield Elements(
            number=number,
            name=printable(orbit.name or f"KEPLER {number}"),
            epoch=epoch,
            revolutions_per_day=revolutions_per_day(orbit.axis_km),
            eccentricity=orbit.eccentricity,
            inclination=orbit.inclination,
            raan=raan % 360,
            argument_of_perigee=orbit.argument_of_perigee,
            mean_anomaly=orbit.mean_anomaly,
        )
