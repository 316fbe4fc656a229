"""A transmission policy, for stationary and calendar problems alike."""

from dataclasses import dataclass, field
from functools import cached_property

from qaoi_offline.base.errors import InputError, Unbounded
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.calendar import evaluation as calendar
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.steps import Timetable
from qaoi_offline.solver.metrics import Metrics, Visits
from qaoi_offline.solver.model import Layout, Model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary import reductions as stationary
from qaoi_offline.solver.stationary.environment import RulesInModel
from qaoi_offline.solver.stationary.model import StationaryModel


@dataclass(frozen=True)
class Certificate:
    """How far a solve can be from the optimum."""

    gap_slots: float
    """The policy's objective, scaled to a mean age, is within this of the best at that cap."""
    age_cap: int
    """The highest age that the solver told apart: `max_age`, or a cap of its own choice."""
    route: str | None = field(default=None, compare=False)
    """The name of the way in which it was solved; None once read back from a bundle."""


@dataclass(frozen=True, eq=False)
class Policy:
    """When to send. A calendar's positions are its slots; see `Layout` for stationary ones."""

    scenario: Scenario = field(repr=False)
    model: Model = field(repr=False)
    layout: Layout
    rules: Rules = field(repr=False)
    certificate: Certificate | None = None

    def sends(
        self,
        age: int,
        tokens: int,
        channel: int | None = None,
        query: int | None = None,
        slot: int | None = None,
    ) -> bool:
        """Whether to send in this state.

        A calendar needs `slot`. A stationary policy needs `channel` and `query`, unless it does
        not depend on them or `slot` tells them; with steady refill it may need `slot` too.
        """
        if age < 1:
            raise InputError(f"age={age}: an age is at least 1")
        if not 0 <= tokens <= self.rules.bucket:
            raise InputError(f"tokens={tokens}: the bucket holds 0 to {self.rules.bucket}")
        return self.rules.sends(self.model.position(self.layout, channel, query, slot), age, tokens)

    def knowing(self, metrics: Metrics) -> "Policy":
        """For a solver that has already evaluated it."""
        vars(self)["metrics"] = metrics
        return self

    @property
    def age_cap(self) -> int | None:
        return self.model.max_age or (self.certificate.age_cap if self.certificate else None)

    @cached_property
    def metrics(self) -> Metrics:
        """Kept, since a solve, its baselines and a build all ask."""
        with stage("Evaluating"):
            visits = self._visits()
        if not visits.queries.any():
            raise Unbounded(f"{self.scenario.path}: queries: no query ever comes; add some")
        return Metrics.of(visits, self.age_cap, self.model.latency)

    def _visits(self) -> Visits:
        model = self.model
        if isinstance(model, CalendarModel):
            return calendar.visits(model, Timetable.of(self.rules), calendar.Stretch.whole(model))
        assert isinstance(model, StationaryModel)
        return stationary.visits(RulesInModel(self.scenario, model, self.layout, self.rules))


def evaluate(policy: Policy) -> Metrics:
    """The exact metrics of `policy` in its model."""
    require_policy(policy, "evaluate")
    return policy.metrics


def require_policy(given: object, function: str) -> None:
    if not isinstance(given, Policy):
        raise InputError(
            f"{function}() takes a Policy, and was given {type(given).__name__}; get one from "
            "solve(scenario), or for a rule of your own from policy_from_rule(scenario, rule)"
        )
