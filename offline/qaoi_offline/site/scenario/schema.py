"""A whole scenario, and the tables that every scenario shares."""

from datetime import UTC, datetime, tzinfo
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import (
    Field,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from qaoi_offline.base.units import parse_seconds
from qaoi_offline.site.scenario.battery import BatterySettings, energy_on_battery
from qaoi_offline.site.scenario.calendar import OrbitChannel, ScheduleQueries, WindowsChannel
from qaoi_offline.site.scenario.energy import EnergySettings, energy_on_credits
from qaoi_offline.site.scenario.fields import Moment, PositiveSlots, Seconds, Section
from qaoi_offline.site.scenario.node import NodeSettings
from qaoi_offline.site.scenario.stationary import ChainChannel, ChainQueries, ConstantChannel

UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

MAX_SCHEDULES = 100

Queries = Annotated[ChainQueries | ScheduleQueries, Field(discriminator="kind")]


class ClockSettings(Section):
    slot: Seconds = Fraction(60)
    start: Moment | None = None
    horizon: PositiveSlots | None = None

    @field_validator("slot")
    @classmethod
    def _in_range(cls, slot_s: Fraction) -> Fraction:
        if not Fraction(1, 1000) <= slot_s <= 7 * 86400:
            raise ValueError('a slot lasts from "1ms" to "7d"; choose a length in that range')
        return slot_s


class PolicySettings(Section):
    objective: Literal["qaoi", "aoi"] = "qaoi"
    discount: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_age: PositiveSlots | None = None
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 0
    """A share of the least mean age; 0 where it was written as a time."""
    _tolerance_slots: float = 0

    @property
    def tolerance_slots(self) -> float:
        """Where the tolerance was written as a time. `solve` turns it into a share."""
        return self._tolerance_slots

    @model_validator(mode="wrap")
    @classmethod
    def _tolerance_may_be_a_time(
        cls, table: Any, checked: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        if not isinstance(table, dict) or not isinstance(text := table.get("tolerance"), str):
            return checked(table)
        policy = checked(table | {"tolerance": 0})
        assert info.context
        try:
            policy._tolerance_slots = float(parse_seconds(text) / info.context.slot_s)
        except ValueError:
            raise ValueError(
                f"tolerance: {text!r} is neither a share nor a time; write a number without "
                'quotes, such as 0.01 for 1%, or text such as "5min"'
            ) from None
        return policy


class Settings(Section):
    """Every table of a scenario file, checked, with durations in slots."""

    clock: ClockSettings = Field(default_factory=ClockSettings)
    channel: Annotated[ChainChannel | WindowsChannel | OrbitChannel, Field(discriminator="kind")]
    queries: Queries
    policy: PolicySettings = Field(default_factory=PolicySettings)
    node: NodeSettings = Field(default_factory=NodeSettings)
    # These two come last, since they read the tables before them.
    battery: BatterySettings | None = None
    energy: Annotated[EnergySettings, Field(default=None, validate_default=True)]

    @field_validator("queries", mode="wrap")
    @classmethod
    def _may_be_several_schedules(
        cls, tables: Any, checked: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        if not isinstance(tables, list):
            return checked(tables)
        if not 1 <= len(tables) <= MAX_SCHEDULES:
            raise ValueError(f"{len(tables)} tables are listed; list from 1 to {MAX_SCHEDULES}")
        several = TypeAdapter(list[Queries]).validate_python(tables, context=info.context)
        schedules = [each for each in several if isinstance(each, ScheduleQueries)]
        if len(schedules) < len(several):
            raise ValueError(
                'each of several [[queries]] tables is a schedule; set kind = "schedule", and '
                'list its times, as in ["00:00", "06:00", "12:00", "18:00"]'
            )
        return ScheduleQueries.joined(schedules)

    @field_validator("battery")
    @classmethod
    def _lasts_at_rest(cls, battery: BatterySettings, info: ValidationInfo) -> BatterySettings:
        if battery and {"clock", "node"} <= info.data.keys():
            battery.require_spare_charge(info.data["node"], info.data["clock"].slot)
        return battery

    @field_validator("energy", mode="before")
    @classmethod
    def _filled_in_by_a_budget(cls, table: Any, info: ValidationInfo) -> Any:
        tables = info.data
        if isinstance(table, dict) and {"clock", "node"} <= tables.keys():
            table = energy_on_credits(table, tables["node"], tables["clock"].slot)
        if not tables.get("battery") or not {"clock", "channel", "node"} <= tables.keys():
            if table is None:
                raise ValueError("missing; add it, or a [battery] with its capacity and life")
            return table
        if not isinstance(table, dict | None):
            return table
        slot_s = tables["clock"].slot
        battery = tables["battery"].filled_in(tables["node"], slot_s)
        channel = tables["channel"]
        outage_share = channel.outages.share if channel.outages else 0.0
        return energy_on_battery(table or {}, battery, channel.loss, outage_share, slot_s)

    @property
    def wall_clock_key(self) -> str | None:
        """A key outside [channel] that ties the scenario to dates, if any does."""
        if isinstance(self.queries, ScheduleQueries):
            return "queries.kind"
        return self.energy.shaping_key and f"energy.{self.energy.shaping_key}"

    @property
    def follows_the_seasons(self) -> bool:
        """Whether the queries or the harvest change with the month."""
        is_scheduled = isinstance(self.queries, ScheduleQueries) and self.queries.has_seasons
        return is_scheduled or self.energy.monthly is not None

    @property
    def zone(self) -> tzinfo:
        """That of the user's own clock, in which times are shown."""
        if isinstance(self.queries, ScheduleQueries):
            return self.queries.timezone
        return self.energy.timezone

    @property
    def is_calendar(self) -> bool:
        if isinstance(self.channel, ConstantChannel):
            return self.wall_clock_key is not None or self.channel.outages is not None
        return isinstance(self.channel, OrbitChannel | WindowsChannel)
