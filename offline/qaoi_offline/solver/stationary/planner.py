"""Tries a model's routes in turn, and keeps their values from one solve to the next."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product

from qaoi_offline.base.errors import NotConverged
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.stationary.age_iteration import AgeIteration
from qaoi_offline.solver.stationary.cycle_iteration import CycleIteration, spaced_ages
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.policy_iteration import Decisions
from qaoi_offline.solver.stationary.routes import LARGE_BUCKET, PATIENCE_SWEEPS, Route, routes_for

_BUCKET_GROWTH = 3
"""A large bucket starts from the values of one so many times smaller, which costs little."""
_ROUGHEST = 0.1
"""A tolerance above this still gets a rough solve as good as this one does."""


class Planner:
    """Solves one model for any cap and price. Each solve warms up the next."""

    def __init__(
        self,
        scenario: Scenario,
        model: StationaryModel,
        environment: Environment,
        wait_slots: int,
        routes: Sequence[Route] | None = None,
    ) -> None:
        """`routes` are tried in place of those that `routes_for` chooses."""
        self._scenario, self._model, self._environment = scenario, model, environment
        self._discount, self._wait_slots = scenario.settings.policy.discount or 1.0, wait_slots
        self._forced = routes
        self._by_ages: AgeIteration | None = None
        self.route: str | None = None
        """That of the last solve."""

    def routes(self, cap: int, is_rough: bool = False) -> list[Route]:
        inputs = self._model, self._environment, self._discount, self._wait_slots
        return list(self._forced or routes_for(*inputs, cap, is_rough))

    def decisions(self, cap: int, price: float = 0.0, is_rough: bool = False) -> Decisions:
        """The optimum, where each token spent costs `price` as well.

        A rough one is as good as the scenario's tolerance calls for; only its floor is certain.
        """
        routes = [each for each in self.routes(cap, is_rough) if each != Route.SMALLER_BUCKET]
        # What served the last solve is likely to serve this one.
        routes.sort(key=lambda route: route != self.route)
        for max_sweeps, route in product(PATIENCE_SWEEPS, routes):
            if decisions := self._by(route, cap, price, max_sweeps, is_rough):
                self.route = route.value
                return decisions
        raise NotConverged(
            f"{self._scenario.path}: energy.bucket: no convergence in {max_sweeps:,} "
            "sweeps; reduce it, or set policy.tolerance"
        )

    def _by(
        self, route: Route, cap: int, price: float, max_sweeps: int, is_rough: bool
    ) -> Decisions | None:
        bucket = self._model.energy.bucket
        if route in (Route.CYCLE_SWEEPS, Route.CYCLE_POLICIES):
            tolerance = min(self._scenario.settings.policy.tolerance, _ROUGHEST) if is_rough else 0
            by_policies = route == Route.CYCLE_POLICIES
            self._require_small(
                len(spaced_ages(1, cap, tolerance**0.5)) if tolerance else cap, bucket
            )
            return self._by_cycles.solve(cap, price, tolerance, by_policies, max_sweeps)
        self._require_small(cap, bucket)
        if route == Route.AGE_SWEEPS:
            return self._ages_for(bucket).by_sweeps(cap, price, max_sweeps)
        for _ in self.smaller_optima(cap, price):
            pass
        return self._ages_for(bucket).by_policies(cap, price)

    @cached_property
    def _by_cycles(self) -> CycleIteration:
        inputs = self._environment, self._model.energy.bucket, self._discount, self._wait_slots
        return CycleIteration(*inputs, saturates=self._model.max_age is not None)

    def _ages_for(self, bucket: int) -> AgeIteration:
        if self._by_ages is None:
            self._by_ages = AgeIteration(
                self._environment, bucket, self._discount, self._wait_slots
            )
        elif self._by_ages.bucket < bucket:
            self._by_ages = self._by_ages.widened(bucket)
        return self._by_ages

    def smaller_optima(self, cap: int, price: float = 0.0) -> Iterator[Decisions]:
        """The solves of ever larger buckets with which a large one is warmed up."""
        buckets = [self._model.energy.bucket]
        while buckets[0] > LARGE_BUCKET:
            buckets.insert(0, buckets[0] // _BUCKET_GROWTH)
        for bucket in buckets[:-1]:
            if self._by_ages is None or self._by_ages.bucket < bucket:
                self._require_small(cap, bucket)
                by_ages, decisions = self._ages_for(bucket), None
                if bucket == buckets[0]:
                    decisions = by_ages.by_sweeps(cap, price, PATIENCE_SWEEPS[0])
                if decisions := decisions or by_ages.by_policies(cap, price):
                    yield decisions

    def _require_small(self, ages: int, bucket: int) -> None:
        scenario, model = self._scenario, self._model.with_bucket(bucket)
        factors = model.size_factors(scenario, self._environment.size)
        key, mend = model.cause_of_high_ages(scenario)
        mends = {} if factors.get(key, 0) > ages else {key: mend}
        factors[key] = factors.get(key, 1) * ages
        limits.require_at_most(scenario, limits.MAX_STATIONARY_STATES, "states", factors, mends)
