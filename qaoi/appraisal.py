"""All that solve, build and report say of a plan, in words and as JSON, so that they agree."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from qaoi_offline.base.errors import log
from qaoi_offline.base.progress import stage
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.battery import format_days, three_figures
from qaoi_offline.site.contacts import OrbitNotes, orbit_notes
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.channel import TYPICAL_OUTAGES
from qaoi_offline.solver.airtime import Airtime
from qaoi_offline.solver.baselines import best_baseline, compare, summaries
from qaoi_offline.solver.battery_life import (
    BatteryEstimate,
    estimate,
    lasting_share,
    warn_if_a_part_is_left_out,
)
from qaoi_offline.solver.fallback import outlook
from qaoi_offline.solver.fewer_sends import FewerSends, fewer_sends
from qaoi_offline.solver.lasting import NOTICEABLE, Lasting
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.what_if import HIGHER_MASK_DEGREES, WrongGuesses, wrong_guesses

if TYPE_CHECKING:
    from qaoi_codegen.manifest import Manifest

# Below this ratio of ages, a rule of thumb is as good as the plan.
_WORTHWHILE = 1.05
# A baseline is pointed out if it needs under this share of the attempts, and adds under this share
# of the time between queries to the age.
_FAR_FEWER, _HARDLY_OLDER = 0.6, 0.02


def warn_of_budgets(scenario: Scenario, airtime: Airtime, battery: BatteryEstimate | None) -> None:
    """Of a battery that does not last, and of readings that the messages do not carry."""
    if battery and (problem := battery.shortfall(scenario)):
        afforded = battery.battery.attempts_per_day
        if afforded and (lost := airtime.readings_lost_at(afforded / battery.attempts_per_day)):
            problem += f"; at the lower rate {lost}"
        log.warning(problem)
    warn_if_a_part_is_left_out(scenario)
    if problem := airtime.warning:
        log.warning(str(scenario.error("node.sample_every", problem)))


def describe_tolerance(scenario: Scenario) -> str | None:
    asked = scenario.settings.policy
    if asked.tolerance_slots:
        return format_seconds(asked.tolerance_slots * float(scenario.timeline.slot_s))
    return f"{100 * asked.tolerance:g}%" if asked.tolerance else None


@dataclass(frozen=True)
class Appraisal:
    policy: Policy
    baselines: dict[str, Metrics | None]
    lasting: Lasting | None
    """None where a long deployment has no bounded age."""
    airtime: Airtime
    battery: BatteryEstimate | None
    """Like the airtime, it is for a long deployment."""
    orbits: OrbitNotes
    fewer_sends: FewerSends | None
    fallback_qaoi: float | None
    """The age to expect once a calendar has ended, if that is known."""

    @classmethod
    def of(cls, policy: Policy, built: "Manifest | None" = None) -> "Appraisal":
        """`built` is the manifest of this policy's bundle, which knows its own fallback."""
        lasting = Lasting.if_any(policy)
        airtime = Airtime.of(lasting or Lasting.unchanged(policy))
        battery = estimate(policy, lasting.metrics.tx_rate if lasting else None)
        warn_of_budgets(policy.scenario, airtime, battery)
        with stage("Evaluating the fallback"):
            later = None if built else outlook(policy)
        return cls(
            policy,
            compare(policy),
            lasting,
            airtime,
            battery,
            orbit_notes(policy.scenario),
            fewer_sends(policy),
            built.fallback_qaoi if built else later.qaoi if later else None,
        )

    @property
    def lasting_differs(self) -> bool:
        """Whether the plan's own age at query would mislead, so that the lasting one leads."""
        own = self.policy.metrics.qaoi
        return self.lasting is not None and abs(self.lasting.metrics.qaoi / own - 1) > NOTICEABLE

    @cached_property
    def lasting_baselines(self) -> dict[str, Metrics | None]:
        if self.lasting is None:
            return dict.fromkeys(self.baselines)
        return self.lasting.baselines(self.policy, self.baselines)

    @cached_property
    def if_wrong(self) -> WrongGuesses:
        return wrong_guesses(self.policy)

    @property
    def leading(self) -> Metrics:
        """The figures of the headline."""
        return (
            self.lasting.metrics if self.lasting and self.lasting_differs else self.policy.metrics
        )

    @property
    def leading_baselines(self) -> dict[str, Metrics | None]:
        return self.lasting_baselines if self.lasting_differs else self.baselines

    @property
    def best_baseline(self) -> str | None:
        """The one that the headline compares with, if any could be computed."""
        return best[0] if (best := best_baseline(self.leading_baselines)) else None

    def comparison(self) -> str:
        """The sentence that follows the leading age at query."""
        if (found := best_baseline(self.leading_baselines)) is None:
            return "No baseline could be computed."
        name, best = found
        ratio = best.qaoi / self.leading.qaoi
        verdict = f"which is {ratio:,.1f} times as old"
        if ratio < _WORTHWHILE:
            verdict = "so planning gains little or nothing here"
        return (
            f"On the same budget the best baseline, {name}, gives {self._time(best.qaoi)}, "
            f"{verdict}."
        )

    def own_dates(self) -> str | None:
        """The plan's own age at query and why it differs, where the lasting one leads."""
        if self.lasting is None or not self.lasting_differs:
            return None
        own, timeline = self.policy.metrics, self.policy.model.timeline
        cause = "as its dates, and its start with a full bucket, are not typical"
        if self.policy.scenario.settings.follows_the_seasons:
            cause = "as the reads or the harvest change with the season"
        elif lasting_share(self.policy) < 0.99 and own.qaoi < self.leading.qaoi:
            cause = "as it also spends the full bucket that it starts with"
        days = format_days(timeline.slots / timeline.slots_per_day)
        text = f"Over its own {days} this plan gives {self._time(own.qaoi)}, {cause}."
        if (bucket := self.lasting.run.model.energy.bucket) < self.policy.model.energy.bucket:
            text += f" To be quick, the long deployment is reckoned with a bucket of {bucket}."
        return text

    def headline(self) -> str:
        span = ", over a long deployment" if self.lasting_differs else ""
        age = f"When it is read, the data is {self._time(self.leading.qaoi)} old on average{span}."
        return "\n".join(filter(None, (age, self.comparison(), self.own_dates())))

    def facts(self) -> dict[str, str]:
        """By topic, a sentence or two on what the plan costs and what it rests on."""
        facts = {
            "outages": self._outages(),
            "if wrong": self._if_wrong(),
            "waste": self._describe_fewer_sends(),
            "fresh enough": self._fresh_enough(),
            "tolerance": self._tolerance(),
            "latency": self._latency(),
            "airtime": self._airtime(),
            "battery": self.battery and self.battery.describe_life(),
            "charge": self.battery and self.battery.describe_charge(),
            "orbits": self.orbits.summary,
            "fallback": self._fallback(),
        }
        return {topic: text for topic, text in facts.items() if text}

    def summary(self) -> dict[str, Any]:
        """For JSON, beside the policy's own metrics."""
        end, asked = self.policy.scenario.valid_until, self.policy.scenario.settings.policy
        baselines, best = summaries(self.baselines), best_baseline(self.baselines)
        for name, lasting in self.lasting_baselines.items():
            if baselines[name]:
                baselines[name]["lasting_qaoi"] = lasting and lasting.qaoi
        return {
            "lasting_qaoi": self.lasting and self.lasting.metrics.qaoi,
            "baselines": baselines,
            "best_baseline": best and best[0],
            "tolerance": asked.tolerance or asked.tolerance_slots / self._least_age(),
            "if_wrong": asdict(self.if_wrong),
            "thrift": self.fewer_sends and asdict(self.fewer_sends),
            "latency": self.policy.model.latency,
            "airtime": self.airtime.summary(),
            "battery": self.battery and self.battery.summary(),
            "orbits": asdict(self.orbits) if self.orbits.summary else None,
            "fallback": end and {"since": iso_utc(end), "qaoi": self.fallback_qaoi},
        }

    def _outages(self) -> str | None:
        outages, certificate = self.policy.model.outages, self.policy.certificate
        if outages is None:
            return None
        text = (
            f"The link is {outages.describe()}. The plan is the best found, and may not be the best"
        )
        if certificate is None:
            return f"{text}."
        bound = self._time(max(self._objective_age() - certificate.gap_slots, 1))
        return f"{text}; even a node that could see the outages would get no less than {bound}."

    def _if_wrong(self) -> str | None:
        found, model = self.if_wrong, self.policy.model
        typical = f"the link is {TYPICAL_OUTAGES.describe()}, as on one real tracker"
        guesses = {
            f"the mask is {HIGHER_MASK_DEGREES}° higher": found.higher_mask,
            "half as many tries get through": found.half_get_through,
            typical: found.typical_outages,
        }
        if not (ages := [f"{self._time(age)} if {text}" for text, age in guesses.items() if age]):
            return None
        span = ""
        if found.slots:
            days = format_days(found.slots / model.timeline.slots_per_day)
            span = f" over its {'own' if found.slots == model.horizon else 'first'} {days}"
        return f"This plan gives {self._time(found.as_planned)}{span}, but {'; '.join(ages)}."

    def _describe_fewer_sends(self) -> str | None:
        if (fewer := self.fewer_sends) is None:
            return None
        tx_rate, per_day = self.policy.metrics.tx_rate, self.policy.model.timeline.slots_per_day
        # Enough to cover what that policy gave up, in whole per cent.
        tolerance = (math.floor(100 * fewer.given_up) + 1) / 100
        return (
            f"Most of the budget buys nothing: {fewer.tx_rate * per_day:,.1f} attempts a day, "
            f"rather than {tx_rate * per_day:,.1f}, give data that is only {fewer.given_up:.1%} "
            f"older. Set policy.tolerance = {tolerance:g} to drop such attempts."
            + self._readings_lost_at(fewer.tx_rate / tx_rate)
        )

    def _fresh_enough(self) -> str | None:
        asked, own = self.policy.scenario.settings.policy, self.leading
        if asked.tolerance or asked.tolerance_slots or asked.objective != "qaoi":
            return None
        per_day = self.policy.model.timeline.slots_per_day
        modest = {
            name: each
            for name, each in self.leading_baselines.items()
            if each
            and each.tx_rate < _FAR_FEWER * own.tx_rate
            and _WORTHWHILE * own.qaoi < each.qaoi < own.qaoi + _HARDLY_OLDER / own.query_rate
        }
        if (found := best_baseline(modest)) is None:
            return None
        name, best = found
        given_up_s = (best.qaoi - own.qaoi) * float(self.policy.model.timeline.slot_s)
        time = (
            f"{math.ceil(given_up_s / 60)}min" if given_up_s > 45 else f"{math.ceil(given_up_s)}s"
        )
        return (
            f"{own.tx_rate * per_day:,.1f} attempts a day buy {self._time(own.qaoi)}, where {name} "
            f"gets {self._time(best.qaoi)} from {best.tx_rate * per_day:,.1f}. If that is fresh "
            f'enough, set policy.tolerance = "{time}" and save the attempts.'
            + self._readings_lost_at(best.delivery_rate / own.delivery_rate)
        )

    def _readings_lost_at(self, share: float) -> str:
        return f" But then {lost}." if (lost := self.airtime.readings_lost_at(share)) else ""

    def _objective_age(self) -> float:
        metrics = self.policy.metrics
        is_at_query = self.policy.scenario.settings.policy.objective == "qaoi"
        return metrics.qaoi if is_at_query else metrics.aoi

    def _least_age(self) -> float:
        """What a tolerance counts from: a bound, or with outages about the plan's own age."""
        certificate = None if self.policy.model.outages else self.policy.certificate
        return max(self._objective_age() - (certificate.gap_slots if certificate else 0), 1)

    def _tolerance(self) -> str | None:
        allowed, certificate = describe_tolerance(self.policy.scenario), self.policy.certificate
        if allowed is None or certificate is None:
            return None
        if self.policy.model.outages:
            return (
                f"For fewer attempts and smaller tables, the plan gives up at most {allowed} of "
                "the least mean age that was found."
            )
        share = f": {certificate.gap_slots / self._least_age():.2%}"
        return (
            f"For fewer attempts and smaller tables, the plan gives up at most "
            f"{self._time(certificate.gap_slots)} of the mean age{share * allowed.endswith('%')}, "
            f"where policy.tolerance allows {allowed}."
        )

    def _airtime(self) -> str:
        text, scenario = f"{self.airtime.describe()}.", self.policy.scenario
        if budget := scenario.credits_per_month:
            tokens = float(scenario.settings.energy.rate) * scenario.timeline.slots_per_day
            text += f" The budget of {budget:,.0f} pays for {three_figures(tokens)} messages a day."
        if self.lasting and (head_start := 1 - lasting_share(self.policy)) >= 0.01:
            own = self.policy.metrics.delivery_rate * scenario.timeline.slots_per_day
            text += (
                f" Over its own dates the plan has {own:.3g} messages a day. The first full bucket "
                f"pays for {head_start:.0%} of them."
            )
        return text

    def _fallback(self) -> str | None:
        scenario = self.policy.scenario
        if scenario.valid_until is None:
            return None
        end = scenario.valid_until.astimezone(scenario.settings.zone)
        text = f"The plan ends on {end:%Y-%m-%d}. From then the node follows its fallback"
        if self.fallback_qaoi is None:
            return f"{text}, for which there is no estimate."
        age = self._time(self.fallback_qaoi)
        return f"{text}; in its first two months the data is about {age} old when read."

    def _latency(self) -> str | None:
        if not (slots := self.policy.model.latency):
            return None
        return f"Every age includes the {self._time(slots)} from a delivery until it can be read."

    def _time(self, slots: float) -> str:
        return format_seconds(slots * float(self.policy.model.timeline.slot_s))
