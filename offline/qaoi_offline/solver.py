"""Scenario -> optimal policy, for either kind of problem."""

from collections.abc import Callable
from dataclasses import replace

from qaoi_offline import limits
from qaoi_offline.calendar.optimum import CalendarOptimum
from qaoi_offline.errors import InputError, Unbounded
from qaoi_offline.metrics import evaluate
from qaoi_offline.model import CalendarModel, Model
from qaoi_offline.policy import Policy
from qaoi_offline.processes import build_model
from qaoi_offline.scenario import Scenario
from qaoi_offline.stationary.optimum import StationaryOptimum

METHODS = ("structured", "textbook")


def solve(scenario: Scenario, method: str = "structured", model: Model | None = None) -> Policy:
    """The policy that minimises the scenario's objective. `model` saves building it again."""
    if not isinstance(scenario, Scenario):
        raise TypeError("solve() takes a Scenario; write solve(load(path))")
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown; use one of {', '.join(METHODS)}")
    if method == "textbook" and scenario.is_calendar:
        raise scenario.error(
            "channel.kind", "the textbook method is for stationary channels; leave the method out"
        )
    model = model or build_model(scenario)
    optimum = (
        CalendarOptimum(scenario, model)
        if isinstance(model, CalendarModel)
        else StationaryOptimum(scenario, model)
    )

    def solve_at(cap: int) -> Policy:
        limits.require_at_most(scenario, limits.MAX_AGE_SLOTS, "ages", {"policy.max_age": cap})
        if method == "structured":
            return optimum.policy(cap)
        from qaoi_offline.stationary.textbook import solve_textbook

        assert not isinstance(model, CalendarModel)
        return replace(solve_textbook(scenario, replace(model, max_age=cap)), model=model)

    if model.max_age is not None:
        return solve_at(model.max_age)
    return _raise_cap(solve_at, optimum.first_cap(), optimum.cap_mass_tolerance)


def _raise_cap(solve_at: Callable[[int], Policy], cap: int, tolerance: float) -> Policy:
    """Raise the age cap until the policy all but never reaches it."""
    unbounded_results = 0
    while True:
        policy = solve_at(cap)
        try:
            metrics = evaluate(policy)
        except Unbounded:
            # Giving up can be best under a low cap. If it stays so, the cap is not the cause.
            unbounded_results += 1
            if unbounded_results == 4:
                raise
            cap *= 2
            continue
        if metrics.cap_mass <= tolerance:
            return policy
        rare_age = int((metrics.aoi_distribution.ccdf > tolerance / 10).sum())
        cap = max(rare_age + 1, cap * 3 // 2)
