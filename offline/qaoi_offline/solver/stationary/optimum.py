"""The optimal stationary policy, by the sweeps that suit the model."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qaoi_offline.base.errors import NotConverged, Unbounded, log
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Certificate, Policy
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.planner import Planner
from qaoi_offline.solver.stationary.policy_iteration import AS_GOOD_AS_EXACT
from qaoi_offline.solver.stationary.price_bound import price_bound
from qaoi_offline.solver.stationary.routes import LARGE_BUCKET, Route
from qaoi_offline.solver.stationary.thresholds import stretched

_CAP_MASS = 1e-9
"""An age this rare cannot move a mean in its sixth digit."""
_CAP_DOUBLINGS = 3
"""Giving up can be best under a low cap. If it stays so this long, the cap is not the cause."""
_WAITS_TO_THE_CAP = 22
"""The chance of so many typical waits without a delivery is just under `_CAP_MASS`."""
_WAITS_WITH_A_RESERVE = 8
"""A large bucket is all but never empty, so its ages have a thinner tail: these, or 4 queries."""


class StationaryOptimum:
    def __init__(
        self, scenario: Scenario, model: StationaryModel, routes: Sequence[Route] | None = None
    ) -> None:
        """`routes` are tried in place of those that the model would choose."""
        self._scenario, self.model, self._routes = scenario, model, routes
        self.environment = Environment.of(scenario, model)
        _require_bounded(scenario, model, self.environment)
        # Queries without memory tell the node nothing, and weigh all slots alike.
        if scenario.settings.policy.objective == "aoi" or model.queries.is_memoryless:
            model = model.without_queries()
            self.environment = Environment.of(scenario, model)
        _require_small_cycles(scenario, model, self.environment)
        self.seen, environment = model, self.environment
        self.layout = model.layout
        self.query_rate = float((environment.occupancy * environment.dynamics.weight).sum())
        self.wait_slots = environment.wait_slots(model.energy)
        discount = scenario.settings.policy.discount or 1.0
        if discount ** (1 / self.query_rate) < 1e-8:
            log.warning(
                f"{scenario.path}: policy.discount: {discount:g} a slot all but hides a query "
                f"{1 / self.query_rate:.0f} slots away; remove it to minimise the long-run average"
            )
        # Lower bounds are on the average, which a discounted optimum does not aim at.
        self.has_bounds = discount == 1 and model.energy.rate > 0
        self.planner = self.planner_for(model.energy.bucket)

    def planner_for(self, bucket: int) -> Planner:
        model = self.seen.with_bucket(bucket)
        return Planner(self._scenario, model, self.environment, self.wait_slots, self._routes)

    def safe_cap(self) -> int:
        """An age that the optimum of most models all but never reaches."""
        return round(2 / self.query_rate) + _WAITS_TO_THE_CAP * self.wait_slots

    def _first_cap(self) -> int:
        """Where sweeps are dear, a cap that may have to be raised costs less than a safe one."""
        between_queries = round(1 / self.query_rate)
        if self.model.energy.bucket > LARGE_BUCKET:
            return max(4 * between_queries, _WAITS_WITH_A_RESERVE * self.wait_slots)
        tail = _WAITS_TO_THE_CAP * self.wait_slots
        return between_queries if between_queries > 2 * tail else self.safe_cap()

    def exact(self, solve_at: Callable[[int], Policy] | None = None) -> Policy:
        """At `max_age`, or else at a cap that is raised until the policy all but never meets it."""
        cap, doublings = self.model.max_age or self._first_cap(), 0
        key, mend = self.model.cause_of_high_ages(self._scenario)
        while True:
            ages = {key: cap}
            limits.require_at_most(self._scenario, limits.MAX_AGE_SLOTS, "ages", ages, {key: mend})
            policy = (solve_at or self._policy)(cap)
            try:
                if self.model.max_age or policy.metrics.cap_mass <= _CAP_MASS:
                    return policy
            except Unbounded:
                if (doublings := doublings + 1) > _CAP_DOUBLINGS:
                    raise
                cap *= 2
            else:
                older = policy.metrics.aoi_distribution.ccdf
                cap = max(int((older > _CAP_MASS / 10).sum()) + 1, cap * 3 // 2)

    def _policy(self, cap: int) -> Policy:
        tries_smaller = self.has_bounds and self.planner.routes(cap)[0] == Route.SMALLER_BUCKET
        if tries_smaller and (policy := self._stretched_policy(cap)):
            return policy
        decisions = self.planner.decisions(cap)
        certificate = Certificate(decisions.gap_per_slot / self.query_rate, cap, self.planner.route)
        return self.as_policy(decisions.rules, certificate)

    def _stretched_policy(self, cap: int) -> Policy | None:
        """Past some size a bucket gains nothing, and a smaller one's optimum serves, stretched."""
        bucket, bound = self.model.energy.bucket, None
        for smaller in self.planner.smaller_optima(cap):
            if smaller.rules.bucket <= LARGE_BUCKET:
                continue
            exactly = self._scenario.with_values({"policy.tolerance": None})
            inputs = exactly, self.seen, self.wait_slots, cap
            bound = bound or self.as_age(price_bound(*inputs, smaller.floor))
            certificate = Certificate(math.inf, cap, Route.SMALLER_BUCKET.value)
            policy = self.as_policy(stretched(smaller.rules, bucket), certificate)
            with suppress(Unbounded, NotConverged):
                if (gap := self.age(policy.metrics) - bound) <= AS_GOOD_AS_EXACT * bound:
                    return certified(policy, gap)
        return None

    def age(self, metrics: Metrics) -> float:
        """The mean that the objective names."""
        return metrics.aoi if self._scenario.settings.policy.objective == "aoi" else metrics.qaoi

    def as_age(self, cost_rate: float) -> float:
        return cost_rate / self.query_rate + self.model.latency

    def as_policy(self, rules: Rules, certificate: Certificate) -> Policy:
        """`rules` are by joint state."""
        positions = self.environment.positions(self.layout)
        if not np.array_equal(positions, np.arange(self.layout.size)):
            rules = rules.moved(positions, self.layout.size)
        return Policy(self._scenario, self.model, self.layout, rules, certificate)


def certified(policy: Policy, gap_slots: float) -> Policy:
    """`policy` has been evaluated, and keeps its metrics."""
    assert policy.certificate is not None
    certificate = replace(policy.certificate, gap_slots=max(gap_slots, 0.0))
    return replace(policy, certificate=certificate).knowing(policy.metrics)


def _require_small_cycles(
    scenario: Scenario, model: StationaryModel, environment: Environment
) -> None:
    """Random queries meet every phase of steady refill, in the metrics too: refuse that early."""
    if model.energy.period == 1 or model.queries.is_clocked or model.max_age:
        return
    tail = _WAITS_TO_THE_CAP * model.energy.wait_slots(1, 1 - model.mean_loss)
    tokens = min(model.energy.bucket, LARGE_BUCKET) + 1
    key = next(iter(model.size_factors(scenario, environment.size)))
    states = {key: environment.size * tokens * (model.queries.size + tail)}
    mend = 'use longer slots, or energy.refill = "random", which needs no state for its phase'
    limits.require_at_most(scenario, limits.MAX_STATIONARY_STATES, "states", states, {key: mend})


def _require_bounded(scenario: Scenario, model: StationaryModel, environment: Environment) -> None:
    dynamics = environment.dynamics
    if not dynamics.weight[environment.classes >= 0].any():
        raise Unbounded(
            f"{scenario.path}: queries: in the long run no query ever comes, so the age at query "
            "is undefined and the age is unbounded; give queries a chance above 0"
        )
    if not environment.every_class_has(dynamics.success):
        problem = "channel.loss: the loss is 1 everywhere that the channel can end up"
        mend = "lower it somewhere"
    elif model.energy.rate == 0:
        problem, mend = "energy.rate: no tokens ever arrive", "raise it above 0"
    elif not environment.every_class_has(dynamics.weight):
        problem, mend = "queries.transitions: queries can stop for good", "let them return"
    else:
        return
    message = f"{scenario.path}: {problem}, so the age is unbounded"
    if model.max_age is None:
        raise Unbounded(f"{message}; {mend}")
    log.warning(f"{message}, and the figures reflect only policy.max_age; {mend}")
