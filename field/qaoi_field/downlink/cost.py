"""What the rest of an update costs: in messages, credits, days and charge."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from qaoi_field.downlink.progress import Progress, Uplink
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.battery import AS_PER_MAH, DAY_S
from qaoi_offline.site.radios import RadioKind

# The node's pace is taken from this much of the log's end, if that holds enough messages.
_RECENT, _FEWEST_MESSAGES = timedelta(days=14), 8


@dataclass(frozen=True)
class Cost:
    radio: RadioKind
    messages: int
    bytes: int
    credits: int
    deliveries_per_day: float
    """Each fetches one part."""

    @classmethod
    def of(cls, progress: Progress, uplinks: Sequence[Uplink]) -> "Cost":
        old = progress.old
        radio = old.scenario.settings.node.radio_kind
        sizes = [len(progress.parts[index]) for index in progress.missing]
        times = sorted(at for at, _ in uplinks)
        times = [at for at in times if times[-1] - at <= _RECENT]
        if len(times) >= _FEWEST_MESSAGES and times[-1] > times[0]:
            per_day = (len(times) - 1) / ((times[-1] - times[0]) / timedelta(days=1))
        else:
            per_day = old.policy.metrics.delivery_rate * DAY_S / old.manifest.slot_s
        return cls(radio, len(sizes), sum(sizes), sum(map(radio.credits_for, sizes)), per_day)

    @property
    def days(self) -> float | None:
        return self.messages / self.deliveries_per_day if self.deliveries_per_day else None

    @property
    def mah(self) -> float:
        return self.messages * self.radio.download_s * self.radio.session_a / AS_PER_MAH

    def summary(self) -> dict[str, Any]:
        keys = "messages", "bytes", "credits", "days", "mah"
        return {key: getattr(self, key) for key in keys}

    def describe(self) -> str:
        pace = "The old plan delivers nothing, so none may arrive."
        if self.days:
            pace = (
                f"Each of the node's {self.deliveries_per_day:.1f} deliveries a day fetches one, "
                f"so it takes about {format_seconds(self.days * DAY_S)}."
            )
        messages = f"{self.messages:,} message{'s' * (self.messages != 1)}"
        credits = f"{self.credits:,} credit{'s' * (self.credits != 1)}"
        return (
            f"{messages} of {self.bytes:,} bytes in all: {credits} and {self.mah:.2g} mAh. {pace}"
        )
