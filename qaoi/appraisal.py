"""All that solve, build and report say of a plan, in words and as JSON, so that they agree."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from qaoi_offline.base.errors import log
from qaoi_offline.base.progress import stage
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.contacts import OrbitNotes, orbit_notes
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
from qaoi_offline.solver.lasting import Lasting
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Policy

if TYPE_CHECKING:
    from qaoi_codegen.manifest import Manifest

# Below this ratio of ages, a rule of thumb is as good as the plan.
_WORTHWHILE = 1.05


def warn_of_budgets(policy: Policy) -> None:
    """Of a battery that does not last, and of readings that the messages do not carry."""
    scenario = policy.scenario
    if battery := estimate(policy):
        battery.warn_if_short(scenario)
    warn_if_a_part_is_left_out(scenario)
    if problem := Airtime.of(Lasting.unchanged(policy)).warning:
        log.warning(str(scenario.error("node.sample_every", problem)))


@dataclass(frozen=True)
class Appraisal:
    policy: Policy
    baselines: Mapping[str, Metrics | None]
    airtime: Airtime
    battery: BatteryEstimate | None
    orbits: OrbitNotes
    fewer_sends: FewerSends | None
    fallback_qaoi: float | None
    """The age to expect once a calendar has ended, if that is known."""

    @classmethod
    def of(cls, policy: Policy, built: "Manifest | None" = None) -> "Appraisal":
        """`built` is the manifest of this policy's bundle, which knows its own fallback."""
        scenario = policy.scenario
        warn_of_budgets(policy)
        with stage("Evaluating the fallback"):
            later = None if built else outlook(policy)
        return cls(
            policy,
            compare(policy),
            Airtime.of(Lasting.unchanged(policy)),
            estimate(policy),
            orbit_notes(scenario),
            fewer_sends(policy),
            built.fallback_qaoi if built else later.qaoi if later else None,
        )

    @property
    def best_baseline(self) -> str | None:
        """The one with the least age at query, if any could be computed."""
        return best[0] if (best := best_baseline(self.baselines)) else None

    def comparison(self) -> str:
        """The sentence that follows the plan's own age at query."""
        if (found := best_baseline(self.baselines)) is None:
            return "No baseline could be computed."
        name, best = found
        ratio = best.qaoi / self.policy.metrics.qaoi
        verdict = f"which is {ratio:,.1f} times as old"
        if ratio < _WORTHWHILE:
            verdict = "so planning gains little or nothing here"
        return (
            f"On the same budget the best baseline, {name}, gives {self._time(best.qaoi)}, "
            f"{verdict}."
        )

    def headline(self) -> str:
        age = self._time(self.policy.metrics.qaoi)
        return f"When it is read, the data is {age} old on average.\n{self.comparison()}"

    def facts(self) -> dict[str, str]:
        """By topic, a sentence or two on what the plan costs and what it rests on."""
        facts = {
            "waste": self._describe_fewer_sends(),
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
        end = self.policy.scenario.valid_until
        return {
            "baselines": summaries(self.baselines),
            "best_baseline": self.best_baseline,
            "tolerance": self.policy.scenario.settings.policy.tolerance,
            "thrift": self.fewer_sends and asdict(self.fewer_sends),
            "latency": self.policy.model.latency,
            "airtime": self.airtime.summary(),
            "battery": self.battery and self.battery.summary(),
            "orbits": asdict(self.orbits) if self.orbits.summary else None,
            "fallback": end and {"since": iso_utc(end), "qaoi": self.fallback_qaoi},
        }

    def _describe_fewer_sends(self) -> str | None:
        if (fewer := self.fewer_sends) is None:
            return None
        per_day = self.policy.model.timeline.slots_per_day
        # Enough to cover what the fewer policy gave up, in whole per cent.
        tolerance = (math.floor(100 * fewer.given_up) + 1) / 100
        return (
            f"Most of the budget buys nothing: {fewer.tx_rate * per_day:,.1f} sends a day, rather "
            f"than {self.policy.metrics.tx_rate * per_day:,.1f}, give data that is only "
            f"{fewer.given_up:.1%} older. Set policy.tolerance = {tolerance:g} to drop such sends."
        )

    def _tolerance(self) -> str | None:
        asked, metrics = self.policy.scenario.settings.policy, self.policy.metrics
        if not asked.tolerance or (certificate := self.policy.certificate) is None:
            return None
        age = metrics.qaoi if asked.objective == "qaoi" else metrics.aoi
        share = certificate.gap_slots / max(age - certificate.gap_slots, 1)
        return (
            f"For fewer sends and smaller tables, the plan gives up at most "
            f"{self._time(certificate.gap_slots)} of the mean age: {share:.2%}, where "
            f"policy.tolerance allows {100 * asked.tolerance:g}%."
        )

    def _airtime(self) -> str:
        text = f"{self.airtime.describe()}."
        if (head_start := 1 - lasting_share(self.policy)) >= 0.01:
            text += f" The first full bucket pays for {head_start:.0%} of them."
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
