"""What the rest of the package asks of the calendar's solver."""

from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.calendar import baselines
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.optimum import CalendarOptimum
from qaoi_offline.solver.calendar.simplify import simplified
from qaoi_offline.solver.calendar.steps import DeferredRules, Timetable
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Certificate, Policy


def solve(scenario: Scenario, model: CalendarModel, method: str) -> Policy:
    if method == "textbook":
        raise scenario.error(
            "channel.kind",
            "the textbook method is for stationary channels; leave the method out",
        )
    optimum = CalendarOptimum(scenario, model)
    solution = optimum.solve()
    if scenario.settings.policy.tolerance:
        solution = simplified(optimum, solution)
    timetable, metrics, certificate = solution
    rules = timetable.rules(model.horizon)
    return Policy(scenario, model, Layout(model.horizon), rules, certificate).knowing(metrics)


def solve_for_comparison(scenario: Scenario, model: CalendarModel) -> Policy:
    timetable, metrics, certificate = CalendarOptimum(scenario, model).solve()
    return _for_evaluation(scenario, model, timetable, certificate).knowing(metrics)


def with_fewer_sends(policy: Policy, model: CalendarModel) -> Policy:
    timetable = CalendarOptimum(policy.scenario, model).with_fewer_sends(policy)
    return _for_evaluation(policy.scenario, model, timetable)


def baseline(scenario: Scenario, model: CalendarModel, name: str) -> Policy:
    return _for_evaluation(scenario, model, baselines.baseline(model, name))


def _for_evaluation(
    scenario: Scenario,
    model: CalendarModel,
    timetable: Timetable,
    certificate: Certificate | None = None,
) -> Policy:
    """A policy that is likely only to be evaluated, and so needs no rules for each slot."""
    rules = DeferredRules(timetable, model.horizon)
    return Policy(scenario, model, Layout(model.horizon), rules, certificate)
