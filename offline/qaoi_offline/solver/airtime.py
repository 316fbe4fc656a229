"""What a plan costs in credits, and whether its messages carry every reading.

An *attempt* is one try at sending. A *message* is one that arrives, and only those are billed.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.units import MONTH_DAYS, format_seconds
from qaoi_offline.site.messages import MessageSizes
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.lasting import Lasting
from qaoi_offline.solver.simulation import simulate_from

# Sizes are averaged over a simulated run of so many messages, or of the long run's length.
_SIMULATED_MESSAGES, _MOST_SIMULATED_SLOTS = 5_000, 1_100_000
# A queue that is served with less to spare than this drains too slowly after a silent spell.
_TIGHT_LOAD = 0.9
_NEGLIGIBLE_LOSS = 0.002
_ROUND_STEPS_MIN = (1, 2, 3, 5, 10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1440)


class Load(NamedTuple):
    """Means over the messages of a run."""

    message_bytes: float
    credits: float
    dropped_share: float
    """Of the readings on the timer."""


@dataclass(frozen=True, eq=False)
class Airtime:
    """Estimates for readings of `node.reading_bytes`."""

    scenario: Scenario
    messages_per_day: float
    times_s: Floats = field(repr=False)
    """Of the messages of a simulated run, where their sizes depend on that."""
    sizes: MessageSizes
    load: Load

    @classmethod
    def of(cls, lasting: Lasting) -> "Airtime":
        scenario, timeline = lasting.policy.scenario, lasting.policy.model.timeline
        sizes = scenario.settings.node.message_sizes(timeline.slot_s)
        times_s = _message_times_s(lasting) if sizes.sample_every_s else np.zeros(0)
        per_day = lasting.metrics.delivery_rate * timeline.slots_per_day
        return cls(scenario, per_day, times_s, sizes, _load(sizes, times_s))

    @property
    def credits_per_month(self) -> float:
        return self.load.credits * self.messages_per_day * MONTH_DAYS

    @property
    def readings_per_day(self) -> float:
        """Taken on the timer."""
        return 86400 / self.sizes.sample_every_s if self.sizes.sample_every_s else 0.0

    @property
    def carried_per_day(self) -> float:
        """The most of those that the messages have room for, or else those that arrive."""
        room = self.sizes.readings_that_fit * self.messages_per_day
        arrive = self.readings_per_day * (1 - self.load.dropped_share)
        return room if self.load.dropped_share <= _NEGLIGIBLE_LOSS else min(room, arrive)

    @property
    def carries_all(self) -> bool:
        return self.carried_per_day >= self.readings_per_day * (1 - 1e-9)

    def summary(self) -> dict[str, Any]:
        return {
            "message_bytes": round(self.load.message_bytes),
            "credits_per_message": self.load.credits,
            "messages_per_day": self.messages_per_day,
            "credits_per_month": self.credits_per_month,
            "readings_per_message": self.sizes.readings_that_fit,
            "readings_per_day": self.readings_per_day,
            "carried_per_day": self.carried_per_day,
            "carries_all": self.carries_all,
            "warning": self.warning,
        }

    def describe(self) -> str:
        credits = f"{self.load.credits:.3g}"
        text = (
            f"{self.credits_per_month:,.0f} credits a month: "
            f"{float(f'{self.messages_per_day:.3g}'):,g} messages a day, "
            f"{'on average' if self.readings_per_day else 'each'} of "
            f"{self.load.message_bytes:.0f} bytes and {credits} credit{'s' * (credits != '1')}"
        )
        return f"{text}; they carry {self.describe_readings()}" if self.readings_per_day else text

    def describe_readings(self) -> str:
        share = "all" if self.carries_all else f"only {self.carried_per_day:.3g} of the"
        return f"{share} {self.readings_per_day:.4g} readings a day"

    def readings_lost_at(self, share: float) -> str | None:
        """For advice that would leave that share of the messages, the readings that it loses."""
        room = self.sizes.readings_that_fit * self.messages_per_day * share
        if room >= self.readings_per_day * (1 - 1e-9):
            return None
        return (
            f"the messages carry only about {float(f'{room:.2g}'):g} of the "
            f"{self.readings_per_day:.4g} readings a day"
        )

    @property
    def warning(self) -> str | None:
        """Why readings will or may be dropped, and each mend with what it costs."""
        sizes = self.sizes
        if not sizes.sample_every_s:
            return None
        if not sizes.readings_that_fit:
            problem = (
                f"a fresh reading of {sizes.reading_bytes} bytes leaves no room for another in "
                f"{sizes.allowed_bytes} bytes"
            )
            free = f"remove node.sample_every, or read at most {sizes.longest_kept_bytes} bytes"
        elif self._has_room(sizes, self.messages_per_day):
            if self.load.dropped_share <= _NEGLIGIBLE_LOSS:
                return None
            return (
                f"the backlog holds {format_seconds(sizes.backlog * sizes.sample_every_s)} of "
                f"readings, and silences reach {format_seconds(np.diff(self.times_s).max())}, so "
                f"{self.load.dropped_share:.1%} of them will be dropped; sample less often, or "
                "raise node.backlog, which may take more credits"
            )
        else:
            each = self.readings_per_day / (self.messages_per_day or math.nan)
            outcome = "they may arrive days late" if self.carries_all else "the oldest are dropped"
            problem = (
                f"{each:.3g} readings are taken for each message and {sizes.readings_that_fit} "
                f"fit, so {outcome}"
            )
            free = f"on the same budget, {self._longer_timer()}"
        return f"{problem}; {free}{self._longer_messages()}"

    def _has_room(self, sizes: MessageSizes, messages_per_day: float) -> bool:
        return sizes.readings_that_fit * messages_per_day * _TIGHT_LOAD >= self.readings_per_day

    def _longer_timer(self) -> str:
        slot_s = self.scenario.timeline.slot_s
        for minutes in _ROUND_STEPS_MIN:
            sizes = replace(self.sizes, sample_every_s=minutes * 60)
            room = sizes.readings_that_fit * self.messages_per_day * _TIGHT_LOAD
            if room * minutes >= 1440 and minutes * 60 % slot_s == 0:
                step = f"{minutes}min" if minutes % 60 else f"{minutes // 60}h"
                return f'set node.sample_every = "{step}"'
        return "sample less often"

    def _longer_messages(self) -> str:
        """The least `node.credits` that has room, and what that does to the bill."""
        budget = self.scenario.credits_per_month
        dearer = None
        for credits in range(self.sizes.credits + 1, self.sizes.radio.most_credits + 1):
            sizes = replace(self.sizes, credits=credits)
            if budget is not None:
                per_day = 86400 * sizes.messages_within(budget / MONTH_DAYS / 86400)
                if self._has_room(sizes, min(per_day, self.messages_per_day)):
                    return (
                        f", or set node.credits = {credits}, for at most {per_day:.3g} longer "
                        "messages a day, and older data if that is fewer than now"
                    )
            if not dearer and self._has_room(sizes, self.messages_per_day):
                dearer = sizes
        if dearer is None:
            return "; only a larger budget carries them all"
        bill = _load(dearer, self.times_s).credits * self.messages_per_day * MONTH_DAYS
        if budget is not None:
            bill = dearer.credits * self.messages_per_day * MONTH_DAYS
        return (
            f"; or set node.credits = {dearer.credits}, which carries them all, but "
            f"{'raises the bill' if budget is None else 'needs the budget raised'} from "
            f"{budget or self.credits_per_month:,.0f} to {bill:,.0f} credits a month"
        )


def _message_times_s(lasting: Lasting) -> Floats:
    slot_s = float(lasting.policy.model.timeline.slot_s)
    enough = math.ceil(_SIMULATED_MESSAGES / max(lasting.metrics.delivery_rate, 1e-9))
    slots = lasting.run.middle or range(lasting.policy.model.slots_covered(0, enough))
    slots = slots[:_MOST_SIMULATED_SLOTS]
    delivered = simulate_from(lasting.policy, slots.start, len(slots), seed=0).delivered
    return np.flatnonzero(delivered).astype(np.float64) * slot_s


def _load(sizes: MessageSizes, times_s: Floats) -> Load:
    """Fill a message from the backlog at each of these times."""
    counts, dropped_share = [sizes.readings_that_fit], 0.0
    if sizes.sample_every_s and len(times_s) > 1:
        taken = np.diff(times_s // sizes.sample_every_s).astype(int).tolist()
        # The second round starts with the backlog that the first leaves, as in a long run.
        waiting = 0
        for _ in range(2):
            counts, dropped = [], 0
            for new in taken:
                dropped += max(waiting + new - sizes.backlog, 0)
                waiting = min(waiting + new, sizes.backlog)
                counts.append(min(waiting, sizes.readings_that_fit))
                waiting -= counts[-1]
        dropped_share = dropped / max(sum(taken), 1)
    kinds, weights = np.unique(counts, return_counts=True)
    lengths = [sizes.size_bytes(count) for count in kinds.tolist()]
    bills = [sizes.radio.credits_for(length) for length in lengths]
    mean_bytes, mean_credits = np.average([lengths, bills], axis=1, weights=weights).tolist()
    return Load(mean_bytes, mean_credits, dropped_share)
