"""The policies that the optimum is compared with. All live on the same token budget."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.errors import InputError, QaoiError, Unbounded, log
from qaoi_offline.metrics import Metrics, evaluate
from qaoi_offline.model import CalendarModel, Chain, Energy, Floats, Layout, Model, StationaryModel
from qaoi_offline.policy import Policy, Rules
from qaoi_offline.scenario import Scenario
from qaoi_offline.solver import solve
from qaoi_offline.stationary.environment import Environment, as_matrix

BASELINES = {
    "aoi": "the least mean age over all slots, blind to queries (the paper's PQ)",
    "greedy": "send whenever there is a token and a link",
    "simple": "send when the tokens cover every link slot before the next query",
    "fixed": "send at the fixed interval that the budget allows, or at the next link after it",
}


def baseline(scenario: Scenario, model: Model, name: str) -> Policy:
    if name not in BASELINES:
        raise InputError(f"baseline {name!r} is unknown; use one of {', '.join(BASELINES)}")
    if name == "aoi":
        return solve(scenario.with_values({"policy.objective": "aoi"}), model=model)
    if isinstance(model, CalendarModel):
        layout, tokens_needed = Layout(len(model.loss)), _on_calendar(model, name)
    else:
        layout, tokens_needed = _on_chains(scenario, model, name)
    # The slack lets an expected count that is whole but for rounding be met exactly.
    sends = np.arange(1, model.energy.bucket + 1) >= tokens_needed[:, None] - 1e-6
    return Policy(scenario, model, layout, Rules.from_thresholds(sends.astype(np.int64)))


def compare(policy: Policy) -> dict[str, Metrics | None]:
    """Each baseline's metrics in the policy's model; None if unbounded or not computable."""
    results: dict[str, Metrics | None] = dict.fromkeys(BASELINES)
    for name in BASELINES:
        try:
            results[name] = evaluate(baseline(policy.scenario, policy.model, name))
        except Unbounded:
            log.warning(f"under the baseline {name!r} the age is unbounded")
        except QaoiError as error:
            log.warning(f"the baseline {name!r} is left out: {error}")
    return results


def summaries(results: Mapping[str, Metrics | None]) -> dict[str, Any]:
    """The result of `compare`, for JSON."""
    return {name: each and each.summary() for name, each in results.items()}


def _on_calendar(model: CalendarModel, name: str) -> Floats:
    """By slot, the tokens that a send needs; infinity where there is none."""
    has_link = model.loss < 1
    if name == "simple":
        # A random query is taken to come where half of it is expected to have come.
        count = np.floor(np.cumsum(model.query_probability) + 0.5)
        return np.where(has_link, _links_to_query(has_link, np.diff(count) > 0), np.inf)
    sends = has_link if name == "greedy" else _on_timer(has_link, _interval_slots(model.energy))
    return np.where(sends, 1, np.inf)


def _on_chains(scenario: Scenario, model: StationaryModel, name: str) -> tuple[Layout, Floats]:
    """By position, the tokens that a send needs; infinity where there is none."""
    interval = _interval_slots(model.energy) if name == "fixed" else 1
    if name != "simple":
        model = model.without_queries()
    model = replace(model, energy=replace(model.energy, steady=False))  # No rule looks at it.
    environment = Environment.of(scenario, model, interval)
    layout = Layout.of(model.channel, model.queries, model.energy, interval)
    has_link = environment.dynamics.success > 0
    if name == "simple":
        needed = _expected_links_to_query(environment.chain, has_link, environment.dynamics.queries)
    elif name == "fixed" and model.channel.is_clocked:
        # A send that is still due at the end of a period is made in the next.
        needed = np.where(_on_timer(np.tile(has_link, 2), interval)[len(has_link) :], 1, np.inf)
    else:
        needed = np.where(environment.phase % interval == 0, 1, np.inf)
    by_position = np.full(layout.size, np.inf)
    by_position[environment.positions(layout)] = np.where(has_link, needed, np.inf)
    return layout, by_position


def _interval_slots(energy: Energy) -> int:
    return math.ceil(1 / energy.rate) if energy.rate else 1


def _on_timer(has_link: NDArray[np.bool_], interval_slots: int) -> NDArray[np.bool_]:
    """Marks the first link slot at or after each multiple of the interval."""
    links, sends = np.flatnonzero(has_link), np.zeros_like(has_link)
    sends[links[np.diff(links // interval_slots, prepend=-1) > 0]] = True
    return sends


def _links_to_query(has_link: NDArray[np.bool_], query_follows: NDArray[np.bool_]) -> Floats:
    """By slot, the link slots from it to the next query; infinity after the last."""
    links_before = np.append(0, np.cumsum(has_link))
    last_chances = np.flatnonzero(query_follows)
    at_query = np.append(links_before[last_chances + 1], np.inf)
    next_query = np.searchsorted(last_chances, np.arange(len(has_link)))
    links: Floats = at_query[next_query] - links_before[:-1]
    return links


def _expected_links_to_query(chain: Chain, has_link: NDArray[np.bool_], queries: Floats) -> Floats:
    if chain.is_clocked:
        query_follows = np.tile(np.roll(queries > 0, -1), 2)
        return _links_to_query(np.tile(has_link, 2), query_follows)[: chain.size]
    from scipy.sparse import diags, identity
    from scipy.sparse.linalg import splu

    # The slight leak keeps the system regular where queries can stop for good.
    quiet = as_matrix(chain) @ diags((1 - queries) * (1 - 1e-13))
    links: Floats = splu((identity(chain.size) - quiet).tocsc()).solve(has_link.astype(float))
    return links
