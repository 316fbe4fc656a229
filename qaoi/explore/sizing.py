"""The least token rate with which each policy reaches a target age at query, for good.

More tokens need not help: a fixed interval or a steady refill falls in and out of step with the
queries, and a policy that minimises one figure may give way on another. So a search bisects
only within runs of rates over which the age falls, and tries the runs from the lowest up.
"""

import math
from bisect import bisect_left
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import groupby

from qaoi.explore.rates import candidate_rates, rate_text
from qaoi_offline.base.errors import QaoiError, Unbounded, log
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.airtime import Airtime
from qaoi_offline.solver.baselines import BASELINES, baseline
from qaoi_offline.solver.battery_life import BatteryEstimate
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.lasting import OPTIMAL, Lasting
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.processes import build_model

_SOLVED = (OPTIMAL, "aoi")
_RUNS_BELOW_A_CROSSING = 3
_SCREENED_DAYS, _SCREENED_QUERIES, _SCREEN_MARGIN = 28, 5, 1.5
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Target:
    age_slots: float
    percentile: float | None
    """None for the mean."""

    def age_of(self, lasting: Lasting) -> float:
        if self.percentile is None:
            return lasting.metrics.qaoi
        return lasting.run.ages(lasting.policy).percentile(self.percentile)

    def is_met_by(self, age_slots: float) -> bool:
        return age_slots <= self.age_slots * _SLACK


@dataclass(frozen=True)
class Probe:
    """A policy's long run at one rate, in tokens per slot.

    The age is infinite where it has no bound.
    """

    rate: Fraction
    age_slots: float
    tx_rate: float = 0
    cap_mass: float = 0
    attempts_per_token: float = 1
    """Above 1 where a lost message keeps its token."""
    airtime: Airtime | None = None
    """Where the rate meets the target."""

    def battery(self, scenario: Scenario) -> BatteryEstimate | None:
        """If every token is spent, so that a battery which lasts also affords the rate."""
        attempts_per_day = self.rate * self.attempts_per_token * scenario.timeline.slots_per_day
        battery = scenario.battery
        return BatteryEstimate(battery, attempts_per_day) if battery else None


@dataclass(frozen=True)
class Need:
    """The least rate that reaches the target or, if none does, the best that the policy can do."""

    reachable: bool
    probe: Probe
    rate_that_misses: Fraction | None = None
    """The next candidate below."""


def size(scenario: Scenario, target: Target) -> dict[str, Need | None]:
    """By policy, the optimal one first; None for a baseline that is too large to compute."""
    model = build_model(scenario)
    if model.max_age is not None and model.max_age <= target.age_slots:
        raise scenario.error(
            "policy.max_age",
            f"ages stop at {model.max_age:,} slots, so any rate meets the target; remove it",
        )
    rates = candidate_rates(scenario, model)
    optimum = _Search(scenario, model, target, OPTIMAL, rates).need(model.energy.rate)
    if model.max_age and target.percentile is None and optimum.probe.cap_mass > 1e-3:
        log.warning(
            f"{scenario.path}: policy.max_age: ages stop there in {optimum.probe.cap_mass:.1%} of "
            "slots, so the real mean is higher and needs more tokens; remove it"
        )
    needs: dict[str, Need | None] = {OPTIMAL: optimum}
    for name in BASELINES:
        try:
            needs[name] = _Search(scenario, model, target, name, rates).need(optimum.probe.rate)
        except QaoiError as error:
            log.warning(f"the baseline {name!r} is left out: {error}")
            needs[name] = None
    return needs


class _Search:
    def __init__(
        self, scenario: Scenario, model: Model, target: Target, name: str, rates: list[Fraction]
    ) -> None:
        self._scenario, self._model, self._target = scenario, model, target
        self._name, self._rates = name, rates
        self._probes: dict[Fraction, Probe] = {}

    def need(self, guess: Fraction) -> Need:
        # With a token every slot the bucket stays full, and no policy can ask for more.
        if not self._meets(self._rates[-1]):
            return Need(False, self._probe(self._rates[-1]))
        least = self._crossing(guess)
        while (lower := self._lower_than(least, guess)) < least:
            least = lower
        index = bisect_left(self._rates, least)
        return Need(True, self._probe(least), self._rates[index - 1] if index else None)

    def _crossing(self, guess: Fraction) -> Fraction:
        """A rate that meets the target where the one below misses, by doubling and bisection."""
        rates, last = self._rates, len(self._rates) - 1
        low = high = bisect_left(rates, guess or Fraction(1, 100))
        while not self._meets(rates[high]):
            low, high = high, min(max(bisect_left(rates, 2 * rates[high]), high + 1), last)
        while low > 0 and self._meets(rates[low]):
            low, high = min(bisect_left(rates, rates[low] / 2), low - 1), low
        return self._bisect(rates[low : high + 1])

    def _lower_than(self, least: Fraction, guess: Fraction) -> Fraction:
        """A rate below `least` that also meets the target, or else `least`."""
        floor = min(least, guess) / 2
        below = self._rates[bisect_left(self._rates, floor) : bisect_left(self._rates, least)]
        runs = [list(run) for _, run in groupby(below, self._run_of)]
        if self._name in _SOLVED:
            runs = runs[-_RUNS_BELOW_A_CROSSING:]  # Each try is a whole solve.
        met = (run for run in runs if self._may_meet(run[-1]) and self._meets(run[-1]))
        return next(map(self._bisect, met), least)

    def _run_of(self, rate: Fraction) -> Hashable:
        if self._model.has_refill_cycle:
            return rate
        energy, settings = self._model.energy, self._scenario.settings.policy
        if not energy.steady:
            if self._name == "fixed":
                return rate and math.ceil(1 / rate)  # its interval
            minimises_target = (
                self._name == OPTIMAL
                and settings.objective == "qaoi"
                and settings.discount is None
                and self._target.percentile is None
            )
            if minimises_target or self._name not in _SOLVED:
                return None  # One more token can only add a send.
        return _two_figures_up(rate * 86400 / self._model.timeline.slot_s)

    def _bisect(self, run: Sequence[Fraction]) -> Fraction:
        """The last of `run` is known to meet the target."""
        return run[bisect_left(run, True, hi=len(run) - 1, key=self._meets)]

    def _meets(self, rate: Fraction) -> bool:
        return self._target.is_met_by(self._probe(rate).age_slots)

    def _probe(self, rate: Fraction) -> Probe:
        if rate not in self._probes:
            per_day = rate * self._model.timeline.slots_per_day
            try:
                with stage(f"{self._name} at {per_day:.4g} a day"):
                    self._probes[rate] = self._measured(rate)
            except Unbounded:
                if self._name == OPTIMAL and rate == 1:
                    raise
                self._probes[rate] = Probe(rate, math.inf)
        return self._probes[rate]

    def _at(self, rate: Fraction) -> tuple[Scenario, Model]:
        scenario = self._scenario.with_values(settings_for(self._scenario, rate))
        return scenario, replace(self._model, energy=replace(self._model.energy, rate=rate))

    def _may_meet(self, rate: Fraction) -> bool:
        """Hundreds of rates may be tried, and a calendar's first weeks rule out most of them."""
        scenario, model = self._at(rate)
        if self._name in _SOLVED or not isinstance(model, CalendarModel):
            return True
        start = model.first(round(_SCREENED_DAYS * model.timeline.slots_per_day))
        if start.query_probability.sum() < _SCREENED_QUERIES:
            return True
        ages = baseline(scenario, start, self._name).metrics.qaoi_distribution
        age_slots = ages.percentile(p) if (p := self._target.percentile) else ages.mean
        return age_slots <= _SCREEN_MARGIN * self._target.age_slots

    def _measured(self, rate: Fraction) -> Probe:
        lasting = Lasting.planned(*self._at(rate), self._name)
        model, metrics = lasting.run.model, lasting.metrics
        pays_by_delivery = model.energy.loss_is_free and metrics.delivery_rate
        return Probe(
            rate,
            age_slots := self._target.age_of(lasting),
            metrics.tx_rate,
            metrics.cap_mass,
            metrics.tx_rate / metrics.delivery_rate if pays_by_delivery else 1,
            Airtime.of(lasting) if self._target.is_met_by(age_slots) else None,
        )


def settings_for(scenario: Scenario, rate: Fraction) -> dict[str, str]:
    """The keys that give `scenario` this rate, with those that a battery or credits implied."""
    values = {"energy.rate": rate_text(rate, scenario.timeline.slot_s)}
    energy, written = scenario.settings.energy, scenario.document.get("energy", {})
    for key in ("refill", "charge"):
        if key not in written and getattr(energy, key) != type(energy).model_fields[key].default:
            values[f"energy.{key}"] = getattr(energy, key)
    return values


def _two_figures_up(value: Fraction) -> Fraction:
    unit = Fraction(10) ** (math.floor(math.log10(value or 1)) - 1)
    return math.ceil(value / unit) * unit
