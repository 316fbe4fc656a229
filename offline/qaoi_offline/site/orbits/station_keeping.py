"""Fitting the clock of a fleet that keeps station, from its elements of several dates.

A satellite's own mean motion and drag describe its drift between two manoeuvres. The *station*
that it is held to has constant rates of phase and node, which all on its orbit share. Those two
rates are fitted to the whole group, and each station's place to its own satellite.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Floats
from qaoi_offline.site.orbits.elements import DAY_S, Elements
from qaoi_offline.site.orbits.fleets import by_orbit, followers, likely_spares, share_orbit
from qaoi_offline.site.orbits.histories import History
from qaoi_offline.site.orbits.shell import EARTH_DEGREES_PER_DAY, HeldElements, Shell

STATION_S = 15
"""A satellite is on station if it runs within this of the clock. Iridium's keep within 3 s."""
_STATION_DEGREES = 1.0
"""Likewise for a node, and for a geostationary satellite's longitude."""
_STEADY_MOTION, _STEADY_FLEET_MOTION = 1e-4, 5e-5
"""Revolutions a day by which one satellite may differ from its clock between manoeuvres, and a
whole fleet, which the same air slows. The median of Iridium's wanders over 4e-5."""
_ROCKING_DEGREES, _SURE_DAYS = 0.06, 730
"""Iridium's nodes swing by the first. Over the second, their measured rate is as good as SGP4's."""
_ONE_DATE = timedelta(days=7)
"""Epochs in one download differ by up to this, so such records show no clock."""
_RETIRED = timedelta(days=30)
_DAY = timedelta(days=1)

SPARE = "likely spares, off their fleet's orbit or between two of its stations"
NO_HISTORY = "known at one date only"
ADRIFT = "not keeping station"
GONE = "missing from the newest elements"


@dataclass
class StationFit:
    satellites: list[HeldElements] = field(default_factory=list)
    left_out: dict[str, list[Elements]] = field(default_factory=lambda: defaultdict(list))
    """By the reason."""
    errors_s: list[float] = field(default_factory=list)
    """How far each record that was fitted runs ahead of its station."""
    spans: list[tuple[datetime, datetime]] = field(default_factory=list)
    """For each clock, the first and last dates that it was fitted on."""

    @property
    def residual_s(self) -> float | None:
        """The root mean square of the errors, or None if there was no clock to fit."""
        return math.sqrt(np.mean(np.square(self.errors_s))) if self.errors_s else None


def is_geostationary(satellite: Elements, within_revolutions: float = 0.001) -> bool:
    """The default allows a drift of a third of a degree a day; a held one has a tenth of that."""
    return abs(satellite.revolutions_per_day - EARTH_DEGREES_PER_DAY / 360) <= within_revolutions


def held_on_longitude(satellite: Elements) -> HeldElements:
    """Its daily figure of eight stays as it is at the epoch."""
    shell = Shell(
        EARTH_DEGREES_PER_DAY / 360,
        satellite.eccentricity,
        satellite.inclination,
        satellite.argument_of_perigee,
        phase_per_day=EARTH_DEGREES_PER_DAY,
        node_per_day=0,
    )
    return shell.satellite(
        satellite.number, satellite.name, satellite.epoch, satellite.raan, satellite.phase
    )


def fit_stations(all_histories: Sequence[History]) -> StationFit:
    """Every satellite is either held to a station or left out with a reason."""
    histories = {history[-1]: history for history in all_histories}
    fit, low = StationFit(), []
    newest = max(satellite.epoch for satellite in histories)
    for satellite, history in histories.items():
        if is_geostationary(satellite):
            _hold_geostationary(fit, history)
        elif newest - satellite.epoch > _RETIRED:
            fit.left_out[GONE].append(satellite)
        else:
            low.append(satellite)
    if spares := likely_spares(low) + followers(low):
        fit.left_out[SPARE] = spares
    for group in by_orbit([satellite for satellite in low if satellite not in spares]):
        _fit_shell(fit, group, histories)
    fit.satellites.sort(key=lambda each: each.number)
    for satellites in fit.left_out.values():
        satellites.sort(key=lambda each: each.number)
    return fit


def _hold_geostationary(fit: StationFit, history: list[Elements]) -> None:
    held, earlier = held_on_longitude(history[-1]), history[0]
    moved = sum(held.shell.carried(held, earlier.epoch)) - earlier.raan - earlier.phase
    if abs(_wrapped(moved)) > _STATION_DEGREES:
        fit.left_out[ADRIFT].append(history[-1])
    else:
        fit.satellites.append(held)


def _fit_shell(
    fit: StationFit, members: list[Elements], histories: dict[Elements, History]
) -> None:
    """`members` are the newest records of the satellites on one orbit."""

    def leave_out(member: Elements) -> None:
        has_history = member.epoch - histories[member][0].epoch > _ONE_DATE
        fit.left_out[ADRIFT if has_history else NO_HISTORY].append(member)

    epoch, free = _median_epoch(members), _free_shell(members)
    model = free.satellite(0, "", epoch, 0, 0)
    on_shell = {
        member: [each for each in histories[member] if share_orbit(each, model)]
        for member in members
    }
    pairs = [
        (earlier, member)
        for member, history in on_shell.items()
        for earlier in history
        if member.epoch - earlier.epoch > _ONE_DATE
    ]
    clock = _clock(free, pairs) if pairs else None
    tenures = {m: _tenure(clock, on_shell[m], m) for m in members} if clock else {}
    if clock is None or not any(tenures.values()):
        for member in members:
            leave_out(member)
        return

    stations = []
    for tenure in filter(None, tenures.values()):
        stations.append(_station(clock, epoch, tenure))
        fit.errors_s += [lead_s(stations[-1], each) for each in tenure]
    # A spare that has taken over a station serves, though it has no history there.
    predecessors = [
        earlier
        for newest, history in histories.items()
        if not tenures.get(newest)
        for earlier in history
        if epoch - earlier.epoch > _ONE_DATE and share_orbit(earlier, model)
    ]
    for member in (member for member, tenure in tenures.items() if not tenure):
        has_predecessor = any(same_station(clock, each, member) for each in predecessors)
        if has_predecessor and not any(same_station(clock, each, member) for each in stations):
            stations.append(_station(clock, epoch, [member]))
        else:
            leave_out(member)
    fit.satellites += stations
    fit.spans.append((_median_epoch([each[0] for each in tenures.values() if each]), epoch))


def _tenure(clock: Shell, history: History, newest: Elements) -> History:
    """A satellite's records at its present station, or none if they do not show it held."""
    there = [each for each in history if same_station(clock, each, newest)]
    if not there or newest.epoch - there[0].epoch <= _ONE_DATE:
        return []
    since_arrival = [each for each in history if each.epoch >= there[0].epoch]
    return there if len(there) > len(since_arrival) / 2 else []


def _free_shell(members: Sequence[Elements]) -> Shell:
    """The group's median orbit, with the rates that SGP4 gives it."""
    motion, inclination, along, across = np.median(
        [
            (each.revolutions_per_day, each.inclination, vector.real, vector.imag)
            for each in members
            for vector in [each.eccentricity_vector]
        ],
        axis=0,
    ).tolist()
    eccentricity, perigee_rad = cmath.polar(complex(along, across))
    shell = Shell(motion, eccentricity, inclination, math.degrees(perigee_rad), 0, 0)
    free = shell.satellite(0, "", members[0].epoch, 0, 0).propagator()
    return replace(
        shell,
        phase_per_day=math.degrees(free.mdot + free.argpdot) * 1440,
        node_per_day=math.degrees(free.nodedot) * 1440,
    )


def _clock(free: Shell, pairs: list[tuple[Elements, Elements]]) -> Shell | None:
    """The rates that carry most earlier records to the newest ones, if any do."""
    days = np.array([(later.epoch - earlier.epoch) / _DAY for earlier, later in pairs])
    turned = np.array([(b.phase - a.phase, b.raan - a.raan) for a, b in pairs]).T
    rates = np.array([free.phase_per_day, free.node_per_day])

    def misses() -> Floats:
        return _wrapped(turned - np.outer(rates, days))

    # Shorter spans come first, so that no longer one is a whole turn out.
    octaves = np.log2(days / days.min()).astype(int)
    for octave in np.unique(octaves):
        rates += np.median((misses() / days)[:, octaves == octave], axis=1)
    agrees = np.abs(misses()[0]) <= STATION_S * rates[0] / DAY_S
    if agrees.mean() <= 0.5:
        return None
    rates += _slopes(pairs, days, misses(), agrees)

    # Two dates always fit a clock. But a sinking fleet runs slower than it at one, and faster at
    # the other.
    motion = free.revolutions_per_day + (rates[0] - free.phase_per_day) / 360
    earlier_motions = np.array([earlier.revolutions_per_day for earlier, _ in pairs])
    medians = [np.median(earlier_motions[octaves == octave]) for octave in np.unique(octaves)]
    allowed = _STEADY_FLEET_MOTION + _STEADY_MOTION / math.sqrt(len({later for _, later in pairs}))
    if np.ptp([*medians, free.revolutions_per_day, motion]) > allowed:
        return None
    records = {
        each for pair, is_kept in zip(pairs, agrees, strict=True) if is_kept for each in pair
    }
    node_per_day = _steadied(float(rates[1]), records, float(days.max()))
    return replace(free, phase_per_day=float(rates[0]), node_per_day=node_per_day)


def _steadied(node_per_day: float, records: set[Elements], span_days: float) -> float:
    """The Sun and the Moon rock a node, so over a short span SGP4's own rate is the surer one."""
    rates = [math.degrees(each.propagator().nodedot) * 1440 for each in records]
    to_sgp4 = (math.fsum(rates) / len(rates) - node_per_day) / (1 + (span_days / _SURE_DAYS) ** 2)
    most = _ROCKING_DEGREES / span_days
    return node_per_day + min(max(to_sgp4, -most), most)


def _slopes(
    pairs: list[tuple[Elements, Elements]], days: Floats, misses: Floats, agrees: NDArray[np.bool_]
) -> Floats:
    """Least squares for one slope through all satellites' misses, each with its own offset."""
    _, owners = np.unique([later.number for _, later in pairs], return_inverse=True)
    owners, days, misses = owners[agrees], days[agrees], misses[:, agrees]
    # Each satellite's newest record is one more point, at no days and no miss.
    counts, sums = np.bincount(owners) + 1, np.bincount(owners, days)
    centred = days - (sums / counts)[owners]
    slopes: Floats = (misses * centred).sum(axis=1) / (days * centred).sum()
    return slopes


def _station(clock: Shell, epoch: datetime, history: list[Elements]) -> HeldElements:
    """At the mean of a satellite's places, each carried to `epoch` by the clock."""
    places = np.array([clock.carried(each, epoch) for each in history])
    node, phase = (places[-1] + _wrapped(places - places[-1]).mean(axis=0)).tolist()
    return clock.satellite(history[-1].number, history[-1].name, epoch, node, phase)


def same_station(clock: Shell, one: Elements, other: Elements) -> bool:
    node, phase = clock.carried(one, other.epoch)
    return (
        abs((node - other.raan + 180) % 360 - 180) <= _STATION_DEGREES
        and abs((phase - other.phase + 180) % 360 - 180) <= STATION_S * clock.phase_per_day / DAY_S
    )


def lead_s(station: HeldElements, record: Elements) -> float:
    """By how long the satellite of `record` runs ahead of a station."""
    _, phase = station.shell.carried(record, station.epoch)
    return float(_wrapped(phase - station.phase)) / station.shell.phase_per_day * DAY_S


def _wrapped(degrees: Floats | float) -> Floats:
    wrapped: Floats = (np.asarray(degrees) + 180) % 360 - 180
    return wrapped


def _median_epoch(records: Sequence[Elements]) -> datetime:
    return sorted(record.epoch for record in records)[len(records) // 2]
