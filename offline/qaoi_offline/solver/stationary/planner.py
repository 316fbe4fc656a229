"""Chooses the sweeps that suit a model, and keeps their values from one solve to the next."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qaoi_offline.base.errors import NotConverged
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.stationary.cycle_iteration import CycleIteration, spaced_ages
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.evaluation import LARGE_BUCKET
from qaoi_offline.solver.stationary.iteration import Decisions, ValueIteration
from qaoi_offline.solver.stationary.model import StationaryModel

_BUCKET_GROWTH = 3
"""A large bucket starts from the values of one so many times smaller, which costs little."""
_FAR_SIGHTED = 0.9
"""The discount over one wait for a delivery, above which a bucket's whole depth counts."""
_WARM_UP_SPACING = 0.02
"""Sweeps over ages this far apart cost a tenth or less, and find the first four digits."""
_ROUGH_SHARE = 0.01
"""Of the tolerance: what stopping the sweeps early may take from a lower bound."""
_MOST_CYCLE_VALUES = 10_000_000
"""Kept by age at one level. Acceleration holds a dozen copies, which then fill a gigabyte."""


class Planner:
    """Solves one model for any cap and price. Each solve warms up the next."""

    def __init__(
        self,
        scenario: Scenario,
        model: StationaryModel,
        environment: Environment,
        wait_slots: int,
    ) -> None:
        self._scenario, self._model, self._environment = scenario, model, environment
        self._discount, self._wait_slots = scenario.settings.policy.discount or 1.0, wait_slots
        self._buckets = [model.energy.bucket]
        # A discount forgets the far future, and with it the slow drift of the tokens.
        while self._buckets[0] > LARGE_BUCKET and self._discount**wait_slots > _FAR_SIGHTED:
            self._buckets.insert(0, self._buckets[0] // _BUCKET_GROWTH)
        self._by_ages = ValueIteration(environment, self._buckets[0], self._discount, wait_slots)
        self._by_cycles = None
        if environment.cycle_slots >= wait_slots:
            self._by_cycles = CycleIteration(environment, model.energy.bucket, self._discount)

    def decisions(self, cap: int, price: float = 0.0) -> Decisions:
        """The exact optimum, where each token spent costs `price` as well."""
        bucket, levels = self._model.energy.bucket, self._environment.levels
        self._require_small(cap, bucket)
        # A large bucket calls for policy iteration, but random intervals make its matrix dense.
        if self._by_cycles and not (self._environment.is_periodic and bucket > LARGE_BUCKET):
            assert levels is not None
            if levels.widest * (bucket + 1) * cap <= _MOST_CYCLE_VALUES:
                self._by_cycles.converge(spaced_ages(cap, _WARM_UP_SPACING), price, 1e-6)
                if decisions := self._by_cycles.solve(np.arange(1.0, cap + 1), price):
                    return decisions
            self._by_cycles = None
        for _ in self.smaller_optima(cap, price):
            pass
        if decisions := self._by_ages.solve(cap, price):
            return decisions
        raise NotConverged(
            f"{self._scenario.path}: energy.bucket: no convergence in {limits.MAX_SWEEPS:,} "
            "sweeps; reduce it, or set policy.tolerance"
        )

    def rough_decisions(self, cap: int, price: float) -> Decisions:
        """As good as the scenario's tolerance calls for. Only their `floor` is certain."""
        if self._by_cycles:
            # What interpolation loses grows with the square of the spacing.
            tolerance = self._scenario.settings.policy.tolerance
            ages = spaced_ages(cap, math.sqrt(tolerance))
            self._require_small(len(ages), self._model.energy.bucket)
            if decisions := self._by_cycles.solve(ages, price, tolerance * _ROUGH_SHARE):
                return decisions
        return self.decisions(cap, price)

    def smaller_optima(self, cap: int, price: float = 0.0) -> Iterator[Decisions]:
        """The solves of ever larger buckets with which a large one is warmed up."""
        for smaller, larger in pairwise(self._buckets):
            if self._by_ages.bucket == smaller:
                self._require_small(cap, smaller)
                if decisions := self._by_ages.solve(cap, price):
                    yield decisions
                self._by_ages = self._by_ages.widened(larger)

    def _require_small(self, ages: int, bucket: int) -> None:
        scenario, model = self._scenario, self._model.with_bucket(bucket)
        factors = model.size_factors(scenario, self._environment.size)
        key, mend = model.cause_of_high_ages(scenario)
        mends = {} if factors.get(key, 0) > ages else {key: mend}
        factors[key] = factors.get(key, 1) * ages
        limits.require_at_most(scenario, limits.MAX_STATIONARY_STATES, "states", factors, mends)
