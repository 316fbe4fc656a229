"""Where the satellites stand in a site's sky at given moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Floats
from qaoi_offline.site.orbits.constellation import constellation
from qaoi_offline.site.orbits.elements import Elements
from qaoi_offline.site.orbits.sky import Site
from qaoi_offline.site.orbits.tracks import batches, positions_km
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel


@dataclass(frozen=True, eq=False)
class SkyView:
    """Arrays by satellite and moment. Angles are in degrees, azimuths clockwise from north."""

    satellites: list[Elements]
    elevations: Floats
    azimuths: Floats
    is_clear: NDArray[np.bool_]
    """Whether the satellite is above the scenario's mask."""


def sky_view(scenario: Scenario, moments: Sequence[datetime]) -> SkyView:
    """For an orbit channel. The moments may be in any order, and outside the horizon."""
    channel, start = scenario.settings.channel, scenario.timeline.start
    if not isinstance(channel, OrbitChannel):
        raise scenario.error("channel.kind", f'a "{channel.kind}" channel has no sky; use "orbit"')
    seconds = np.array([(moment - start).total_seconds() for moment in moments])
    site, groups = Site(channel), list(batches(constellation(scenario, channel), 1000))
    places_km = np.concatenate([positions_km(batch, start, seconds) for batch in groups], axis=1)
    offsets_km = places_km - site.position_km[:, None, None]
    east, north, up = np.einsum("la,ast->lst", site.east_north_up, offsets_km)
    elevations = np.degrees(np.arctan2(up, np.hypot(east, north)))
    return SkyView(
        [satellite for batch in groups for satellite in batch],
        elevations,
        np.degrees(np.arctan2(east, north)) % 360,
        elevations >= site.mask(east, north),
    )
