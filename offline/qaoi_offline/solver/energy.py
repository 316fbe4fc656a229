"""The token bucket: when tokens arrive, and what takes one."""

import math
from dataclasses import dataclass
from datetime import tzinfo
from fractions import Fraction

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.timeline import Timeline, utc_offsets
from qaoi_offline.site.scenario import Scenario


@dataclass(frozen=True)
class Harvest:
    """Weights of mean 1, by the hour and the month on the wall clock."""

    timeline: Timeline
    zone: tzinfo
    daily: tuple[float, ...]
    monthly: tuple[float, ...]

    def weights(self, slots: Ints) -> Floats:
        """Those of the hour and month in which each of `slots` starts."""
        seconds, parts = self.timeline.slot_s.as_integer_ratio()
        unix_s = math.floor(self.timeline.start.timestamp()) + slots * seconds // parts
        changes_s, offsets_s = np.transpose(
            utc_offsets(self.zone, int(unix_s.min()), int(unix_s.max()))
        )
        local_s = unix_s + offsets_s[np.searchsorted(changes_s, unix_s, "right") - 1]
        month = local_s.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12
        weights: Floats = np.take(self.daily, local_s // 3600 % 24) * np.take(self.monthly, month)
        return weights


@dataclass(frozen=True)
class Energy:
    """The token bucket. `rate` is in tokens per slot."""

    rate: Fraction
    bucket: int
    steady: bool
    loss_is_free: bool = False
    """Whether a lost message leaves its token in the bucket."""
    harvest: Harvest | None = None
    phase: int = 0
    """The slots of steady refill that came before slot 0."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Energy":
        energy, harvest = scenario.settings.energy, None
        if energy.shaping_key:
            daily, monthly = energy.daily or [1.0] * 24, energy.monthly or [1.0] * 12
            harvest = Harvest(scenario.timeline, energy.timezone, tuple(daily), tuple(monthly))
        is_steady, loss_is_free = energy.refill == "steady", energy.charge == "delivery"
        return cls(energy.rate, energy.bucket, is_steady, loss_is_free, harvest)

    @property
    def period(self) -> int:
        """Slots after which the pattern of arrivals repeats."""
        return self.rate.denominator if self.steady else 1

    def arrival_probability(self, slots: Ints) -> Floats:
        """The chance that a token arrives at the end of each of `slots`: 0 or 1 if steady."""
        if self.harvest:
            return np.minimum(float(self.rate) * self.harvest.weights(slots), 1.0)
        if not self.steady:
            return np.full(len(slots), float(self.rate))
        tokens, period = self.rate.as_integer_ratio()
        return ((slots + self.phase) % period * tokens % period + tokens >= period).astype(float)

    def mean_income(self, slots: int) -> float:
        """Tokens a slot over the first `slots`: the rate, unless the season changes it."""
        if self.harvest:
            return float(self.arrival_probability(np.arange(slots)).mean())
        return float(self.rate)

    def wait_slots(self, link_share: float, success: float) -> int:
        """Roughly the time in which the chance of still having no delivery falls by a factor e.

        This is for a node that uses every token and link. It is 1 where there are none.
        """
        # Attempts at regular times leave a thinner tail than attempts at random times.
        regular = -math.log1p(-min(success, 0.95))
        decay = min(float(self.rate) * (regular if self.steady else success), link_share * regular)
        return math.ceil(1 / decay) if decay else 1
