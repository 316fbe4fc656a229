"""How long elements last: their age, and whether their satellite is still in orbit."""

from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np
from sgp4.conveniences import jday_datetime

from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.orbits.elements import DAY_S, MU_KM3_S2, Elements, listing
from qaoi_offline.site.orbits.station_keeping import is_geostationary
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import EARTH_RADIUS_KM

WARN_AGE, REFUSE_AGE = timedelta(days=14), timedelta(days=366)
# Beyond these a plan's mean age is tens of per cent above its prediction; see
# docs/reference/plan-lifetime.md.
_HIGH_KM, _LIFE_HIGH, _LIFE_LOW = 690, timedelta(days=28), timedelta(days=14)
# Left to itself, a geostationary satellite drifts by up to three degrees in this time.
_LIFE_GEOSTATIONARY = timedelta(days=60)
_REENTRY_KM = 80
_MAX_AXIS_GROWTH = 1.2
_HEALTH_SAMPLES = 48


def age_warnings(
    scenario: Scenario, source: str, satellites: Sequence[Elements], allow_stale: bool
) -> Iterator[str]:
    """Of elements far from the start. Those over a year from it are refused."""
    start = scenario.timeline.start
    by_age = sorted(satellites, key=lambda each: abs(each.epoch - start), reverse=True)
    age = abs(by_age[0].epoch - start)
    if age <= WARN_AGE:
        return
    is_refused = age > REFUSE_AGE and not allow_stale
    limit = REFUSE_AGE if is_refused else WARN_AGE
    stale = [each for each in by_age if abs(each.epoch - start) > limit]
    whose = "" if len(stale) == len(satellites) > 1 else f" of {listing(stale)}"
    problem = (
        f"the elements{whose} are up to {age.days} days from the start "
        f"(epoch {by_age[0].epoch:%Y-%m-%d}, start {start:%Y-%m-%d})"
    )
    if is_refused:
        raise scenario.error(
            "channel.elements",
            f"{source}: {problem}, over a year; get newer elements, check clock.start, "
            "or set channel.allow_stale = true",
        )
    yield f"{source}: {problem}; pass times drift as elements age, so get newer ones"


def horizon_warnings(scenario: Scenario, satellites: Sequence[Elements]) -> Iterator[str]:
    """Of a horizon that outlasts the elements of half the satellites or more."""
    timeline = scenario.timeline
    by_expiry = sorted(satellites, key=lambda each: each.epoch + _life(each))
    typical = by_expiry[(len(by_expiry) - 1) // 2]
    expiry, life = typical.epoch + _life(typical), _life(typical)
    has_age_warning = timeline.start - typical.epoch > WARN_AGE
    if timeline.end <= expiry or (has_age_warning and timeline.end - timeline.start <= life):
        return
    if is_geostationary(typical, 0.01):
        mend = "set channel.station_kept = true to hold the satellite on its longitude"
    elif typical.name.upper().startswith("IRIDIUM"):
        mend = 'use channel.constellation = "iridium", which lasts for years'
    else:
        mend = "if the fleet keeps station, list files of two dates and set channel.station_kept"
    yield (
        f"{scenario.path}: clock.horizon: it ends on {timeline.end:%Y-%m-%d} and outlasts the "
        f"elements, which give good passes for about {life.days} days, until {expiry:%Y-%m-%d}. "
        f"After that the age will be worse than predicted; shorten the horizon, or {mend}"
    )


def _life(satellite: Elements) -> timedelta:
    if is_geostationary(satellite, 0.01):
        return _LIFE_GEOSTATIONARY
    return _LIFE_HIGH if satellite.axis_km - EARTH_RADIUS_KM >= _HIGH_KM else _LIFE_LOW


def stays_in_orbit(satellite: Elements, timeline: Timeline) -> bool:
    """Long after a decay SGP4 reports success again, so all the time since the epoch counts."""
    epoch_days = (satellite.epoch - timeline.start).total_seconds() / DAY_S
    end_days = timeline.slots / timeline.slots_per_day
    days = np.linspace(min(epoch_days, 0), max(epoch_days, end_days), _HEALTH_SAMPLES)
    julian_day, fraction = jday_datetime(timeline.start)
    codes, position_km, velocity_km_s = satellite.propagator().sgp4_array(
        np.full(len(days), julian_day), fraction + days
    )
    if codes.any():
        return False
    radius2, speed2 = (position_km**2).sum(axis=1), (velocity_km_s**2).sum(axis=1)
    momentum2 = radius2 * speed2 - (position_km * velocity_km_s).sum(axis=1) ** 2
    axis_km = 1 / (2 / np.sqrt(radius2) - speed2 / MU_KM3_S2)
    perigee_km = axis_km * (1 - np.sqrt(np.maximum(1 - momentum2 / (MU_KM3_S2 * axis_km), 0)))
    is_bound = (axis_km > 0) & (axis_km < _MAX_AXIS_GROWTH * satellite.axis_km)
    return bool((is_bound & (perigee_km > EARTH_RADIUS_KM + _REENTRY_KM)).all())
