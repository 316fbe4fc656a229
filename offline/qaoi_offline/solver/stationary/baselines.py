"""The baselines of a stationary model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.rules_of_thumb import (
    links_to_query,
    on_timer,
    retry_thresholds,
    timer_slots,
    with_any_token,
    with_enough_tokens,
)
from qaoi_offline.solver.stationary.environment import Environment, as_matrix
from qaoi_offline.solver.stationary.estimates import rough_metrics
from qaoi_offline.solver.stationary.model import StationaryModel

_RETRY_RESOLUTION = 1 / 20
"""The age is flat around the best k, so where k is large it is found to this share."""
_USUAL_TRIES = 4
"""Where the search for k begins."""


def baseline(scenario: Scenario, model: StationaryModel, name: str) -> Policy:
    interval = timer_slots(model.energy) if name == "fixed" else 1
    seen = model if name in ("simple", "retry") else model.without_queries()
    seen = replace(seen, energy=replace(model.energy, steady=False))  # No rule looks at it.
    environment = Environment.of(scenario, seen, interval)
    layout = Layout.of(seen.channel, seen.queries, seen.energy, interval)
    positions, bucket = environment.positions(layout), model.energy.bucket
    has_link = environment.dynamics.success > 0

    def from_ages(thresholds: Ints) -> Policy:
        by_position = np.zeros(layout.size, np.int64)
        by_position[positions] = np.where(has_link, thresholds, 0)
        return Policy(scenario, model, layout, with_any_token(by_position, bucket))

    if name == "retry":
        return _retry(environment, from_ages)
    if name == "simple":
        needed = _links_to_query(environment)
    elif name == "fixed" and model.channel.is_clocked:
        # A send that is still due at the end of a period is made in the next.
        needed = np.where(on_timer(np.tile(has_link, 2), interval)[len(has_link) :], 1, np.inf)
    else:
        needed = np.where(environment.phase % interval == 0, 1, np.inf)
    by_position = np.full(layout.size, np.inf)
    by_position[positions] = np.where(has_link, needed, np.inf)
    return Policy(scenario, model, layout, with_enough_tokens(by_position, bucket))


def _retry(environment: Environment, from_ages: Callable[[Ints], Policy]) -> Policy:
    """In the last k link slots before a query, send until one is acknowledged; the best k."""
    has_link, size = environment.dynamics.success > 0, environment.size
    links, link_share = _links_to_query(environment), environment.occupancy @ has_link
    with_link = links[has_link & np.isfinite(links)]
    least = max(math.ceil(with_link.min() - 1e-6), 1) if len(with_link) else 1

    def policy_with(k: int) -> Policy:
        if environment.chain.is_clocked:
            # The middle period has a query before it and one after.
            query_follows = np.tile(np.roll(environment.dynamics.weight > 0, -1), 3)
            return from_ages(retry_thresholds(np.tile(has_link, 3), query_follows, k)[size:-size])
        # The links to come are an expected number, and so is the time since the first of the k.
        since_first = np.round((k - links) / (link_share or 1))
        return from_ages(np.where(links <= k + 1e-6, since_first + 1, 0).astype(np.int64))

    @cache
    def age_with(k: int) -> float:
        metrics = rough_metrics(policy_with(k))
        return metrics.qaoi if metrics else math.inf

    # With queries on a clock the best k is a few. Otherwise it is near the typical time left.
    is_timed = environment.chain.is_clocked or not len(with_link)
    first = _USUAL_TRIES if is_timed else round(float(np.median(with_link)))
    return policy_with(_lowest(age_with, max(first, least), least))


def _lowest(age_with: Callable[[int], float], k: int, least: int) -> int:
    """A local minimum, by steps from `k` that halve when they fail."""
    step = max(k // 2, 1)
    while step >= max(int(k * _RETRY_RESOLUTION), 1):
        neighbours = (each for each in (k + step, max(k - step, least)) if each != k)
        better = next((each for each in neighbours if age_with(each) < age_with(k)), None)
        k, step = (k, step // 2) if better is None else (better, max(step, better // 4))
    return k


def _links_to_query(environment: Environment) -> Floats:
    """By joint state, the expected link slots from it until the next query's age is fixed."""
    chain, dynamics = environment.chain, environment.dynamics
    has_link = dynamics.success > 0
    if chain.is_clocked:
        query_follows = np.tile(np.roll(dynamics.weight > 0, -1), 2)
        return links_to_query(np.tile(has_link, 2), query_follows)[: chain.size]
    from scipy.sparse import diags, identity
    from scipy.sparse.linalg import splu

    # The slight leak keeps the system regular where queries can stop for good.
    quiet = as_matrix(chain) @ diags((1 - dynamics.weight) * (1 - 1e-13))
    links: Floats = splu((identity(chain.size) - quiet).tocsc()).solve(has_link.astype(float))
    return links
