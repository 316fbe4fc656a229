"""The [energy] table: the token bucket, and how it is filled and charged."""

import math
from datetime import UTC
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from qaoi_offline.base.units import parse_credits_per_second
from qaoi_offline.site.scenario.fields import Rate, Section
from qaoi_offline.site.scenario.node import NodeSettings
from qaoi_offline.site.scenario.wall_clock import Zone

MAX_BUCKET = 1000
# A rate is lowered by up to this share to a simple fraction, since a model repeats with it.
_ROUNDING = 0.005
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


def credits_per_second(table: dict[str, Any]) -> Fraction | None:
    """The budget of an [energy] table whose rate counts credits."""
    return parse_credits_per_second(rate) if isinstance(rate := table.get("rate"), str) else None


def energy_on_credits(
    table: dict[str, Any], node: NodeSettings, slot_s: Fraction
) -> dict[str, Any]:
    """The [energy] table with a rate in credits turned into tokens, each of which is a message."""
    try:
        if (budget := credits_per_second(table)) is None:
            return table
    except ValueError as error:
        raise ValueError(f"rate: {error}") from None
    per_slot = node.message_sizes(slot_s).messages_within(float(budget)) * float(slot_s)
    rate = simple_fraction_below(min(per_slot, 1.0)) if per_slot >= 1e-9 else 0
    refill = "random" if _WEIGHTS.keys() & table.keys() else "steady"
    return {"refill": refill, "charge": "delivery", **table, "rate": float(rate)}


def simple_fraction_below(rate: float) -> Fraction:
    tokens = 1
    # The slack keeps a rate that is simple but for rounding.
    while tokens / (slots := math.ceil(tokens / rate - 1e-9)) < rate * (1 - _ROUNDING):
        tokens += 1
    return Fraction(tokens, slots)
