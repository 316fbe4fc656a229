"""The value types that scenario tables share."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
)

from qaoi_offline.base.files import InputFile
from qaoi_offline.base.units import format_seconds, is_approximate, parse_per_second, parse_seconds

# Typed probabilities such as 0.333 three times should pass; 0.5 and 0.4 should not.
SUM_TOLERANCE = 1.5e-3
MAX_FILES = 100


class Section(BaseModel):
    """One table of a scenario file."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


@dataclass
class Context:
    """What a value needs from outside its table."""

    folder: Path
    files: dict[Path, InputFile]
    slot_s: Fraction = Fraction(60)


def _context(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context), "scenario tables are made by load()"
    return info.context


def _to_seconds(value: Any) -> Fraction:
    if not isinstance(value, str):
        raise ValueError(f'{value!r} needs a unit; write text such as "60s" or "15min"')
    return parse_seconds(value)


def to_slots(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str):
        return value
    if value.strip().isdigit():
        raise ValueError(f'{value!r} has no unit; add one, as in "15min", or unquote it for slots')
    slot_s = _context(info).slot_s
    slots = parse_seconds(value) / slot_s
    if slots.denominator != 1 and not is_approximate(value):
        raise ValueError(
            f"{value!r} is {float(slots):.6g} slots of {format_seconds(float(slot_s))}; "
            "make it a whole number of slots, or change clock.slot"
        )
    return round(slots)


def to_probability(value: Any) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= 1:
        return float(value)
    try:
        percent = float(str(value).rstrip("% "))
    except ValueError:
        percent = math.nan
    mend = "write a number from 0 to 1, without quotes"
    if 0 <= percent <= 100 and (percent > 1 or str(value).endswith("%")):
        mend = f"for {percent:g}% write {percent / 100:g}"
    raise ValueError(f"{value!r} is not a probability; {mend}")


def _to_rate(value: Any, info: ValidationInfo) -> Fraction:
    if isinstance(value, str):
        rate = parse_per_second(value) * _context(info).slot_s
    elif isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        # Steady refill repeats with the denominator, so 0.1 must be exactly 1/10.
        rate = Fraction(value).limit_denominator(10**9)
    else:
        raise ValueError(f'{value!r} is not a rate; write tokens per slot (0.1) or "8/day"')
    if not 0 <= rate <= 1:
        raise ValueError(
            f"{value!r} is {float(rate):g} tokens per slot, and the range is 0 to 1; "
            'for messages a day write text such as "8/day"'
        )
    return rate


def _to_utc(value: Any) -> datetime:
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            raise ValueError(f"{value!r} is not a date-time; write 2026-07-24T00:00:00Z") from None
    if not isinstance(value, date):
        raise ValueError(f"{value!r} is not a date-time; write 2026-07-24T00:00:00Z")
    if not 1970 <= value.year <= 2200:
        raise ValueError(f"the year {value.year} is outside 1970 to 2200; check the date")
    if not isinstance(value, datetime):
        value = datetime(value.year, value.month, value.day)
    moment: datetime = value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)
    return moment


def to_file(value: Any, info: ValidationInfo) -> InputFile:
    if not isinstance(value, str) or not value:
        raise ValueError(f"{value!r} is not a path; write it in quotes")
    context = _context(info)
    path = context.folder / value
    if path not in context.files:
        context.files[path] = InputFile.read(path)
    return context.files[path]


def _to_files(value: Any, info: ValidationInfo) -> InputFile | tuple[InputFile, ...]:
    if not isinstance(value, list):
        return to_file(value, info)
    if not 1 <= len(value) <= MAX_FILES:
        raise ValueError(f"{len(value)} files are listed; list from 1 to {MAX_FILES}")
    return tuple(to_file(each, info) for each in value)


def _normalise(weights: list[float]) -> list[float]:
    total = math.fsum(weights)
    if abs(total - 1) > SUM_TOLERANCE:
        raise ValueError(f"the probabilities sum to {total:g}; make them sum to 1")
    return [weight / total for weight in weights]


def _square(rows: list[list[float]]) -> list[list[float]]:
    for number, row in enumerate(rows):
        if len(row) != len(rows):
            raise ValueError(
                f"row {number} has {len(row)} entries but there are {len(rows)} rows; "
                "give one row and one column for each state"
            )
    return rows


Seconds = Annotated[Fraction, PlainValidator(_to_seconds)]
Slots = Annotated[int, BeforeValidator(to_slots)]
PositiveSlots = Annotated[int, Field(ge=1), BeforeValidator(to_slots)]
Probability = Annotated[float, PlainValidator(to_probability)]
Rate = Annotated[Fraction, PlainValidator(_to_rate)]
Moment = Annotated[datetime, PlainValidator(_to_utc)]
File = Annotated[InputFile, PlainValidator(to_file)]
Files = Annotated[InputFile | tuple[InputFile, ...], PlainValidator(_to_files)]
Distribution = Annotated[list[Probability], Field(min_length=1), AfterValidator(_normalise)]
Transitions = Annotated[list[Distribution], Field(min_length=1), AfterValidator(_square)]
