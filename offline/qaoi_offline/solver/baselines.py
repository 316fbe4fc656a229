"""The policies that the optimum is compared with. All live on the same token budget."""

from collections.abc import Mapping
from typing import Any

from qaoi_offline.base.errors import InputError, QaoiError, Unbounded, log
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.solve import rule_of_thumb, solve_for_comparison

BASELINES = {
    "aoi": "the least mean age over all slots, blind to queries (the paper's PQ)",
    "greedy": "send whenever there is a token and a link",
    "simple": "send when the tokens cover every link slot before the next query",
    "fixed": "send at the fixed interval that the budget allows, or at the next link after it",
    "retry": "in the last k link slots before each query, send until acknowledged; the best k",
}


def baseline(scenario: Scenario, model: Model, name: str) -> Policy:
    if name not in BASELINES:
        raise InputError(f"baseline {name!r} is unknown; use one of {', '.join(BASELINES)}")
    if name == "aoi":
        return solve_for_comparison(scenario.with_values({"policy.objective": "aoi"}), model)
    return rule_of_thumb(scenario, model, name)


def compare(policy: Policy) -> dict[str, Metrics | None]:
    """Each baseline's metrics in the policy's model; None if unbounded or not computable."""
    results: dict[str, Metrics | None] = dict.fromkeys(BASELINES)
    for name in BASELINES:
        try:
            with stage(f"Baseline {name}"):
                is_solved = name == policy.scenario.settings.policy.objective and policy.certificate
                rule = policy if is_solved else baseline(policy.scenario, policy.model, name)
                results[name] = rule.metrics
                del rule  # The rules of five years take over 100 MB, so two are not kept.
        except Unbounded:
            log.warning(f"under the baseline {name!r} the age is unbounded")
        except QaoiError as error:
            log.warning(f"the baseline {name!r} is left out: {error}")
    return results


def best_baseline(results: Mapping[str, Metrics | None]) -> tuple[str, Metrics] | None:
    """Of the results of `compare`, that with the least age at query. Headlines compare with it."""
    known = [(name, each) for name, each in results.items() if each]
    return min(known, key=lambda result: result[1].qaoi, default=None)


def summaries(results: Mapping[str, Metrics | None]) -> dict[str, Any]:
    """The result of `compare`, for JSON."""
    return {name: each and each.summary() for name, each in results.items()}
