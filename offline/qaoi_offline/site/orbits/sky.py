"""How satellites stand in the sky of one site. Elevations are geometric, in degrees."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from skyfield.api import wgs84

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.orbits.tracks import Tracks
from qaoi_offline.site.scenario.calendar import OrbitChannel

# The vertical misses the Earth's centre by up to 0.2 degrees.
_VERTICAL_MARGIN = 0.25


class Site:
    """A place on the WGS 84 ellipsoid, and what hides its sky."""

    def __init__(self, channel: OrbitChannel) -> None:
        place = wgs84.latlon(channel.latitude, channel.longitude, channel.altitude_m)
        self.position_km: Floats = place.itrs_xyz.km
        latitude, longitude = math.radians(channel.latitude), math.radians(channel.longitude)
        east = np.array([-math.sin(longitude), math.cos(longitude), 0])
        outward = np.array([math.cos(longitude), math.sin(longitude), 0])
        up = math.cos(latitude) * outward + [0, 0, math.sin(latitude)]
        self.east_north_up = np.array([east, np.cross(up, east), up])

        self.guard_s = float(channel.guard)
        self.has_skyline = bool(channel.horizon_mask)
        self._min_elevation = channel.min_elevation
        skyline = channel.horizon_mask or [(0, channel.min_elevation)]
        self._skyline = np.array(
            [(azimuth + turn, height) for turn in (-360, 0, 360) for azimuth, height in skyline]
        ).T
        self.lowest_mask = max(channel.min_elevation, min(height for _, height in skyline))

    def mask(self, east: Floats, north: Floats) -> Floats | float:
        """The least elevation with a link, in each direction."""
        if not self.has_skyline:
            return self._min_elevation
        heights: Floats = np.interp(np.degrees(np.arctan2(east, north)), *self._skyline)
        return np.maximum(heights, self._min_elevation)


@dataclass(frozen=True, eq=False)
class Sky:
    """The cells of some tracks in which a site may see the satellite, by satellite and time.

    Its methods take times as an array with one column a cell.
    """

    site: Site
    step_s: int
    satellites: Ints
    centres_s: Floats
    coefficients: Floats

    @classmethod
    def over(cls, site: Site, tracks: Tracks) -> "Sky":
        radius_km = np.linalg.norm(site.position_km)
        lowest = math.radians(site.lowest_mask - _VERTICAL_MARGIN)
        # The angle at the Earth's centre between the site and a satellite at that elevation.
        reach_rad = np.arccos(radius_km * math.cos(lowest) / tracks.highest_km) - lowest
        satellites, points = tracks.cells_near(site.position_km / radius_km, reach_rad)
        coefficients = tracks.polynomials(satellites, points)
        coefficients[:, -1] -= site.position_km[:, None]
        local = np.einsum("la,apc->plc", site.east_north_up, coefficients, order="C")
        return cls(site, tracks.step_s, satellites, tracks.grid_s[points], local)

    def only(self, cells: Ints | NDArray[np.bool_]) -> "Sky":
        return replace(
            self,
            satellites=self.satellites[cells],
            centres_s=self.centres_s[cells],
            coefficients=self.coefficients[..., cells],
        )

    def look(self, times_s: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The elevations, and whether each clears the mask."""
        steps = (times_s - self.centres_s) / self.step_s
        offset_km = np.zeros((3, *steps.shape))
        for coefficient in self.coefficients:
            offset_km *= steps
            offset_km += coefficient[:, None]
        east, north, up = offset_km
        elevations = np.degrees(np.arctan2(up, np.sqrt(east * east + north * north)))
        return elevations, elevations >= self.site.mask(east, north)
