"""The optimal policy over a calendar's horizon, and its certificate."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qaoi_offline.base.errors import Unbounded
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.calendar.backward import TIE, BackwardSettings
from qaoi_offline.solver.calendar.curves import Slack
from qaoi_offline.solver.calendar.evaluation import Stretch, visits
from qaoi_offline.solver.calendar.induction import BackwardPass
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.steps import Steps, Timetable
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Certificate, Policy

ROUTE = "calendar"
"""What a certificate calls backward induction over dates."""
# Young ages are cheap to tell apart, and a node may bring one from an earlier plan.
_SMALLEST_CAP = 2048
# Ages past the cap are not lost, only planned more roughly, so this share of slots may reach it.
_MOST_CAP_MASS = 1e-4
# After so many typical waits, the chance of no delivery is about the mass allowed at the cap.
_WAITS_TO_CAP = 10
# After so many it is small enough for a rough solve to take less care.
_USUAL_WAITS = 1
# Up to so many link slots times tokens, the same care for every state takes under a second.
_FEW_ROWS = 500_000
# Above that, and without a tolerance, the slack adds up to the first share of the mean age. The
# result stands if its gap is within the second.
_EXACT, _EXACT_GAP = 1e-7, 1e-7
# Under a tolerance, the slack adds up to these shares of it, tried in turn. Most steps need little
# of theirs, so the first nearly always leaves a gap below `_TOO_ROUGH` times the tolerance.
_ROUGHNESS, _TOO_ROUGH = (0.2, 0.01), 0.2
# `fewer_sends_settings` prices sends so that together they cost this share of the age. Since each
# further try gains a fraction of the last, far less is given up.
_FEWER_SENDS_SHARE = 0.1


class Solution(NamedTuple):
    timetable: Timetable
    metrics: Metrics
    certificate: Certificate


class CalendarOptimum:
    def __init__(self, scenario: Scenario, model: CalendarModel) -> None:
        if not model.query_probability.any():
            raise Unbounded(
                f"{scenario.path}: queries: no query falls within the horizon, so the age at query "
                "is undefined; lengthen clock.horizon, or query more often"
            )
        self.scenario, self.model, self._asked = scenario, model, scenario.settings.policy
        # Rounds are judged by the mean age itself.
        self._discount = None if model.outages else self._asked.discount
        self.reads = model.query_reads
        if self._asked.objective == "aoi":
            self.reads = model.reads(np.arange(1, model.horizon + 1), np.ones(model.horizon))
        self.total_weight = float(self.reads.weights.sum())

    def solve(self) -> Solution:
        """The optimum without outages; under a tolerance, a rough one that uses little of it."""
        solution = self.solve_at(cap := self.first_cap)
        while not self.model.max_age and solution.metrics.cap_mass > _MOST_CAP_MASS:
            reached = int((solution.metrics.aoi_distribution.ccdf > _MOST_CAP_MASS / 10).sum())
            cap = max(reached + 1, cap * 3 // 2)
            del solution
            solution = self.solve_at(cap)
        return solution

    @property
    def first_cap(self) -> int:
        return self.model.max_age or max(min(self.rare_age, self.model.horizon + 2), _SMALLEST_CAP)

    @cached_property
    def rare_age(self) -> int:
        return self._age_after(_WAITS_TO_CAP)

    def solve_at(self, cap: int) -> Solution:
        tolerance = self._asked.tolerance
        shares = [tolerance * each for each in _ROUGHNESS if tolerance * each > _EXACT]
        if len(self.model.links) * self.model.energy.bucket > _FEW_ROWS:
            shares.append(_EXACT)
        # With a discount V is not the mean age, so it cannot vouch for a rough policy.
        for share in () if self._discount else shares:
            rough = self.certified(cap, share)
            allowed = max(_TOO_ROUGH * tolerance, _EXACT_GAP) * self.least_age(rough)
            if rough.certificate.gap_slots - self._ties_slots <= allowed:
                return rough
            del rough
        return self.certified(cap, 0.0)

    def fewer_sends_settings(self, policy: Policy) -> BackwardSettings:
        sends = policy.metrics.tx_rate * self.model.horizon
        price = _FEWER_SENDS_SHARE * self.mean_age(policy.metrics) * self.total_weight / sends
        return self.pass_settings(policy.age_cap or self.rare_age, _FEWER_SENDS_SHARE / 100, price)

    def mean_age(self, metrics: Metrics) -> float:
        """The one that the objective names."""
        return metrics.aoi if self._asked.objective == "aoi" else metrics.qaoi

    def least_age(self, solution: Solution) -> float:
        """What a tolerance counts from. With outages no plan reaches the bound."""
        gap_slots = 0.0 if self.model.outages else solution.certificate.gap_slots
        return self.mean_age(solution.metrics) - gap_slots

    def metrics(self, timetable: Timetable, cap: int) -> Metrics:
        model = self.model
        return Metrics.of(visits(model, timetable, Stretch.whole(model)), cap, model.latency)

    def pass_settings(self, cap: int, share: float, price: float = 0.0) -> BackwardSettings:
        """Those under which the slack of all steps adds up to about `share` of the mean age.

        At 0 every state gets the same care, also one that is rare or that only a fault reaches.
        """
        model = self.model
        per_step = self._typical_age * self.total_weight / (len(model.links) + 1)
        # Any token count can ask for a knot, but a node has only one at a time.
        slack = max(share * per_step * model.energy.bucket, TIE)
        usual_age = min(self._age_after(_USUAL_WAITS), cap) if share else cap
        return BackwardSettings(
            loss_is_free=model.energy.loss_is_free,
            max_age=model.max_age or 0,
            discount=self._discount or 1.0,
            price=price,
            slack=Slack(slack, usual_age),
            age_cap=cap,
            every_birth=not share,
        )

    def certified(self, cap: int, share: float) -> Solution:
        ages = {limits.age_key(self.scenario): cap, "energy.bucket": self.model.energy.bucket + 1}
        limits.require_at_most(self.scenario, limits.MAX_CALENDAR_KNOTS, "states a slot", ages)
        settings = self.pass_settings(cap, share)
        timetable, bound = self.induct(settings)
        # Nothing is folded below `max_age`, and no switch point may move above it.
        if share > _EXACT and not self.model.max_age:
            timetable.snap(switch_shift(share))
        metrics = self.metrics(timetable, cap)
        gap_slots = self._ties_slots + max(self.mean_age(metrics) - bound, 0.0)
        if self._discount:
            # The slack is then a tie too, and a step may leave out one knot and remove another.
            gap_slots = 3 * self._ties_slots
        return Solution(timetable, metrics, Certificate(gap_slots, cap, ROUTE))

    @property
    def _ties_slots(self) -> float:
        """The most that waiting at every tie can add to the mean age."""
        return TIE * max(len(self.model.links), 1) / self.total_weight

    def induct(self, settings: BackwardSettings) -> tuple[Timetable, float]:
        steps = Steps.of(self.model, self.model.links, [0, self.model.horizon])
        run = BackwardPass(self.model, steps, self.reads, settings)
        with stage("Planning") as report:
            run.run(0, report)
        return run.timetable(), run.mean_age()

    def _age_after(self, waits: int) -> int:
        """The longest gaps between links and reads, and so many typical waits for a delivery."""
        gaps_slots, wait_slots = self._gaps_and_wait
        return gaps_slots + waits * wait_slots

    @cached_property
    def _gaps_and_wait(self) -> tuple[int, int]:
        model, links = self.model, self.model.links
        success = float(1 - model.loss[links].mean()) if len(links) else 0.0
        gaps = (
            np.diff(each, prepend=0, append=model.horizon) for each in (links, self.reads.slots)
        )
        share, length_s = model.outages or (0.0, 0.0)
        wait_slots = model.energy.wait_slots(len(links) / model.horizon, success * (1 - share))
        wait_slots += math.ceil(min(length_s / model.timeline.slot_s, model.horizon))
        return sum(int(each.max()) for each in gaps), wait_slots

    @cached_property
    def _typical_age(self) -> float:
        """A low guess at the optimum: reads wait for a link, and share the deliveries."""
        model, reads = self.model, self.reads
        last_link = np.append(-1, model.links)[np.searchsorted(model.links, reads.slots)]
        since_link = float(np.average(reads.slots - last_link, weights=reads.weights))
        tokens = model.energy.bucket + float(model.energy.rate) * model.horizon
        unserved = model.horizon / 2 * (1 / tokens - 1 / self.total_weight)
        return min(max(since_link, unserved), model.max_age or np.inf)


def switch_shift(share: float) -> float:
    """The share by which switch points may move, for a small part of that share of the mean age.

    Sending gains nothing at a switch point, so the cost grows with the square of the move.
    """
    return math.sqrt(share) / 2
