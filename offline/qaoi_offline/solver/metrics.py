"""What a policy achieves, from its exact distribution. Ages are in slots."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError

PERCENTILES = (50, 95, 99)


class Visits(NamedTuple):
    """What a policy does in its model. The first two are weights by age, before any latency."""

    slots: Floats
    queries: Floats
    tx_rate: float
    delivery_rate: float
    send_probability: Floats | None = None
    """By slot, on a calendar."""
    expected_age: Floats | None = None
    """See `Metrics`."""


@dataclass(frozen=True, eq=False)
class AgeDistribution:
    pmf: Floats = field(repr=False)
    """`pmf[a]` is the probability of age a. It ends at the last age that has any."""

    @classmethod
    def from_weights(cls, weights: Floats) -> "AgeDistribution":
        weights = np.maximum(weights[: np.flatnonzero(weights > 0)[-1] + 1], 0)
        return cls(weights / weights.sum())

    @cached_property
    def ccdf(self) -> Floats:
        """`ccdf[a]` is the probability of an age above a."""
        # Summed from the top, so that small tails keep their precision.
        above: Floats = np.append(np.cumsum(self.pmf[:0:-1])[::-1], 0.0)
        return above.clip(max=1.0)

    @cached_property
    def mean(self) -> float:
        return float((self.pmf * np.arange(len(self.pmf))).sum())

    def percentile(self, percent: float) -> int:
        """The least age that is not exceeded with a probability of `percent` in 100."""
        if not 0 <= percent <= 100:
            raise InputError(f"percentile {percent}: give a number from 0 to 100")
        return int(np.argmax((self.ccdf <= 1 - percent / 100 + 1e-9) & (self.pmf > 0)))


@dataclass(frozen=True, eq=False)
class Metrics:
    """Long-run values for a stationary policy; expectations over slots 1 to T for a calendar."""

    qaoi: float
    """The mean age per query."""
    aoi: float
    """The mean age per slot."""
    tx_rate: float
    """Sends per slot, lost ones included."""
    cap_mass: float
    """The share of slots at or above `max_age`, or above the cap that the solver chose."""
    qaoi_distribution: AgeDistribution = field(repr=False)
    aoi_distribution: AgeDistribution = field(repr=False)
    send_probability: Floats | None = field(repr=False)
    """By slot, on a calendar."""
    delivery_rate: float
    """Deliveries per slot."""
    query_rate: float = 0.0
    """Queries per slot."""
    expected_age: Floats | None = field(default=None, repr=False)
    """By slot from 0 to T on a calendar, the mean age that a query reads; 0 where none can come."""

    @classmethod
    def of(cls, visits: Visits, cap: int | None, latency: int) -> "Metrics":
        at_query, per_slot = (
            AgeDistribution.from_weights(np.pad(np.trim_zeros(weights, "b"), (latency, 0)))
            for weights in (visits.queries, visits.slots)
        )
        return cls(
            qaoi=at_query.mean,
            aoi=per_slot.mean,
            tx_rate=float(visits.tx_rate),
            cap_mass=float(per_slot.pmf[cap + latency :].sum()) if cap else 0.0,
            qaoi_distribution=at_query,
            aoi_distribution=per_slot,
            send_probability=visits.send_probability,
            delivery_rate=float(visits.delivery_rate),
            query_rate=float(visits.queries.sum() / visits.slots.sum()),
            expected_age=visits.expected_age,
        )

    def summary(self) -> dict[str, Any]:
        distributions = {"qaoi": self.qaoi_distribution, "aoi": self.aoi_distribution}
        return {
            "qaoi": self.qaoi,
            "aoi": self.aoi,
            "tx_rate": self.tx_rate,
            **{
                f"{name}_percentiles": {f"p{p}": each.percentile(p) for p in PERCENTILES}
                for name, each in distributions.items()
            },
            "cap_mass": self.cap_mass,
        }
