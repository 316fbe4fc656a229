"""Which satellites share an orbit, and which of a fleet lie off it."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.site.orbits.elements import Elements

SAME_MOTION = 0.001
"""Revolutions a day. In a low orbit this is 300 m of height, which gains 6 s a day."""
_SAME_INCLINATION, _SAME_ECCENTRICITY = 0.1, 0.005
# A fleet that is held to one orbit has its satellites within the first; spares lie past the second.
_HELD_MOTION, _SPARE_MOTION = 5e-5, 0.01
_SPARE_INCLINATION = 2
_SMALLEST_FLEET = 6
SAME_PLANE_DEGREES = 2
_EVEN_WITHIN = 0.05


def share_orbit(one: Elements, other: Elements) -> bool:
    """Whether they have one height, tilt and shape, in whatever plane."""
    return (
        abs(_motion_over(one, other)) <= SAME_MOTION
        and abs(one.inclination - other.inclination) <= _SAME_INCLINATION
        and abs(one.eccentricity_vector - other.eccentricity_vector) <= _SAME_ECCENTRICITY
    )


def _motion_over(one: Elements, other: Elements) -> float:
    return one.revolutions_per_day - other.revolutions_per_day


def by_orbit(satellites: Sequence[Elements]) -> list[list[Elements]]:
    """Groups that share an orbit, the largest first."""
    ordered = sorted(satellites, key=lambda each: each.revolutions_per_day)
    motions = np.array([each.revolutions_per_day for each in ordered])
    firsts = np.searchsorted(motions, motions - SAME_MOTION)
    stops = np.searchsorted(motions, motions + SAME_MOTION, "right")
    # A group forms round the satellite whose neighbours are closest, so that none is cut in two.
    crowds = np.searchsorted(motions, motions + SAME_MOTION / 4) - np.searchsorted(
        motions, motions - SAME_MOTION / 4
    )
    is_free, groups = np.ones(len(ordered), bool), []
    for centre in np.argsort(-crowds, kind="stable").tolist():
        if is_free[centre]:
            near = firsts[centre] + np.flatnonzero(is_free[firsts[centre] : stops[centre]])
            members = [k for k in near.tolist() if share_orbit(ordered[centre], ordered[k])]
            is_free[members] = False
            groups.append([ordered[k] for k in members])
    return sorted(groups, key=len, reverse=True)


def likely_spares(satellites: Sequence[Elements]) -> list[Elements]:
    """Those off an orbit that two thirds of their fleet share. A fleet is known by its name."""
    fleets: dict[str, list[Elements]] = defaultdict(list)
    for satellite in satellites:
        fleets[re.split(r"[\W\d_]", satellite.name.upper(), maxsplit=1)[0]].append(satellite)
    spares = []
    for fleet in fleets.values():
        main, *others = by_orbit(fleet)
        model = main[len(main) // 2]
        others = [
            group
            for group in others
            if abs(group[0].inclination - model.inclination) <= _SPARE_INCLINATION
        ]
        scatter = np.median(np.abs([_motion_over(each, model) for each in main]))
        if len(main) < max(_SMALLEST_FLEET, 2 * sum(map(len, others))) or scatter > _HELD_MOTION:
            continue
        spares += [
            satellite
            for group in others
            # So many on one orbit are a second shell.
            if len(group) < max(_SMALLEST_FLEET, len(main) / 5)
            for satellite in group
            if abs(_motion_over(satellite, model)) > _SPARE_MOTION
        ]
    return sorted(spares, key=lambda each: each.number)


def followers(satellites: Sequence[Elements]) -> list[Elements]:
    """Each that is the one too many in an evenly filled plane, as a spare beside its partner is."""
    found = []
    for group in by_orbit(satellites):
        nodes, phases = np.transpose([_place_at_epoch_of(each, group[0]) for each in group])
        is_free = np.ones(len(group), bool)
        while is_free.any():
            apart = np.abs((nodes - nodes[is_free.argmax()] + 180) % 360 - 180)
            plane = np.flatnonzero(is_free & (apart < SAME_PLANE_DEGREES))
            is_free[plane] = False
            if len(plane) > _SMALLEST_FLEET and (odd := _odd_one_out(phases[plane])) is not None:
                found.append(group[plane[odd]])
    return found


def _place_at_epoch_of(satellite: Elements, other: Elements) -> tuple[float, float]:
    rates, minutes = satellite.propagator(), (other.epoch - satellite.epoch) / timedelta(minutes=1)
    return (
        satellite.raan + math.degrees(rates.nodedot * minutes),
        satellite.phase + math.degrees((rates.mdot + rates.argpdot) * minutes),
    )


def _odd_one_out(phases: Floats) -> int | None:
    """The one without which the rest are evenly spaced, if they are."""
    in_spacings = np.exp(1j * np.radians(phases) * (len(phases) - 1))
    misses = np.abs(np.angle(in_spacings / in_spacings.sum())) / math.tau
    odd = int(misses.argmax())
    gaps = np.diff(rest := np.sort(np.delete(phases, odd) % 360), append=rest[0] + 360)
    return odd if np.abs(gaps * len(gaps) / 360 - 1).max() < _EVEN_WITHIN else None
