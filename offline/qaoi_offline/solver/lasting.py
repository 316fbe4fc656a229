"""What a long deployment sees, whatever the horizon of the plan in hand.

A calendar starts with a full bucket and plans to end with an empty one, and a few days of passes
may be lucky ones. So the same scenario is planned over a *long run*, about a year, and is measured
away from both ends. docs/reference/results.md has the method's limits.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qaoi_offline.base.errors import QaoiError, Unbounded, log, muted
from qaoi_offline.base.progress import stage
from qaoi_offline.site.contacts.typical import typical_losses
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.baselines import baseline
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.metrics import AgeDistribution, Metrics
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.solve import solve, solve_for_comparison

OPTIMAL = "optimal"
NOTICEABLE = 0.05
"""Two ages that are this share apart are told apart in words."""

# In the time that it takes to earn a whole bucket: each end that is left out, and the middle.
_END_FILLS, _MIDDLE_FILLS = 10, 40
_LEAST_END_DAYS = 3
_ENOUGH_QUERIES, _BRIEF_DAYS = 400, 91
# These bound the work at some seconds. A bucket is cut down to fit, but not below the last.
_MOST_SLOTS, _MOST_ROWS, _SMALL_BUCKET = 1_600_000, 40_000_000, 8
# Lets the solver take less care. It uses a fifth of this at most, and saves no sends with it.
_ROUGH = 0.02


@dataclass(frozen=True, eq=False)
class LongRun:
    scenario: Scenario
    model: Model
    middle: range | None = None
    """The slots that are measured; None for all."""

    @classmethod
    def of(cls, scenario: Scenario, model: Model, is_brief: bool = False) -> "LongRun":
        """A stationary model is its own, and so is a calendar that is long enough.

        A brief one is for a policy that is dear to solve, and cares little for passes or bucket.
        """
        if not isinstance(model, CalendarModel):
            return cls(scenario, model)
        if not (rate := float(model.energy.rate)):
            raise Unbounded(f"{scenario.path}: energy.rate: no token ever comes; raise it")
        per_day = model.timeline.slots_per_day
        year = min(round(365 * per_day), _MOST_SLOTS // 2)
        losses = typical_losses(scenario, model.loss, year)
        # `variety` is the slots in which passes, queries and harvest show all that they can do, and
        # the middle is a multiple of `whole`.
        variety = whole = year
        if not scenario.settings.follows_the_seasons:
            query_gap = model.horizon / max(float(model.query_probability.sum()), 1)
            longest = min(round(_BRIEF_DAYS * per_day), year) if is_brief else year
            variety = min(max(len(losses), math.ceil(_ENOUGH_QUERIES * query_gap)), longest)
            whole = 1
        bucket = _affordable_bucket(model, variety, is_brief)
        # Where income and need are in balance, the time to forget the start grows with the square.
        fill = bucket / rate * max(bucket / _SMALL_BUCKET, 1)
        most = min(_MOST_SLOTS, _MOST_ROWS / bucket)
        end = math.ceil(min(max(_END_FILLS * fill, _LEAST_END_DAYS * per_day), most / 6))
        middle = math.ceil(min(_MIDDLE_FILLS * fill, most - 2 * end))

        own_middle = max(model.horizon - 2 * end, 0) // whole * whole
        if bucket == model.energy.bucket and model.horizon >= variety and own_middle >= middle:
            return cls(scenario, model, range(end, end + own_middle))
        middle = max(round(middle / whole) * whole, variety)
        if bucket < model.energy.bucket:
            scenario = scenario.with_values({"energy.bucket": bucket})
        longer = replace(scenario, timeline=replace(model.timeline, slots=middle + 2 * end))
        with muted():
            longer_model = build_model(longer, np.resize(losses, longer.timeline.slots))
        longer_model = replace(longer_model, energy=replace(model.energy, bucket=bucket))
        return cls(longer, longer_model, range(end, end + middle))

    def plan(self, name: str) -> Policy:
        """The optimal one, or a baseline."""
        scenario, asked = self.scenario, self.scenario.settings.policy
        with muted():
            if name != OPTIMAL:
                is_rough = self.middle and name == "aoi"
                values = {"policy.tolerance": _ROUGH}
                return baseline(
                    scenario.with_values(values) if is_rough else scenario, self.model, name
                )
            if self.middle is None or asked.tolerance or asked.tolerance_slots:
                return solve(scenario, model=self.model)
            rough = solve_for_comparison(scenario.with_tolerance(_ROUGH), self.model)
        return replace(rough, scenario=scenario).knowing(rough.metrics)

    def measured(self, metrics: Metrics) -> Metrics:
        """With the age at query and the rates of the middle. All else is of the whole run."""
        if self.middle is None:
            return metrics
        assert isinstance(self.model, CalendarModel)
        assert metrics.expected_age is not None and metrics.send_probability is not None
        middle = slice(self.middle.start, self.middle.stop)
        if not (asked := self.model.query_probability[middle]).any():
            return metrics
        share = metrics.tx_rate and metrics.send_probability[middle].mean() / metrics.tx_rate
        # The middle too may end with a token or two fewer than it began with.
        energy = self.model.energy
        if spent := metrics.delivery_rate if energy.loss_is_free else metrics.tx_rate:
            share = min(float(share), float(energy.rate) / spent)
        return replace(
            metrics,
            qaoi=float(np.average(metrics.expected_age[middle], weights=asked)),
            tx_rate=share * metrics.tx_rate,
            delivery_rate=share * metrics.delivery_rate,
        )

    def ages(self, policy: Policy) -> AgeDistribution:
        """At the queries of the middle. It takes one more evaluation."""
        if self.middle is None:
            return policy.metrics.qaoi_distribution
        assert isinstance(self.model, CalendarModel)
        asked = self.model.query_probability.copy()
        asked[: self.middle.start] = asked[self.middle.stop :] = 0
        model = replace(self.model, query_probability=asked) if asked.any() else self.model
        return replace(policy, model=model).metrics.qaoi_distribution


def _affordable_bucket(model: CalendarModel, variety: int, is_brief: bool) -> int:
    """The work is slots times tokens, and the slots that are needed grow with the tokens."""
    rate = float(model.energy.rate)
    most = min(
        math.sqrt(_MOST_ROWS * rate / (2 * _END_FILLS + _MIDDLE_FILLS)), _MOST_ROWS / variety
    )
    if is_brief:  # A harvest must still last the night.
        most = min(most, max(2 * _SMALL_BUCKET, math.ceil(rate * model.timeline.slots_per_day)))
    return min(model.energy.bucket, max(int(most), _SMALL_BUCKET))


@dataclass(frozen=True, eq=False)
class Lasting:
    """A plan for the long run, and what it achieves there."""

    run: LongRun
    policy: Policy
    metrics: Metrics

    @classmethod
    def of(cls, policy: Policy) -> "Lasting":
        """For the scenario of an optimal `policy`."""
        with stage("Planning a long run"):
            run = LongRun.of(policy.scenario, policy.model)
            longer = policy if run.model is policy.model else run.plan(OPTIMAL)
            return cls(run, longer, run.measured(longer.metrics))

    @classmethod
    def planned(cls, scenario: Scenario, model: Model, name: str) -> "Lasting":
        """For the optimal policy or a baseline, with no plan for the horizon in hand."""
        run = LongRun.of(scenario, model, is_brief=name == "aoi")
        policy = run.plan(name)
        return cls(run, policy, run.measured(policy.metrics))

    @classmethod
    def if_any(cls, policy: Policy) -> "Lasting | None":
        try:
            return cls.of(policy)
        except QaoiError as error:
            log.warning(f"{error} (so there are no figures for a long deployment)")
            return None

    @classmethod
    def unchanged(cls, policy: Policy) -> "Lasting":
        """The plan's own figures, to stand in where there is no long run."""
        return cls(LongRun(policy.scenario, policy.model), policy, policy.metrics)

    def baselines(
        self, policy: Policy, own: dict[str, Metrics | None]
    ) -> dict[str, Metrics | None]:
        """In the long run. `own` is what `compare` gave for `policy`, whose long run this is."""
        if self.policy is policy:
            return {name: each and self.run.measured(each) for name, each in own.items()}
        results = dict.fromkeys(own)
        for name in filter(own.get, own):
            with suppress(QaoiError), stage(f"Baseline {name} in the long run"):
                results[name] = self.planned(policy.scenario, policy.model, name).metrics
        return results


def lasting_qaoi(policy: Policy) -> float:
    """The mean age at query, in slots, of a node that follows such plans for good."""
    return Lasting.of(policy).metrics.qaoi
