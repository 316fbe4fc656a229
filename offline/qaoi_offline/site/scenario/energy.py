"""The [energy] table: the token bucket, and how it is filled and charged."""

from datetime import UTC
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from qaoi_offline.site.scenario.fields import Rate, Section
from qaoi_offline.site.scenario.wall_clock import Zone

MAX_BUCKET = 1000
_WEIGHTS = {"daily": (24, "hour, from midnight"), "monthly": (12, "month, from January")}

Weights = list[Annotated[float, Field(ge=0, le=1e12)]]


class EnergySettings(Section):
    rate: Rate
    bucket: Annotated[int, Field(ge=1, le=MAX_BUCKET)]
    refill: Literal["random", "steady"] = "random"
    charge: Literal["attempt", "delivery"] = "attempt"
    daily: Weights | None = None
    monthly: Weights | None = None
    timezone: Zone = UTC

    @property
    def shaping_key(self) -> str | None:
        """A key that makes the harvest follow the wall clock, if any does."""
        return next((key for key in _WEIGHTS if getattr(self, key)), None)

    @field_validator(*_WEIGHTS)
    @classmethod
    def _scaled_to_a_mean_of_1(cls, weights: list[float], info: ValidationInfo) -> list[float]:
        count, each = _WEIGHTS[str(info.field_name)]
        if len(weights) != count:
            raise ValueError(f"there are {len(weights)} weights; give {count}, one for each {each}")
        if not (total := sum(weights)):
            raise ValueError("every weight is 0, so nothing is ever harvested; raise some")
        return [weight * count / total for weight in weights]

    @model_validator(mode="after")
    def _only_a_harvest_is_shaped(self) -> Self:
        if self.shaping_key is None:
            return self
        if self.refill != "random":
            raise ValueError(
                f'{self.shaping_key} shapes a harvest; set refill = "random", or remove it'
            )
        peak = float(self.rate) * max(self.daily or [1]) * max(self.monthly or [1])
        if peak > 1 + 1e-9:
            raise ValueError(
                f"at its peak the harvest is {peak:.3g} tokens a slot, and at most 1 can arrive; "
                f"lower rate, flatten {self.shaping_key}, or use shorter slots"
            )
        return self
