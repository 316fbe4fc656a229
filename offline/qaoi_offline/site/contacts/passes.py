"""A contact with a satellite, whether it was predicted or listed in a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.scenario import Scenario


@dataclass(frozen=True, slots=True)
class Pass:
    """Times are in UTC and the elevation in degrees. A file of windows may give only times."""

    satellite: int | None
    name: str
    start: datetime
    end: datetime
    max_elevation: float | None

    @property
    def duration_s(self) -> float:
        return (self.end - self.start).total_seconds()

    def to_json(self) -> dict[str, Any]:
        return {
            "satellite": self.satellite,
            "name": self.name,
            "start": iso_utc(self.start),
            "end": iso_utc(self.end),
            "max_elevation": self.max_elevation,
        }


def no_whole_slot(scenario: Scenario, passes: Sequence[Pass]) -> InputError:
    longest_s = max(each.duration_s for each in passes)
    return scenario.error(
        "clock.slot",
        f"no pass holds a whole slot of {format_seconds(float(scenario.timeline.slot_s))}: "
        f"the longest lasts {format_seconds(longest_s)}; use shorter slots",
    )


def all_lost(scenario: Scenario) -> InputError:
    return scenario.error(
        "channel.loss", "the loss is 1 in every pass, so nothing is ever delivered; lower it"
    )
