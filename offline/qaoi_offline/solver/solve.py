"""Scenario -> optimal policy, for either kind of problem."""

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model

METHODS = ("structured", "textbook")


def solve(scenario: Scenario, method: str = "structured", model: Model | None = None) -> Policy:
    """The policy that minimises the scenario's objective. `model` saves building it again."""
    if not isinstance(scenario, Scenario):
        raise TypeError("solve() takes a Scenario; write solve(load(path))")
    if method not in METHODS:
        raise InputError(f"method {method!r} is unknown; use one of {', '.join(METHODS)}")
    with stage("Solving"):
        return (model or build_model(scenario)).solve(scenario, method)
