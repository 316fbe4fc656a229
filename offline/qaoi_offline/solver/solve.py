"""Scenario -> optimal policy, by the solver for the model's kind."""

from dataclasses import replace

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.calendar import solve as calendar
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.stationary import baselines as stationary_baselines
from qaoi_offline.solver.stationary import solve as stationary
from qaoi_offline.solver.stationary.model import StationaryModel

METHODS = ("structured", "textbook")
_ROUGH = 0.01


def solve(scenario: Scenario, method: str = "structured", model: Model | None = None) -> Policy:
    """The policy that minimises the scenario's objective. `model` saves building it again."""
    if not isinstance(scenario, Scenario):
        raise TypeError("solve() takes a Scenario; write solve(load(path))")
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown; use one of {', '.join(METHODS)}")
    with stage("Solving"):
        model = model or build_model(scenario)
        if scenario.settings.policy.tolerance_slots:
            policy = solve(_with_tolerance_as_a_share(scenario, model), method, model)
            return replace(policy, scenario=scenario).knowing(policy.metrics)
        if isinstance(model, CalendarModel):
            return calendar.solve(scenario, model, method)
        return stationary.solve(scenario, _stationary(model), method)


def solve_for_comparison(scenario: Scenario, model: Model) -> Policy:
    """As `solve`, for a policy that is only compared with, and so need not be simple."""
    if isinstance(model, CalendarModel):
        return calendar.solve_for_comparison(scenario, model)
    return stationary.solve_for_comparison(scenario, _stationary(model))


def with_fewer_sends(policy: Policy) -> Policy:
    """A good policy with far fewer sends."""
    if isinstance(policy.model, CalendarModel):
        return calendar.with_fewer_sends(policy, policy.model)
    return stationary.with_fewer_sends(policy, _stationary(policy.model))


def rule_of_thumb(scenario: Scenario, model: Model, name: str) -> Policy:
    """One of the baselines that need no solve."""
    if isinstance(model, CalendarModel):
        return calendar.baseline(scenario, model, name)
    return stationary_baselines.baseline(scenario, _stationary(model), name)


def _with_tolerance_as_a_share(scenario: Scenario, model: Model) -> Scenario:
    """Of an age that is no less than the optimum, so the share gives up no more than the time."""
    asked = scenario.settings.policy
    rough = solve_for_comparison(scenario.with_tolerance(_ROUGH), model).metrics
    age_slots = rough.qaoi if asked.objective == "qaoi" else rough.aoi
    return scenario.with_tolerance(asked.tolerance_slots / age_slots)


def _stationary(model: Model) -> StationaryModel:
    assert isinstance(model, StationaryModel)
    return model
