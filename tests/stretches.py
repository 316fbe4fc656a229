"""The solver's forward pass from any state, to see how a plan treats a node that is off course."""

from qaoi_offline.solver.calendar.evaluation import Stretch, visits
from qaoi_offline.solver.calendar.steps import Timetable
from qaoi_offline.solver.metrics import Metrics


def evaluate_stretch(policy, first, slots, age, tokens):
    model = policy.model
    stretch = Stretch(first, first + slots, min(age, model.max_age or age), tokens)
    found = visits(model, Timetable.of(policy.rules), stretch)
    return Metrics.of(found, policy.age_cap, model.latency)
