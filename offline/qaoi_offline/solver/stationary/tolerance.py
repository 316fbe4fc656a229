"""A simpler policy with fewer sends, within `policy.tolerance` of the best.

Each step is a guess, and is kept only if the policy's exact mean age is still within the
tolerance of a lower bound. So no step needs to be right for the certificate to hold.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.errors import NotConverged, Unbounded
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Certificate, Policy
from qaoi_offline.solver.price_search import ALL, highest_price
from qaoi_offline.solver.stationary.estimates import rough_metrics
from qaoi_offline.solver.stationary.optimum import StationaryOptimum, certified
from qaoi_offline.solver.stationary.price_bound import price_bound
from qaoi_offline.solver.stationary.routes import LARGE_BUCKET
from qaoi_offline.solver.stationary.thresholds import NEVER, as_rules, first_sends

_FOR_A_SMALLER_BUCKET, _FOR_FEWER_SENDS = 0.6, 0.9
"""The shares of the tolerance that may be used up after these steps. Rounding gets the rest."""
_LEAST_SAVING = 0.03
"""The share of tokens that is worth giving up the whole tolerance for."""
_FEWER_SENDS_SHARES = (1 / 2, 1 / 8)
"""Of the tokens: those that are priced at the whole tolerance. Most of the others gain less."""
_ROUNDINGS = (1.0, 0.25, 0.05)
"""Thresholds are rounded to ages these shares apart: the first that is within the tolerance."""
_RARE = 1e-3
"""Times the tolerance: the share of slots at an age that hardly occurs."""
_EXACT_AGES = 8
"""Low thresholds tell whether a delivery was just made, and are never rounded."""
_CYCLES_TO_THE_CAP = 6
"""With few sends a query goes unserved now and then, but all but never so many in a row."""


class Simplifier:
    def __init__(self, scenario: Scenario, optimum: StationaryOptimum) -> None:
        self._scenario, self._optimum, self._model = scenario, optimum, optimum.model
        self._settings = scenario.settings.policy
        self._cap = self._model.max_age or (
            optimum.safe_cap() + round(_CYCLES_TO_THE_CAP * optimum.environment.cycle_slots)
        )
        self._planner, self._bound = optimum.planner, -math.inf
        self._thresholds: Ints = np.empty((0, 0), np.int64)

    def start(self) -> Policy:
        """A policy well within the tolerance: found quickly if it can be, else the exact one."""
        if self._optimum.has_bounds and (policy := self._quick_policy()):
            return policy
        policy = self._optimum.exact()
        assert policy.certificate is not None
        self._planner, self._cap = self._optimum.planner, policy.certificate.age_cap
        self._bound = self._optimum.age(policy.metrics) - policy.certificate.gap_slots
        positions = self._optimum.environment.positions(policy.layout)
        self._thresholds = first_sends(policy.rules)[positions]
        return policy

    def _quick_policy(self) -> Policy | None:
        optimum, bucket = self._optimum, self._model.energy.bucket
        for tokens in _buckets(bucket):
            self._planner = optimum.planner_for(tokens) if tokens < bucket else optimum.planner
            with stage(f"bucket {tokens}"):
                decisions = self._planner.decisions(self._cap, is_rough=True)
                if tokens == bucket:
                    self._raise_bound(decisions.floor)
                elif self._bound == -math.inf:
                    inputs = self._scenario, optimum.seen, optimum.wait_slots, self._cap
                    self._raise_bound(price_bound(*inputs, decisions.floor))
                self._thresholds = first_sends(decisions.rules)
                if policy := self._certified(self._thresholds, _FOR_A_SMALLER_BUCKET):
                    return policy
        return None

    def _raise_bound(self, cost_rate: float) -> None:
        self._bound = max(self._bound, self._optimum.as_age(cost_rate))

    def simplified(self, start: Policy) -> Policy:
        """Spend the rest of the tolerance on the policy that `start` gave."""
        with stage("saving tokens"):
            thresholds, metrics = self._with_a_price(self._thresholds, start.metrics)
        # A position that sends only at ages that hardly occur is not worth its bytes.
        older = metrics.aoi_distribution.ccdf[self._model.latency :]
        rare_age = np.count_nonzero(older > self._settings.tolerance * _RARE)
        used = np.where(thresholds.min(axis=1, keepdims=True) <= rare_age, thresholds, NEVER)
        with stage("rounding"):
            guesses = (*(_rounded(used, spacing) for spacing in _ROUNDINGS), thresholds)
            likely = (each for each in guesses if self._estimate(each, 1.0))
            return next(filter(None, (self._certified(each, 1.0) for each in likely)), start)

    def with_fewer_sends(self, exact: Policy) -> Policy:
        """With under half of the tokens if that is cheap. Its solve and its metrics are rough."""
        optimum, metrics = self._optimum, exact.metrics
        cost = self._settings.tolerance * self._optimum.age(metrics) * optimum.query_rate
        planner = optimum.planner_for(min(self._model.energy.bucket, LARGE_BUCKET))
        spent, policy = self._spent(metrics) or 1, exact
        for share in _FEWER_SENDS_SHARES:
            decisions = planner.decisions(self._cap, cost / (share * spent), is_rough=True)
            priced = self._policy(first_sends(decisions.rules))
            if found := rough_metrics(priced):
                policy = priced.knowing(found)
                if self._spent(found) < spent / 2:
                    break
        return policy

    def _with_a_price(self, thresholds: Ints, metrics: Metrics) -> tuple[Ints, Metrics]:
        """Put the highest price on a token that the tolerance allows."""
        if not (spent := self._spent(metrics)):
            return thresholds, metrics
        optimum = self._optimum
        allowed = _FOR_FEWER_SENDS * self._settings.tolerance * self._bound

        def share_used(price: float) -> float:
            nonlocal thresholds, metrics
            try:
                priced = first_sends(self._planner.decisions(self._cap, price, is_rough=True).rules)
            except NotConverged:  # A lower price serves too.
                return math.inf
            if (found := rough_metrics(self._policy(priced))) is None:
                return math.inf
            used = (optimum.age(found) - self._bound) / allowed
            if used <= ALL and self._spent(found) < self._spent(metrics) * (1 - _LEAST_SAVING / 10):
                thresholds, metrics = priced, found
            return used

        # A price gives up at most itself for each token saved. So the lowest is always allowed,
        # and above the highest, all of the tolerance would buy less than is worth saving.
        lowest = allowed * optimum.query_rate / spent
        highest = lowest / _LEAST_SAVING
        highest_price(share_used, highest, floor=lowest, ceiling=highest)
        return thresholds, metrics

    def _estimate(self, thresholds: Ints, share: float) -> Metrics | None:
        """The rough metrics of `thresholds`, if they use at most that share of the tolerance."""
        metrics = rough_metrics(self._policy(thresholds))
        return metrics if metrics and self._is_within(metrics, share) else None

    def _certified(self, thresholds: Ints, share: float) -> Policy | None:
        """Likewise their policy, with its exact metrics and its certificate."""
        policy = self._policy(thresholds)
        with suppress(Unbounded, NotConverged):
            if self._is_within(policy.metrics, share):
                return certified(policy, self._optimum.age(policy.metrics) - self._bound)
        return None

    def _is_within(self, metrics: Metrics, share: float) -> bool:
        return self._optimum.age(metrics) <= self._bound * (1 + share * self._settings.tolerance)

    def _policy(self, thresholds: Ints) -> Policy:
        further = self._model.energy.bucket - thresholds.shape[1]
        thresholds = np.pad(self._never_silent(thresholds), ((0, 0), (0, further)), mode="edge")
        certificate = Certificate(math.inf, self._cap, self._planner.route)
        return self._optimum.as_policy(as_rules(thresholds), certificate)

    def _never_silent(self, thresholds: Ints) -> Ints:
        """With any number of tokens and in any class, let a high enough age send somewhere."""
        environment, thresholds = self._optimum.environment, thresholds.copy()
        has_link = environment.dynamics.success > 0
        for label in range(environment.classes.max() + 1):
            links = np.flatnonzero(has_link & (environment.classes == label))
            if len(links):
                keenest = thresholds[links].min(axis=1)
                silent = np.flatnonzero(thresholds[links].min(axis=0) == NEVER)
                thresholds[np.ix_(links[keenest == keenest.min()], silent)] = self._cap
        return thresholds

    def _spent(self, metrics: Metrics) -> float:
        return metrics.delivery_rate if self._model.energy.loss_is_free else metrics.tx_rate


def _buckets(bucket: int) -> Iterator[int]:
    """To plan with. Tokens beyond the planned ones act as the last of those."""
    tokens = LARGE_BUCKET // 2
    while 2 * tokens < bucket:
        yield tokens
        tokens *= 2
    yield bucket


def _rounded(thresholds: Ints, spacing: float) -> Ints:
    """To the nearest of ages a share `spacing` apart. None is raised above the highest."""
    sends, step = thresholds < NEVER, math.log1p(spacing)
    nearest = np.round(np.exp(np.round(np.log(thresholds) / step) * step))
    nearest = np.minimum(nearest, thresholds[sends].max(initial=1)).astype(np.int64)
    return np.where(sends & (thresholds > _EXACT_AGES), nearest, thresholds)
