"""What the rest of the package asks of the stationary solver."""

from dataclasses import replace
from functools import partial

from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.optimum import StationaryOptimum
from qaoi_offline.solver.stationary.tolerance import Simplifier

_MOST_EXACT_ROWS, _COMPARISON_TOLERANCE = 20_000, 1e-3
"""Refill cycle times bucket. Past it, a baseline's last digits would take longer than the solve."""
_FEWER_SENDS_TOLERANCE = 0.04
"""A loss of age that most users would call next to nothing."""


def solve(scenario: Scenario, model: StationaryModel, method: str) -> Policy:
    optimum = StationaryOptimum(scenario, model)
    if method == "textbook":
        return optimum.exact(partial(_by_textbook, scenario, model))
    if not scenario.settings.policy.tolerance:
        return optimum.exact()
    simplifier = Simplifier(scenario, optimum)
    return simplifier.simplified(simplifier.start())


def solve_for_comparison(scenario: Scenario, model: StationaryModel) -> Policy:
    is_dear = model.energy.period * model.energy.bucket > _MOST_EXACT_ROWS
    if is_dear and not scenario.settings.policy.tolerance:
        scenario = scenario.with_values({"policy.tolerance": _COMPARISON_TOLERANCE})
    optimum = StationaryOptimum(scenario, model)
    is_exact = not scenario.settings.policy.tolerance
    return optimum.exact() if is_exact else Simplifier(scenario, optimum).start()


def with_fewer_sends(policy: Policy, model: StationaryModel) -> Policy:
    scenario = policy.scenario.with_values({"policy.tolerance": _FEWER_SENDS_TOLERANCE})
    return Simplifier(scenario, StationaryOptimum(scenario, model)).with_fewer_sends(policy)


def _by_textbook(scenario: Scenario, model: StationaryModel, cap: int) -> Policy:
    from qaoi_offline.solver.stationary.textbook import solve_textbook

    return replace(solve_textbook(scenario, replace(model, max_age=cap)), model=model)
