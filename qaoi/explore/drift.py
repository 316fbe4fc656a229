"""How far real satellites have drifted from those of a plan, and what that costs."""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from qaoi.explore.replacement import HOLDS_WITHIN
from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.contacts import orbit
from qaoi_offline.site.orbits.constellation import constellation
from qaoi_offline.site.orbits.elements import DAY_S, Elements
from qaoi_offline.site.orbits.fleets import followers, likely_spares
from qaoi_offline.site.orbits.histories import histories_of
from qaoi_offline.site.orbits.lifetime import stays_in_orbit
from qaoi_offline.site.orbits.reading import read_elements
from qaoi_offline.site.orbits.tracks import batches, positions_km
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.solve import solve

DAYS = 8
"""Elements are taken as the truth for this long, with their date in the middle."""


@dataclass(frozen=True)
class Drift:
    """Ages are exact expectations over `timeline`, in slots, under the true passes."""

    timeline: Timeline
    elements_date: datetime
    satellites: int
    median_km: float
    worst_km: float
    """Both are from each planned satellite to the true one."""
    qaoi: float
    fresh_qaoi: float
    """Of a plan made from the true elements."""

    @property
    def cost(self) -> float:
        return self.qaoi / self.fresh_qaoi - 1

    @property
    def holds(self) -> bool:
        return self.cost <= HOLDS_WITHIN


def measure_drift(scenario: Scenario, elements: Path) -> Drift:
    """Plan the days around the elements' date on the scenario's orbits, and fly the elements."""
    channel = scenario.settings.channel
    if not isinstance(channel, OrbitChannel):
        raise scenario.error(
            "channel.kind", f'a "{channel.kind}" channel has no orbits to check; use "orbit"'
        )
    planned = constellation(scenario, channel)
    true = _counterparts(channel, planned, elements)
    date = sorted(each.epoch for each in true)[len(true) // 2]
    whole, slots = scenario.timeline, max(DAYS * DAY_S // scenario.timeline.slot_s, 1)
    start = whole.time_of(round(whole.slots_until(date)) - slots // 2)
    days = scenario.with_values({"policy.tolerance": None})
    days = replace(days, timeline=Timeline(start, whole.slot_s, slots))
    if not (true := [each for each in true if stays_in_orbit(each, days.timeline)]):
        raise InputError(f"{elements}: every satellite has decayed; get other elements")

    fresh = solve(days, model=_model(days, true))
    flown = replace(solve(days, model=_model(days, planned)), model=fresh.model, certificate=None)
    misses_km = _misses_km(planned, true, date, is_numbered=bool(channel.elements))
    return Drift(
        days.timeline,
        date,
        len(planned),
        median_km=float(np.median(misses_km)),
        worst_km=float(misses_km.max()),
        qaoi=flown.metrics.qaoi,
        fresh_qaoi=fresh.metrics.qaoi,
    )


def _counterparts(channel: OrbitChannel, planned: list[Elements], path: Path) -> list[Elements]:
    """The file's serving satellites, of the plan's fleet where it holds others too."""
    true = [history[-1] for history in histories_of(read_elements(InputFile.read(path)))]
    is_held = bool(channel.constellation or channel.station_kept)
    spares = {*likely_spares(true), *(followers(true) if is_held else ())}
    true = [each for each in true if each not in spares]
    if channel.elements:
        numbers = {each.number for each in planned}
        true = [each for each in true if each.number in numbers]
    else:
        orbits = {(each.revolutions_per_day, each.inclination) for each in planned}
        fleet = (channel.constellation or "").upper()
        true = [
            each
            for each in true
            if (not each.name or each.name.upper().startswith(fleet))
            and any(
                abs(each.revolutions_per_day - motion) < 0.1 and abs(each.inclination - tilt) < 5
                for motion, tilt in orbits
            )
        ]
    if not true:
        raise InputError(f"{path}: it has none of the plan's satellites; download their elements")
    return true


def _model(scenario: Scenario, satellites: list[Elements]) -> Model:
    (losses,) = orbit.slot_losses([scenario], satellites)
    if isinstance(losses, InputError):
        raise losses
    return build_model(scenario, losses)


def _misses_km(
    planned: list[Elements], true: list[Elements], moment: datetime, is_numbered: bool
) -> Floats:
    """To the true satellite of the same number, or else to the nearest."""

    def places_km(satellites: list[Elements]) -> dict[int, Floats]:
        return {
            satellite.number: place_km
            for batch in batches(satellites, len(satellites))
            for satellite, place_km in zip(
                batch, positions_km(batch, moment, np.zeros(1))[..., 0].T, strict=True
            )
        }

    true_km = places_km(true)
    all_km = np.array(list(true_km.values()))
    misses_km = [
        np.linalg.norm(place_km - true_km[number])
        if is_numbered and number in true_km
        else np.linalg.norm(place_km - all_km, axis=1).min()
        for number, place_km in places_km(planned).items()
    ]
    # SGP4 gives no position for a satellite that it takes to have fallen.
    return np.where(np.isnan(misses_km), 2 * planned[0].axis_km, misses_km)
