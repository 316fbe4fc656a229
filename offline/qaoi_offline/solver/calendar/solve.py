"""What the rest of the package asks of the calendar's solver."""

from qaoi_offline.base.errors import log
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.calendar import baselines
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.optimum import CalendarOptimum
from qaoi_offline.solver.calendar.rounds import best_found, improved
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
    if model.outages and scenario.settings.policy.discount:
        problem = "with outages the mean age itself is minimised, so it has no effect; remove it"
        log.warning(str(scenario.error("policy.discount", problem)))
    optimum = CalendarOptimum(scenario, model)
    solution = best_found(optimum)
    if scenario.settings.policy.tolerance:
        solution = simplified(optimum, solution)
    timetable, metrics, certificate = solution
    rules = timetable.rules(model.horizon)
    return Policy(scenario, model, Layout(model.horizon), rules, certificate).knowing(metrics)


def solve_for_comparison(scenario: Scenario, model: CalendarModel) -> Policy:
    optimum = CalendarOptimum(scenario, model)
    timetable, metrics, certificate = best_found(optimum, is_compared_only=True)
    return _for_evaluation(scenario, model, timetable, certificate).knowing(metrics)


def with_fewer_sends(policy: Policy, model: CalendarModel) -> Policy:
    optimum = CalendarOptimum(policy.scenario, model)
    settings = optimum.fewer_sends_settings(policy)
    if model.outages:
        guide = Timetable.of(policy.rules)
        timetable = improved(optimum, guide, guide.slots, settings)
    else:
        timetable, _ = optimum.induct(settings)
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
