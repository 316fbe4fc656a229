"""The `orbit` channel. Stretches of time and batches of satellites keep its memory bounded."""

import math
from collections.abc import Hashable, Iterator, Sequence
from datetime import timedelta
from fractions import Fraction

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.progress import stage
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.contacts.passes import Pass, all_lost, no_whole_slot
from qaoi_offline.site.orbits.constellation import constellation
from qaoi_offline.site.orbits.elements import DAY_S, Elements
from qaoi_offline.site.orbits.sightings import Sightings, find_sightings
from qaoi_offline.site.orbits.sky import Site, Sky
from qaoi_offline.site.orbits.tracks import Tracks, batches
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import EARTH_RADIUS_KM, OrbitChannel

MAX_PASSES = 500_000
_STRETCH_S, _STRETCH_SLOTS, _BATCH_SATELLITES = 7 * DAY_S, 30_000, 40
_TOLERANCE_SLOTS = 1e-6


def tracks_key(scenario: Scenario, channel: OrbitChannel) -> Hashable:
    """Equal for scenarios whose satellites fly the same tracks."""
    described = channel.constellation, channel.fit_date, channel.walker, channel.kepler
    chosen = channel.select, channel.exclude, channel.allow_stale, channel.station_kept
    return scenario.timeline, channel.elements, repr((described, chosen))


def find_passes(scenario: Scenario, channel: OrbitChannel) -> list[Pass]:
    satellites = constellation(scenario, channel)
    passes = _passes(scenario, channel, satellites)
    if not passes:
        log.warning(str(_why_no_pass(scenario, channel, satellites)))
    return passes


def slot_losses(
    scenarios: Sequence[Scenario], satellites: Sequence[Elements] = ()
) -> list[Floats | InputError]:
    """For scenarios with one `tracks_key`. Any `satellites` take the place of theirs."""
    channels = [each.settings.channel for each in scenarios]
    orbit_channels = [channel for channel in channels if isinstance(channel, OrbitChannel)]
    timeline = scenarios[0].timeline
    satellites = satellites or constellation(scenarios[0], orbit_channels[0])
    sites = [Site(channel) for channel in orbit_channels]
    highest = [np.full(timeline.slots, -np.inf) for _ in sites]
    for stretch, tracks in _tracks(timeline, satellites, max(site.guard_s for site in sites)):
        for site, elevations in zip(sites, highest, strict=True):
            sky = Sky.over(site, tracks)
            np.maximum.at(elevations, *_slot_elevations(sky, stretch, timeline.slot_s))
    return [
        _losses(scenario, channel, satellites, highest.pop(0))
        for scenario, channel in zip(scenarios, orbit_channels, strict=True)
    ]


def _tracks(
    timeline: Timeline, satellites: Sequence[Elements], margin_s: float
) -> Iterator[tuple[range, Tracks]]:
    length = min(_STRETCH_SLOTS, _STRETCH_S // timeline.slot_s)
    with stage("passes") as report:
        for first in range(0, timeline.slots, length):
            stretch = range(first, min(first + length, timeline.slots))
            from_s, to_s = _span_s(stretch, timeline.slot_s)
            for batch in batches(satellites, _BATCH_SATELLITES):
                report(first, timeline.slots)
                yield stretch, Tracks.of(batch, timeline.start, from_s - margin_s, to_s + margin_s)


def _span_s(stretch: range, slot_s: Fraction) -> tuple[float, float]:
    return float(stretch.start * slot_s), float(stretch.stop * slot_s)


def _slot_elevations(sky: Sky, stretch: range, slot_s: Fraction) -> tuple[Ints, Floats]:
    """Each slot with a satellite in view at both its ends, and the lower of the elevations."""
    firsts, stops = (
        np.ceil((sky.centres_s + half * sky.step_s) / float(slot_s))
        .astype(int)
        .clip(stretch.start, stretch.stop + 1)
        for half in (-0.5, 0.5)
    )
    edges = firsts + np.arange((stops - firsts).max(initial=0))[:, None]
    elevations, is_clear = sky.look(edges * float(slot_s))
    seen = (is_clear & (edges < stops)).T
    # Numbering edges on from one satellite to the next makes a slot two successive numbers.
    stride = stretch.stop + 2
    keys, elevations = (edges + sky.satellites * stride).T[seen], elevations.T[seen]
    starts = np.flatnonzero(np.diff(keys) == 1)
    if sky.site.guard_s or sky.site.has_skyline:
        sightings = find_sightings(sky, *_span_s(stretch, slot_s))
        starts = starts[_is_within(sightings, keys[starts], stride, float(slot_s))]
    return keys[starts] % stride, np.minimum(elevations[starts], elevations[starts + 1])


def _is_within(sightings: Sightings, keys: Ints, stride: int, slot_s: float) -> Ints:
    """The indices of the numbered slots that lie wholly in one of the sightings."""
    origins = sightings.satellites * stride
    firsts = origins + np.ceil(sightings.starts_s / slot_s - _TOLERANCE_SLOTS)
    stops = origins + np.floor(sightings.ends_s / slot_s + _TOLERANCE_SLOTS)
    return np.flatnonzero(keys < np.append(0, stops)[np.searchsorted(firsts, keys, "right")])


def _losses(
    scenario: Scenario, channel: OrbitChannel, satellites: Sequence[Elements], elevations: Floats
) -> Floats | InputError:
    has_link = np.isfinite(elevations)
    if not has_link.any():
        if passes := _passes(scenario, channel, satellites):
            return no_whole_slot(scenario, passes)
        return _why_no_pass(scenario, channel, satellites)
    losses = np.where(has_link, np.interp(elevations, *np.transpose(channel.loss)), 1.0)
    return losses if losses.min() < 1 else all_lost(scenario)


def _passes(
    scenario: Scenario, channel: OrbitChannel, satellites: Sequence[Elements]
) -> list[Pass]:
    timeline, site = scenario.timeline, Site(channel)
    pieces, count = [], 0
    indices = {satellite: index for index, satellite in enumerate(satellites)}
    for stretch, tracks in _tracks(timeline, satellites, site.guard_s):
        found = find_sightings(Sky.over(site, tracks), *_span_s(stretch, timeline.slot_s))
        batch = np.array([indices[satellite] for satellite in tracks.satellites])
        pieces.append((batch[found.satellites], found.starts_s, found.ends_s, found.peaks))
        count += len(found.peaks)
        # A month shows the rate well enough to refuse a far longer list at once.
        done_s, whole_s = (
            float(slots * timeline.slot_s) for slots in (stretch.stop, timeline.slots)
        )
        if count > MAX_PASSES or (
            done_s > 30 * DAY_S and count * whole_s > 1.1 * MAX_PASSES * done_s
        ):
            raise scenario.error(
                "clock.horizon", f"it holds over {MAX_PASSES:,} passes, the limit; shorten it"
            )
    whole = Sightings(*map(np.concatenate, zip(*pieces, strict=True))).joined()
    starts, ends = (
        [timeline.start + timedelta(seconds=time_s) for time_s in times_s.round(3).tolist()]
        for times_s in (whole.starts_s, whole.ends_s)
    )
    rows = zip(starts, whole.satellites.tolist(), ends, whole.peaks.round(3).tolist(), strict=True)
    return [
        Pass(satellites[index].number, satellites[index].name, start, end, peak)
        for start, index, end, peak in sorted(rows)
    ]


def _why_no_pass(
    scenario: Scenario, channel: OrbitChannel, satellites: Sequence[Elements]
) -> InputError:
    """Takes away one obstacle after another until a pass appears."""

    def passes_with(**changes: object) -> list[Pass]:
        return _passes(scenario, channel.model_copy(update={"guard": 0, **changes}), satellites)

    no_pass = f"no pass over latitude {channel.latitude:g}, longitude {channel.longitude:g}"
    if channel.guard and (passes := passes_with()):
        longest_s = max(each.duration_s for each in passes)
        problem = f"it trims away even the longest, of {longest_s:.0f} s; shorten it"
        return scenario.error("channel.guard", f"{no_pass}: {problem}")
    if channel.horizon_mask and passes_with(horizon_mask=[]):
        problem = "it hides every one; check that its pairs are [azimuth, elevation]"
        return scenario.error("channel.horizon_mask", f"{no_pass}: {problem}")
    if passes := passes_with(horizon_mask=[], min_elevation=min(0, channel.min_elevation)):
        peak = max(each.max_elevation or 0 for each in passes)
        return scenario.error(
            "channel.min_elevation",
            f"{no_pass}: the highest satellite reaches {peak:.1f}°, below the mask of "
            f"{channel.min_elevation:g}°; lower it, or use other satellites",
        )
    cause = _why_below_horizon(channel, satellites)
    return scenario.error("channel", f"{no_pass}: no satellite rises above the horizon{cause}")


def _why_below_horizon(channel: OrbitChannel, satellites: Sequence[Elements]) -> str:
    def farthest_latitude(satellite: Elements) -> float:
        apogee_km = satellite.axis_km * (1 + satellite.eccentricity)
        view = math.degrees(math.acos(EARTH_RADIUS_KM / apogee_km))
        return min(satellite.inclination, 180 - satellite.inclination) + view

    reach = max(map(farthest_latitude, satellites))
    if abs(channel.latitude) > reach:
        return (
            f", since orbits of this inclination are seen only up to latitude {reach:.0f}°; "
            "check latitude and longitude, or use other satellites"
        )
    if all(abs(satellite.revolutions_per_day - 1.0027) < 0.01 for satellite in satellites):
        return (
            ", since a geostationary one stays over another part of the Earth; "
            "check longitude (east is positive), or use another satellite"
        )
    return " in this time; lengthen clock.horizon, or check latitude and longitude"
