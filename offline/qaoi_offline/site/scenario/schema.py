"""A whole scenario, and the tables that every scenario shares."""

from datetime import UTC, datetime, tzinfo
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from qaoi_offline.site.scenario.battery import BatterySettings, energy_on_battery
from qaoi_offline.site.scenario.calendar import OrbitChannel, ScheduleQueries, WindowsChannel
from qaoi_offline.site.scenario.energy import EnergySettings
from qaoi_offline.site.scenario.fields import Moment, PositiveSlots, Seconds, Section
from qaoi_offline.site.scenario.node import NodeSettings
from qaoi_offline.site.scenario.stationary import ChainChannel, ChainQueries, ConstantChannel

UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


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


class Settings(Section):
    """Every table of a scenario file, checked, with durations in slots."""

    clock: ClockSettings = Field(default_factory=ClockSettings)
    channel: Annotated[ChainChannel | WindowsChannel | OrbitChannel, Field(discriminator="kind")]
    queries: Annotated[ChainQueries | ScheduleQueries, Field(discriminator="kind")]
    policy: PolicySettings = Field(default_factory=PolicySettings)
    node: NodeSettings = Field(default_factory=NodeSettings)
    # These two come last, since they read the tables before them.
    battery: BatterySettings | None = None
    energy: Annotated[EnergySettings, Field(default=None, validate_default=True)]

    @field_validator("battery")
    @classmethod
    def _lasts_at_rest(cls, battery: BatterySettings, info: ValidationInfo) -> BatterySettings:
        if battery and {"clock", "node"} <= info.data.keys():
            battery.require_spare_charge(info.data["node"], info.data["clock"].slot)
        return battery

    @field_validator("energy", mode="before")
    @classmethod
    def _filled_in_by_a_battery(cls, table: Any, info: ValidationInfo) -> Any:
        tables = info.data
        if not tables.get("battery") or not {"clock", "channel", "node"} <= tables.keys():
            if table is None:
                raise ValueError("missing; add it, or a [battery] with its capacity and life")
            return table
        if not isinstance(table, dict | None):
            return table
        slot_s = tables["clock"].slot
        battery = tables["battery"].filled_in(tables["node"], slot_s)
        return energy_on_battery(table or {}, battery, tables["channel"].loss, slot_s)

    @property
    def wall_clock_key(self) -> str | None:
        """A key outside [channel] that ties the scenario to dates, if any does."""
        if isinstance(self.queries, ScheduleQueries):
            return "queries.kind"
        return self.energy.shaping_key and f"energy.{self.energy.shaping_key}"

    @property
    def zone(self) -> tzinfo:
        """That of the user's own clock, in which times are shown."""
        if isinstance(self.queries, ScheduleQueries):
            return self.queries.timezone
        return self.energy.timezone

    @property
    def is_calendar(self) -> bool:
        if isinstance(self.channel, ConstantChannel):
            return self.wall_clock_key is not None
        return isinstance(self.channel, OrbitChannel | WindowsChannel)
