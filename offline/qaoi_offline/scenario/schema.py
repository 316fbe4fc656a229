"""A whole scenario, and the tables that every scenario shares."""

from datetime import UTC, datetime
from fractions import Fraction
from typing import Annotated, Literal

from pydantic import Field, field_validator

from qaoi_offline.scenario.calendar import OrbitChannel, ScheduleQueries, WindowsChannel
from qaoi_offline.scenario.fields import Moment, PositiveSlots, Rate, Seconds, Table
from qaoi_offline.scenario.node import NodeSettings
from qaoi_offline.scenario.stationary import ChainChannel, ChainQueries

UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MAX_BUCKET = 1000


class ClockSettings(Table):
    slot: Seconds = Fraction(60)
    start: Moment | None = None
    horizon: PositiveSlots | None = None

    @field_validator("slot")
    @classmethod
    def _in_range(cls, slot_s: Fraction) -> Fraction:
        if not Fraction(1, 1000) <= slot_s <= 7 * 86400:
            raise ValueError('a slot lasts from "1ms" to "7d"; choose a length in that range')
        return slot_s


class EnergySettings(Table):
    rate: Rate
    bucket: Annotated[int, Field(ge=1, le=MAX_BUCKET)]
    refill: Literal["random", "steady"] = "random"


class PolicySettings(Table):
    objective: Literal["qaoi", "aoi"] = "qaoi"
    discount: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_age: PositiveSlots | None = None


class Tables(Table):
    """Every table of a scenario file, checked, with durations in slots."""

    clock: ClockSettings = Field(default_factory=ClockSettings)
    channel: Annotated[ChainChannel | WindowsChannel | OrbitChannel, Field(discriminator="kind")]
    queries: Annotated[ChainQueries | ScheduleQueries, Field(discriminator="kind")]
    energy: EnergySettings
    policy: PolicySettings = Field(default_factory=PolicySettings)
    node: NodeSettings = Field(default_factory=NodeSettings)
