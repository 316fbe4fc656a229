"""What the kinds of [channel] share."""

from fractions import Fraction
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from qaoi_offline.base.units import YEAR_S, format_seconds, parse_seconds
from qaoi_offline.site.scenario.fields import Probability, Section, to_slots

MAX_LATENCY_SLOTS = 1_000_000


class Outages(NamedTuple):
    """Spells in which every attempt is lost. The node cannot see them."""

    share: float
    """Of all time."""
    length_s: float
    """The mean."""

    @property
    def memory_s(self) -> float:
        """The time in which the correlation of the link's state falls by a factor e."""
        return self.length_s * (1 - self.share)

    def describe(self) -> str:
        length = format_seconds(self.length_s)
        return f"blocked {100 * self.share:.3g}% of the time, {length} at a stretch"

    @property
    def keys(self) -> dict[str, Any]:
        """Those of [channel], to two figures."""
        unit, unit_s = ("s", 1) if self.length_s < 180 else ("min", 60)
        length = float(f"{self.length_s / unit_s:.2g}")
        return {"outage_share": float(f"{self.share:.2g}"), "outage_length": f"{length:g}{unit}"}


TYPICAL_OUTAGES = Outages(0.18, 70.0)
"""As fitted to a RockBLOCK tracker under an open sky; see docs/reference/outages.md."""


class Channel(Section):
    latency: Annotated[int, Field(ge=0, le=MAX_LATENCY_SLOTS), BeforeValidator(to_slots)] = 0

    @property
    def outages(self) -> Outages | None:
        return None


def _leaves_a_link(share: float) -> float:
    if share == 1:
        raise ValueError("at 1 nothing is ever delivered; write a share below 1, such as 0.18")
    return share


def _to_length_s(value: Any, info: ValidationInfo) -> float:
    if isinstance(value, str):
        length_s = parse_seconds(value)
    elif type(value) in (int, float) and info.context:
        length_s = value * info.context.slot_s
    else:
        raise ValueError(f'{value!r} is not a duration; write text such as "70s"')
    if not Fraction(1, 1000) <= length_s <= YEAR_S:
        raise ValueError(
            f'{value!r} is out of range; write a time from "1ms" to "1y". '
            "For no outages, set outage_share to 0"
        )
    return float(length_s)


class ChannelWithOutages(Channel):
    outage_share: Annotated[Probability, AfterValidator(_leaves_a_link)] | None = None
    outage_length: Annotated[float, PlainValidator(_to_length_s)] | None = None
    """In seconds, since it need not be whole slots."""

    @model_validator(mode="after")
    def _has_both(self) -> Self:
        if self.outage_share and not self.outage_length:
            raise ValueError('outage_share needs outage_length, their mean length; add it: "70s"')
        if self.outage_length and self.outage_share is None:
            raise ValueError("outage_length needs outage_share, their share of time; add it: 0.18")
        return self

    @property
    def outages(self) -> Outages | None:
        if self.outage_share and self.outage_length:
            return Outages(self.outage_share, self.outage_length)
        return None
