"""How far the age in a log can be from the lasting one, and from the prediction, by chance.

A few missed queries make up much of a mean age. A short log that has none of them looks too good,
and resampling it cannot show that. So the plan is also flown in the simulation, over as many slots.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qaoi_field.ages import QueryAges
from qaoi_field.fit import CONFIDENCE
from qaoi_offline.base.arrays import Floats
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.simulation import simulate_from

_TAILS = (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2
_RESAMPLES, _MOST_BLOCKS, _LEAST_BLOCKS = 1000, 200, 3
_FLIGHTS = 99
# One log in 25 falls outside the second lowest and the second highest of the flights.
_OUTLIERS = 1
# A longer log is held against shorter flights, which only widens their range.
_MOST_SLOTS = 50_000
_LEAST_DIFFERENCE = 0.1


@dataclass(frozen=True)
class Chance:
    """Ages are in slots."""

    interval: tuple[float, float] | None
    """Of the mean age that the node would keep to in the long run."""
    plan_range: tuple[float, float] | None = None
    """The mean ages that a node shows over the log's dates, if all is as planned."""
    differs: bool | None = None

    @classmethod
    def of(cls, reads: QueryAges, messages: int, policy: Policy | None) -> "Chance":
        """`policy` is the one that the node followed, if it is ours."""
        if (mean := reads.mean) is None:
            return cls(None)
        interval = _resampled(reads, messages)
        flights = _flights(reads, policy) if policy else np.empty(0)
        if not policy or len(flights) < _FLIGHTS:
            return cls(interval)
        low, high = mean * flights.mean() / np.quantile(flights, _TAILS[::-1])
        if interval:
            low, high = min(low, interval[0]), max(high, interval[1])
        least, most = float(flights[_OUTLIERS]), float(flights[-1 - _OUTLIERS])
        if cap := policy.model.max_age:
            capped = np.minimum(reads.ages, cap + policy.model.latency)
            mean = float(np.average(capped, weights=reads.weights))
        is_slight = abs(mean / flights.mean() - 1) < _LEAST_DIFFERENCE
        differs = not (least <= mean <= most or is_slight)
        return cls((float(low), float(high)), (least, most), differs)

    def summary(self) -> dict[str, Any]:
        return {
            "qaoi_interval": self.interval,
            "predicted_range": self.plan_range,
            "differs_from_prediction": self.differs,
        }


def _resampled(reads: QueryAges, messages: int) -> tuple[float, float] | None:
    """A bootstrap of blocks, since the queries between two messages age together."""
    blocks = min(len(reads.ages) // 2, messages // 4, _MOST_BLOCKS)
    if blocks < _LEAST_BLOCKS:
        return None
    block = np.arange(len(reads.ages)) * blocks // len(reads.ages)
    totals, weights = (np.bincount(block, w) for w in (reads.ages * reads.weights, reads.weights))
    drawn = np.random.default_rng(0).integers(blocks, size=(_RESAMPLES, blocks))
    low, high = np.quantile(totals[drawn].sum(axis=1) / weights[drawn].sum(axis=1), _TAILS)
    return float(low), float(high)


def _flights(reads: QueryAges, policy: Policy) -> Floats:
    """Their mean ages, in order. There are none if the plan covers too few of the queries."""
    model, timeline = policy.model, policy.model.timeline
    slots = np.rint((reads.times_s - timeline.start.timestamp()) / float(timeline.slot_s))
    slots, weights = slots.astype(np.int64), reads.weights
    if (is_planned := model.covers(slots - 1)).mean() <= 0.5:
        return np.empty(0)
    slots, weights = slots[is_planned], weights[is_planned]
    # The flight begins earlier, so that its first full bucket does not flatter it.
    fill_slots = model.energy.bucket / max(float(model.energy.rate), 1e-9)
    first = slots[0] - int(min(4 * fill_slots, _MOST_SLOTS / 2))
    first = max(first, 0) if model.horizon else first // model.period * model.period
    is_flown = slots < slots[0] + _MOST_SLOTS
    slots, weights = slots[is_flown] - first, weights[is_flown]
    ages = (
        simulate_from(policy, first, slots[-1] + 1, seed).age[slots] for seed in range(_FLIGHTS)
    )
    return np.sort([np.average(each, weights=weights) for each in ages])
