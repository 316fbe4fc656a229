"""What a policy achieves, from its exact distribution. Ages are in slots."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qaoi_offline.calendar.forward import expectations
from qaoi_offline.errors import InputError, Unbounded
from qaoi_offline.model import CalendarModel, Floats
from qaoi_offline.policy import Policy
from qaoi_offline.processes import with_query_counter
from qaoi_offline.stationary.environment import Environment
from qaoi_offline.stationary.evaluation import long_run, with_fewest_query_states

PERCENTILES = (50, 95, 99)


@dataclass(frozen=True, eq=False)
class AgeDistribution:
    pmf: Floats = field(repr=False)
    """`pmf[a]` is the probability of age a. It ends at the last age that has any."""

    @classmethod
    def from_weights(cls, weights: Floats) -> "AgeDistribution":
        weights = np.maximum(weights, 0)
        weights = weights[: np.flatnonzero(weights)[-1] + 1]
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


def evaluate(policy: Policy) -> Metrics:
    """The exact metrics of `policy` in its model."""
    model, sends = policy.model, None
    if isinstance(model, CalendarModel):
        slots, queries, sends = expectations(model, policy.rules)
        tx_rate = float(sends.mean())
    else:
        model = with_fewest_query_states(policy, model)
        environment = Environment.of(policy.scenario, model, policy.layout.period)
        is_query = environment.dynamics.queries.astype(np.int64)
        shares, tx_rate = long_run(policy, environment, is_query)
        slots, queries = shares.sum(axis=0), shares[1:].sum(axis=0)
    if not queries.any():
        raise Unbounded(f"{policy.scenario.path}: queries: no query ever comes; add some")
    at_query, per_slot = AgeDistribution.from_weights(queries), AgeDistribution.from_weights(slots)
    cap = model.max_age or (policy.certificate and policy.certificate.age_cap)
    cap_mass = float(per_slot.pmf[cap:].sum()) if cap else 0.0
    return Metrics(
        at_query.mean, per_slot.mean, float(tx_rate), cap_mass, at_query, per_slot, sends
    )


def age_by_slots_since_query(policy: Policy) -> Floats:
    """Row k is the age's pmf k slots after a query, for a stationary policy.

    Where the time between queries has no bound, the last row stands for all later slots too.
    """
    if isinstance(policy.model, CalendarModel):
        raise policy.scenario.error(
            "channel.kind", "the age by slots since a query needs a stationary channel"
        )
    model, states_per_count = with_query_counter(policy.scenario, policy.model)
    environment = Environment.of(policy.scenario, model, policy.layout.period)
    counter = environment.query // states_per_count
    shares = np.maximum(long_run(replace(policy, model=model), environment, counter)[0], 0)
    shares = shares[shares.sum(axis=1) > 1e-9]
    shares = shares[:, : model.max_age + 1 if model.max_age else np.nonzero(shares)[1].max() + 1]
    pmfs: Floats = shares / shares.sum(axis=1, keepdims=True)
    return pmfs
