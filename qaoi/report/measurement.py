"""A harness result, as `qaoi hil --json` prints it."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, ValidationError

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile


class MeasuredPower(BaseModel):
    """Without a [battery] there are no figures."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    mah_per_day: NonNegativeFloat | None = None
    predicted_mah_per_day: NonNegativeFloat | None = None
    life_days: NonNegativeFloat | None = None


class Measurement(BaseModel):
    """The keys that the report shows; it ignores the rest. Ages are in slots."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    passed: bool
    slots: int
    mismatches: int
    qaoi: NonNegativeFloat | None
    predicted_qaoi: NonNegativeFloat
    plan_id: str | None = None
    slot_s: NonNegativeFloat | None = None
    seed: int | None = None
    qaoi_interval: tuple[NonNegativeFloat, NonNegativeFloat] | None = None
    confidence: float | None = None
    faults: dict[str, int] = Field(default_factory=dict)
    qaoi_without_faults: NonNegativeFloat | None = None
    failures: tuple[str, ...] = ()
    longest_silence: NonNegativeFloat | None = None
    power: MeasuredPower | None = None

    @classmethod
    def read(cls, path: Path) -> "Measurement":
        try:
            return cls.model_validate_json(InputFile.read(path).text())
        except ValidationError as error:
            details = error.errors()[0]
            key = "".join(f"{part}: " for part in details["loc"][:1])
            raise InputError(
                f"{path}: {key}{details['msg'].lower()}; "
                "save a result with `qaoi hil DIR --json > FILE`"
            ) from None
