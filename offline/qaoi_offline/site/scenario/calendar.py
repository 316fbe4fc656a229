"""The channel and query tables that are tied to dates."""

from datetime import UTC
from fractions import Fraction
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from qaoi_offline.base.files import InputFile
from qaoi_offline.base.units import parse_seconds
from qaoi_offline.inputs.skyline import LOWEST_ELEVATION, read_skyline
from qaoi_offline.site.orbits.fits import fit_dates
from qaoi_offline.site.scenario.channel import ChannelWithOutages
from qaoi_offline.site.scenario.fields import (
    File,
    Files,
    Moment,
    Probability,
    Section,
    to_file,
    to_probability,
)
from qaoi_offline.site.scenario.wall_clock import (
    EVERY_DAY,
    EVERY_MONTH,
    Days,
    Months,
    TimeOfDay,
    Zone,
    listed,
)

EARTH_RADIUS_KM = 6378.135
MAX_SATELLITES = 50_000
MAX_GUARD_S = 3600
LOWEST_ORBIT_KM, HIGHEST_ORBIT_KM = 150, 200_000
ORBIT_SOURCES = ("constellation", "elements", "walker", "kepler")


def _to_guard_s(value: Any, info: ValidationInfo) -> Fraction:
    if isinstance(value, str):
        guard_s = parse_seconds(value)
    elif type(value) is int and info.context:
        guard_s = value * info.context.slot_s
    else:
        raise ValueError(f'{value!r} is not a duration; write text such as "10s"')
    if not 0 <= guard_s <= MAX_GUARD_S:
        raise ValueError(f'this is {float(guard_s):g} s; write a time from "0s" to "1h"')
    return guard_s


def _to_pair(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"{value!r} is not a pair; write a list of pairs, as in [[1, 2], [3, 4]]")
    return tuple(value)


def _to_loss_curve(value: Any) -> Any:
    return value if isinstance(value, list) else [(0, to_probability(value))]


def _by_elevation(curve: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for (elevation, _), (following, _) in pairwise(sorted(curve)):
        if elevation == following:
            raise ValueError(f"the elevation {elevation:g} is there twice; give it one loss")
    return sorted(curve)


def _to_skyline(value: Any, info: ValidationInfo) -> Any:
    return read_skyline(to_file(value, info)) if isinstance(value, str) else value


def _from_north(azimuth: float) -> float:
    if not 0 <= azimuth <= 360:
        raise ValueError(
            f"{azimuth:g} is out of range: azimuths run clockwise from 0 at north to 360. PVGIS "
            "and other solar tools put 0 at south, so add 180 to each of theirs, or set "
            "horizon_mask to the path of PVGIS's file"
        )
    return azimuth


def _clockwise(mask: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if len(mask) > 2 and mask[-1] == mask[0]:
        mask = mask[:-1]
    for (azimuth, _), (following, _) in pairwise(mask):
        if following < azimuth:
            raise ValueError(
                f"the azimuth {following:g} comes after {azimuth:g}; "
                "list [azimuth, elevation] pairs clockwise from north"
            )
    return mask


def _on_the_globe(latitude: float) -> float:
    if abs(latitude) > 90:
        raise ValueError(f"{latitude:g} is outside -90 to 90; are latitude and longitude swapped?")
    return latitude


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _to_selector(value: Any) -> int | str:
    if type(value) is int or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError(f'{value!r} names no satellite; write a number, or a name such as "IRIDIUM *"')


Angle = Annotated[float, Field(ge=-360, le=360)]
Azimuth = Annotated[float, AfterValidator(_from_north)]
Elevation = Annotated[float, Field(ge=LOWEST_ELEVATION, le=90)]
Inclination = Annotated[float, Field(ge=0, le=180)]
AltitudeKm = Annotated[float, Field(ge=LOWEST_ORBIT_KM, le=HIGHEST_ORBIT_KM)]
Guard = Annotated[Fraction, PlainValidator(_to_guard_s)]
Selectors = Annotated[
    list[Annotated[int | str, PlainValidator(_to_selector)]], BeforeValidator(listed)
]
LossCurve = Annotated[
    list[Annotated[tuple[Elevation, Probability], BeforeValidator(_to_pair)]],
    Field(min_length=1),
    BeforeValidator(_to_loss_curve),
    AfterValidator(_by_elevation),
]
HorizonMask = Annotated[
    list[Annotated[tuple[Azimuth, Elevation], BeforeValidator(_to_pair)]],
    BeforeValidator(_to_skyline),
    AfterValidator(_clockwise),
]


def _number_as_name(value: Any) -> Any:
    """Stations often have only a number."""
    return str(value) if type(value) is int else value


class WindowsChannel(ChannelWithOutages):
    kind: Literal["windows"]
    file: File
    loss: Probability | None = None
    guard: Guard = Fraction(0)
    timezone: Zone | None = None
    day_first: bool | None = None
    observer: Annotated[str, BeforeValidator(_number_as_name)] | None = None


class Walker(Section):
    altitude_km: AltitudeKm
    inclination: Inclination
    satellites: Annotated[int, Field(ge=1, le=MAX_SATELLITES)]
    planes: Annotated[int, Field(ge=1)]
    phasing: Annotated[int, Field(ge=0)] = 0
    pattern: Literal["delta", "star"] = "delta"
    epoch: Moment | None = None

    @model_validator(mode="after")
    def _is_regular(self) -> Self:
        if self.satellites % self.planes:
            raise ValueError(
                f"{self.satellites} satellites do not divide into {self.planes} planes; "
                "satellites is the total, so make it a multiple of planes"
            )
        if self.phasing >= self.planes:
            raise ValueError(
                f"phasing is {self.phasing}; with {self.planes} planes "
                f"choose from 0 to {self.planes - 1}"
            )
        return self


class Kepler(Section):
    name: str | None = None
    altitude_km: AltitudeKm | None = None
    semi_major_axis_km: Annotated[float, Field(gt=0, le=HIGHEST_ORBIT_KM)] | None = None
    eccentricity: Annotated[float, Field(ge=0, lt=1)] = 0
    inclination: Inclination
    raan: Angle | None = None
    node_longitude: Angle | None = None
    argument_of_perigee: Angle = 0
    mean_anomaly: Angle = 0
    epoch: Moment | None = None

    @property
    def axis_km(self) -> float:
        return self.semi_major_axis_km or EARTH_RADIUS_KM + (self.altitude_km or 0)

    @model_validator(mode="after")
    def _is_an_orbit(self) -> Self:
        if (self.altitude_km is None) == (self.semi_major_axis_km is None):
            raise ValueError("give either altitude_km or semi_major_axis_km")
        if self.raan is not None and self.node_longitude is not None:
            raise ValueError("raan and node_longitude both place the plane; remove one")
        perigee_km = self.axis_km * (1 - self.eccentricity) - EARTH_RADIUS_KM
        if round(perigee_km) < LOWEST_ORBIT_KM:
            raise ValueError(
                f"the perigee is at an altitude of {perigee_km:.0f} km, under {LOWEST_ORBIT_KM}; "
                "lower the eccentricity or enlarge the orbit "
                "(semi_major_axis_km counts from the Earth's centre)"
            )
        return self


class OrbitChannel(ChannelWithOutages):
    kind: Literal["orbit"]

    constellation: Annotated[Literal["iridium"], BeforeValidator(_lower_case)] | None = None
    fit_date: Moment | None = None
    elements: Files | None = None
    walker: Walker | None = None
    kepler: Annotated[list[Kepler], Field(min_length=1)] | None = None
    select: Annotated[Selectors, Field(min_length=1)] | None = None
    exclude: Selectors = Field(default_factory=list)
    allow_stale: bool = False
    station_kept: bool = False

    latitude: Annotated[float, AfterValidator(_on_the_globe)]
    longitude: Annotated[float, Field(ge=-180, le=360)]
    altitude_m: Annotated[float, Field(ge=-500, le=50_000)] = 0
    min_elevation: Elevation = 10
    horizon_mask: HorizonMask = Field(default_factory=list)
    guard: Guard = Fraction(0)
    loss: LossCurve = Field(default_factory=lambda: [(0.0, 0.0)])

    @property
    def element_files(self) -> tuple[InputFile, ...]:
        return (self.elements,) if isinstance(self.elements, InputFile) else self.elements or ()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ORBIT_SOURCES if getattr(self, key) is not None]
        if not given:
            raise ValueError(
                'no orbits are given; add constellation = "iridium", elements = "FILE", '
                "[channel.walker] or [[channel.kepler]]"
            )
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} both give the orbits; remove one")
        if self.fit_date and not self.constellation:
            raise ValueError("fit_date goes with constellation; remove it")
        if self.fit_date and self.fit_date.date() not in (
            dates := fit_dates(self.constellation or "")
        ):
            raise ValueError(
                f"fit_date: this release has no fit of {self.fit_date:%Y-%m-%d}; "
                f"upgrade qaoi, or choose from {', '.join(map(str, dates))}"
            )
        return self


class ScheduleQueries(Section):
    kind: Literal["schedule"]
    times: Annotated[list[TimeOfDay], Field(min_length=1, max_length=1440), BeforeValidator(listed)]
    timezone: Zone = UTC
    days: Days = EVERY_DAY
    months: Months = EVERY_MONTH
    _others: tuple["ScheduleQueries", ...] = ()

    @classmethod
    def joined(cls, schedules: list["ScheduleQueries"]) -> "ScheduleQueries":
        """The first stands for all, so times are shown in its zone."""
        first = schedules[0].model_copy()
        first._others = tuple(schedules[1:])
        return first

    @property
    def schedules(self) -> tuple["ScheduleQueries", ...]:
        """Each table of the scenario. Read `times`, `days` and `months` from these."""
        return self, *self._others

    @property
    def has_seasons(self) -> bool:
        return any(each.months != EVERY_MONTH for each in self.schedules)
