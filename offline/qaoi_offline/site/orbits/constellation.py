"""The satellites that a scenario means, and what its user should know of them."""

import json
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from qaoi_offline.base.errors import log
from qaoi_offline.site.orbits import lifetime
from qaoi_offline.site.orbits.built_in import EvenFleet
from qaoi_offline.site.orbits.designs import kepler_elements, walker_elements
from qaoi_offline.site.orbits.elements import Elements, listing
from qaoi_offline.site.orbits.fleets import likely_spares
from qaoi_offline.site.orbits.histories import History, histories_of, matching
from qaoi_offline.site.orbits.reading import read_elements
from qaoi_offline.site.orbits.shell import HeldElements
from qaoi_offline.site.orbits.station_keeping import (
    NO_HISTORY,
    SPARE,
    fit_stations,
    held_on_longitude,
    is_geostationary,
)
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import MAX_SATELLITES, OrbitChannel

MAX_SATELLITE_DAYS = 300_000
MAX_SATELLITE_SLOTS = 1_000_000_000
MAX_SPANS_AHEAD = 6
"""A fit is trusted for this many times the span of its files. Iridium's then errs by seconds."""
_MOST_NAMED = 100
_BUILT_IN_DAYS = 3700
_HABIT = "This assumes that the operator keeps to its habit; `qaoi drift` checks that."


@dataclass
class OrbitNotes:
    """Where the orbits come from, how well they are known, and what to beware of."""

    summary: str = ""
    residual_s: float | None = None
    """Of a fitted clock: the root mean square of how far its satellites ran from it."""
    warnings: list[str] = field(default_factory=list)


def constellation(scenario: Scenario, channel: OrbitChannel) -> list[Elements]:
    """In order of number. Whatever is left out without being asked for gets a warning."""
    notes = OrbitNotes()
    try:
        return noted_constellation(scenario, channel, notes)
    finally:
        for warning in notes.warnings:
            log.warning(warning)


def noted_constellation(
    scenario: Scenario, channel: OrbitChannel, notes: OrbitNotes
) -> list[Elements]:
    """`constellation`, which fills in `notes` and logs nothing."""
    start = scenario.timeline.start
    name, fit_date = channel.constellation, channel.fit_date and channel.fit_date.date()
    fleet = EvenFleet.built_in(name, fit_date) if name else None
    records: list[Elements] = []
    if fleet:
        records += fleet.satellites()
    elif channel.walker:
        records += walker_elements(channel.walker, start)
    elif channel.kepler:
        records += kepler_elements(channel.kepler, start)
    for file in channel.element_files:
        records += read_elements(file)
    histories = _chosen(scenario, channel, histories_of(records), notes)
    _require_few(scenario, len(histories))
    if channel.elements and channel.station_kept:
        return _fitted(scenario, channel, histories, notes)

    satellites = [min(each, key=lambda record: abs(record.epoch - start)) for each in histories]
    if fleet:
        _note_built_in(scenario, fleet, len(satellites), notes)
        return satellites
    if channel.elements:
        return _plain(scenario, channel, satellites, notes)
    return _designed(scenario, channel, satellites, notes)


def _chosen(
    scenario: Scenario, channel: OrbitChannel, histories: list[History], notes: OrbitNotes
) -> list[History]:
    everyone = listing([history[-1] for history in histories])

    def indices(key: str, selectors: list[int | str]) -> set[int]:
        found: set[int] = set()
        for selector in selectors:
            matches = matching(selector, histories)
            if not matches:
                problem = f"{selector!r} matches none of {everyone}"
                if key == "channel.select" and len(selectors) == 1:
                    raise scenario.error(key, f"{problem}; in a name, * stands for any text")
                notes.warnings.append(f"{scenario.path}: {key}: {problem}")
            found |= matches
        return found

    kept = indices("channel.select", channel.select or ["*"])
    key = "channel.exclude" if kept else "channel.select"
    kept -= indices("channel.exclude", channel.exclude)
    if not kept:
        raise scenario.error(key, f"it leaves none of {everyone}; change it")
    return [histories[index] for index in sorted(kept)]


def _require_few(scenario: Scenario, count: int) -> None:
    timeline = scenario.timeline
    for size, limit, what in (
        (count, MAX_SATELLITES, "satellites"),
        (count * timeline.slots / timeline.slots_per_day, MAX_SATELLITE_DAYS, "satellites × days"),
        (count * timeline.slots, MAX_SATELLITE_SLOTS, "satellites × slots"),
    ):
        if size > limit:
            raise scenario.error(
                "channel",
                f"{size:,.0f} {what} is over the limit of {limit:,}; "
                "keep fewer satellites with channel.select, or shorten clock.horizon",
            )


def _note_built_in(scenario: Scenario, fleet: EvenFleet, count: int, notes: OrbitNotes) -> None:
    notes.residual_s = fleet.residual_s
    notes.summary = (
        f"{_counted(count)} of the built-in {fleet.name.title()}, "
        f"{_fit_text(fleet.fitted_from, fleet.epoch, fleet.residual_s)}. {_HABIT}"
    )
    if _days_beyond(scenario, fleet.fitted_from, fleet.epoch) > _BUILT_IN_DAYS:
        notes.warnings.append(
            f"{scenario.path}: channel.constellation: the horizon reaches over ten years from the "
            f"fit of {fleet.fitted_from:%Y} to {fleet.epoch:%Y}, where other satellites may fly; "
            "check clock.start, or fit newer elements with channel.station_kept"
        )


def _fitted(
    scenario: Scenario, channel: OrbitChannel, histories: list[History], notes: OrbitNotes
) -> list[Elements]:
    fit, source = fit_stations(histories), _source(channel)
    if not fit.satellites:
        if fit.left_out.keys() <= {NO_HISTORY, SPARE}:
            problem = (
                "the elements are of one date, which shows no clock; list two or more files, "
                "dated months or years apart, in channel.elements"
            )
        else:
            problem = (
                f"none of {listing([history[-1] for history in histories])} keeps station: their "
                "periods change from one date to the next; remove station_kept, and plan a few "
                "weeks at a time from new elements"
            )
        raise scenario.error("channel.station_kept", f"{source}: {problem}")
    for first, last in fit.spans:
        span_days, beyond_days = (last - first).days, _days_beyond(scenario, first, last)
        if beyond_days > MAX_SPANS_AHEAD * span_days:
            raise scenario.error(
                "channel.station_kept",
                f"{source}: the files are too close in time for the horizon: they are {span_days} "
                f"days apart, which fixes the clock for {MAX_SPANS_AHEAD * span_days} days, and "
                f"the horizon reaches {beyond_days} days beyond them; give files at least "
                f"{-(-beyond_days // MAX_SPANS_AHEAD)} days apart, or shorten clock.horizon",
            )
    for reason, satellites in fit.left_out.items():
        names = listing(satellites, _MOST_NAMED)
        notes.warnings.append(f"{source}: left out {len(satellites)} as {reason}: {names}")
    how = "held on station"
    if fit.residual_s is not None:
        notes.residual_s = round(fit.residual_s, 2)
        firsts, lasts = zip(*fit.spans, strict=True)
        how = _fit_text(min(firsts), max(lasts), fit.residual_s)
    notes.summary = f"{_counted(len(fit.satellites))}, {how}. {_HABIT}"
    return list(fit.satellites)


def _plain(
    scenario: Scenario, channel: OrbitChannel, satellites: list[Elements], notes: OrbitNotes
) -> list[Elements]:
    source = _source(channel)
    notes.warnings += lifetime.age_warnings(scenario, source, satellites, channel.allow_stale)
    satellites = _in_orbit(scenario, source, satellites, notes)
    notes.warnings += lifetime.horizon_warnings(scenario, satellites)
    if spares := likely_spares(satellites):
        exclude = [*channel.exclude, *(each.number for each in spares)]
        notes.warnings.append(
            f"{source}: {len(spares)} likely spares, which carry no traffic, are off their fleet's "
            f"orbit: {listing(spares)}; to leave them out, set under [channel]: "
            f"exclude = {json.dumps(exclude, ensure_ascii=False)}"
        )
    epoch = sorted(each.epoch for each in satellites)[len(satellites) // 2]
    notes.summary = f"{_counted(len(satellites))}, from elements of {epoch:%Y-%m-%d}."
    return satellites


def _designed(
    scenario: Scenario, channel: OrbitChannel, satellites: list[Elements], notes: OrbitNotes
) -> list[Elements]:
    # A typed altitude, such as 36,000 km, is rougher than a measured one.
    geostationary = {each for each in satellites if is_geostationary(each, 0.01)}
    notes.summary = f"{_counted(len(satellites))}, as described in the scenario."
    if geostationary and channel.station_kept:
        satellites = [held_on_longitude(s) if s in geostationary else s for s in satellites]
        notes.summary = f"{_counted(len(satellites))}, held on station. {_HABIT}"
    elif geostationary:
        notes.warnings += lifetime.horizon_warnings(scenario, list(geostationary))
    return _in_orbit(scenario, str(scenario.path), satellites, notes)


def _in_orbit(
    scenario: Scenario, source: str, satellites: list[Elements], notes: OrbitNotes
) -> list[Elements]:
    sound: list[Elements] = []
    lost: list[Elements] = []
    for each in satellites:
        stays = isinstance(each, HeldElements) or lifetime.stays_in_orbit(each, scenario.timeline)
        (sound if stays else lost).append(each)
    problem = "decayed, or at absurd positions, before the horizon ends"
    if not sound:
        raise scenario.error(
            "channel",
            f"every satellite is {problem}: {listing(lost)}; "
            "get newer elements, or check clock.start",
        )
    if lost:
        names = listing(lost, _MOST_NAMED)
        notes.warnings.append(f"{source}: left out {len(lost)} as {problem}: {names}")
    return sound


def _days_beyond(scenario: Scenario, first: datetime, last: datetime) -> int:
    return max(first - scenario.timeline.start, scenario.timeline.end - last, timedelta()).days


def _fit_text(first: datetime, last: datetime, residual_s: float) -> str:
    return (
        f"on a clock fitted from {first:%Y-%m-%d} to {last:%Y-%m-%d} "
        f"with a residual of {residual_s:.1f} s"
    )


def _counted(count: int) -> str:
    return f"{count} satellite{'s' * (count != 1)}"


def _source(channel: OrbitChannel) -> str:
    return ", ".join(str(file.path) for file in channel.element_files)
