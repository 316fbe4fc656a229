"""From attempts to the [channel] lines to use, and what they would gain."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from qaoi_field.attempts import Attempts, Recovery, counted, recover
from qaoi_field.bursts import Bursts, find_bursts
from qaoi_field.fit import CONFIDENCE, LEAST_ODDS, Estimate, Fit, fit
from qaoi_field.links import links_at
from qaoi_field.outage_fit import OutageFit, fit_outages
from qaoi_field.plans import Plan
from qaoi_field.traffic import Traffic
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel
from qaoi_offline.site.scenario.channel import ChannelWithOutages
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.what_if import on_channel_of, replanned

Verdict = Literal["differs", "agrees", "too_short", "unknown"]

LEAST_ATTEMPTS, ATTEMPTS_TO_AGREE = 30, 100
# A node strays from its bundle after faults. A scenario may also have been edited since.
_LEAST_EXPLAINED_BY_BUNDLE, _LEAST_EXPLAINED_BY_SCENARIO = 0.6, 0.85
_MOST_WITHOUT_LINK = 0.1


@dataclass(frozen=True, eq=False)
class Advice:
    verdict: Verdict
    """How the attempts compare with the scenario's channel."""
    reason: str
    attempts: int = 0
    """Those whose time is known."""
    fit: Fit | None = None
    by_elevation: bool = False
    bursts: Bursts | None = None
    values: dict[str, Any] = field(default_factory=dict)
    """The keys of [channel] to set."""
    as_planned: Metrics | None = None
    replanned: Metrics | None = None
    """These two are on the fitted channel."""
    explained: float | None = None
    """The share of the gaps between deliveries in which our node did as its plan says."""
    outages: OutageFit | None = None
    """None for a kind of channel that cannot have any."""

    @property
    def lines(self) -> str | None:
        lines = [f"{key} = {json.dumps(value)}" for key, value in self.values.items()]
        return "\n".join(["[channel]", *lines]) if lines else None

    @property
    def settings(self) -> dict[str, Any]:
        """`values`, for `Scenario.with_values`."""
        return {f"channel.{key}": value for key, value in self.values.items()}

    def summary(self) -> dict[str, Any]:
        losses = self.fit.loss.items() if self.fit else ()
        return {
            "verdict": self.verdict,
            "reason": self.reason,
            "attempts": self.attempts,
            "explained": self.explained,
            "confidence": CONFIDENCE,
            "mask": _interval(self.fit.mask) if self.fit and self.fit.mask else None,
            "loss": [
                {"elevation": elevation if self.by_elevation else None, **_interval(loss)}
                for elevation, loss in losses
            ],
            "bursts": self.bursts and asdict(self.bursts),
            "outages": self.outages and _outage_summary(self.outages),
            "channel": self.values or None,
            "lines": self.lines,
            "qaoi_as_planned": self.as_planned and self.as_planned.qaoi,
            "qaoi_replanned": self.replanned and self.replanned.qaoi,
        }


def advise(traffic: Traffic, plan: Plan) -> Advice:
    if not traffic.attempts and not traffic.ours:
        return Advice(
            "unknown",
            "Another firmware's messages do not show the attempts that failed, so the channel is "
            "not fitted. Add a CSV of attempts, headed time,delivered.",
        )
    if _has_undated_orbits(plan.given):
        return Advice(
            "unknown",
            "The scenario's orbits are tied to no date, so the channel is not fitted. Give the "
            "node's bundle, or real satellites.",
        )
    if traffic.attempts:
        return _from_attempts(Attempts.logged(traffic.attempts), plan, is_logged=True)
    if isinstance(recovery := _recovered(traffic, plan), Advice):
        return recovery
    advice = _from_attempts(recovery.attempts, plan, is_logged=False)
    return replace(advice, explained=recovery.explained)


def _from_attempts(attempts: Attempts, plan: Plan, is_logged: bool) -> Advice:
    if attempts.count < LEAST_ATTEMPTS:
        return _too_short(attempts.count)
    try:
        return _fitted(attempts, plan, is_logged)
    except InputError as error:
        return Advice("unknown", f"The channel is not fitted: {error}", attempts.count)


def _recovered(traffic: Traffic, plan: Plan) -> Recovery | Advice:
    layout = plan.policy.layout
    if layout.size != layout.period:
        return Advice(
            "unknown",
            "This plan depends on what the node hears, so its failed attempts cannot be placed. "
            "Add a CSV of attempts, headed time,delivered.",
        )
    if (attempts := counted(traffic)[0]) < LEAST_ATTEMPTS:
        return _too_short(attempts)
    recovery = recover(traffic, plan)
    least = _LEAST_EXPLAINED_BY_BUNDLE if plan.bundle else _LEAST_EXPLAINED_BY_SCENARIO
    if recovery and recovery.explained >= least:
        return recovery
    share = recovery.explained if recovery else 0
    mend = "Give the bundle that the node ran, and choose its dates with --since and --until."
    if plan.bundle:
        mend = (
            "Resets and other faults take a node off its plan. If it ran another plan for a part "
            "of the log, leave that out with --since and --until."
        )
    return Advice(
        "unknown",
        f"This plan explains {share:.0%} of the log, so the failed attempts cannot be placed. "
        + mend,
    )


def _too_short(attempts: int) -> Advice:
    return Advice(
        "too_short",
        f"The log is too short to tell what the channel is: it shows {attempts} "
        f"attempt{'s' * (attempts != 1)}. A gross error shows in about {LEAST_ATTEMPTS}, and a "
        f"lesser one takes {ATTEMPTS_TO_AGREE} or more.",
        attempts,
    )


def _fitted(attempts: Attempts, plan: Plan, is_logged: bool) -> Advice:
    count, meanings = attempts.count, links_at(plan, attempts.times_s, is_logged)
    if not meanings:
        return Advice("unknown", "A Markov channel's states are not in a log, so it is not fitted.")
    if not attempts.delivered.any():
        return Advice("unknown", "No attempt got through; check the modem and its antenna.", count)
    fits = [found for links in meanings if (found := fit(attempts, *links))]
    best = max(fits, key=lambda each: each.log_evidence, default=None)
    astray = float(np.mean(best.elevations[best.delivered] < 0)) if best else 1.0
    if not best or astray > _MOST_WITHOUT_LINK:
        return Advice(
            "unknown",
            f"{astray:.0%} of the deliveries came when the scenario has no satellite in view, so "
            "the channel is not fitted. Check the site, the passes, and the log's time zone.",
            count,
        )
    channel, bursts, outages = plan.scenario.settings.channel, find_bursts(best), None
    if isinstance(channel, ChannelWithOutages):
        outages = fit_outages(best, channel.outages)
        best = outages.fit
    differs = best.log_odds > math.log(LEAST_ODDS)
    if not differs and count < ATTEMPTS_TO_AGREE:
        return _too_short(count)
    relation = "differ from" if differs else "agree with"
    advice = Advice(
        "differs" if differs else "agrees",
        f"The {count:,} attempts {relation} the scenario's channel.",
        count,
        best,
        isinstance(channel, OrbitChannel),
        bursts,
        _values(best, plan.scenario) | (outages.values(channel.outages) if outages else {}),
        outages=outages,
    )
    return _with_gain(advice, plan)


def _values(found: Fit, scenario: Scenario) -> dict[str, Any]:
    channel = scenario.settings.channel
    curve = [[round(elevation), round(loss.value, 2)] for elevation, loss in found.loss.items()]
    if not isinstance(channel, OrbitChannel):
        by_phase = isinstance(channel.loss, list)
        return {} if by_phase else {"loss": curve[0][1]}
    if found.mask:
        # A mask too low costs far more than one too high, so lean to the top of its interval.
        mask: float = round((found.mask.value + found.mask.high - 0.5) / 2)
    else:
        lowest_tried = math.floor(found.elevations[found.elevations >= 0].min())
        mask = min(channel.min_elevation, lowest_tried)
    is_level = len({loss for _, loss in curve}) == 1
    return {
        "min_elevation": int(mask) if float(mask).is_integer() else mask,
        "loss": curve[0][1] if is_level else curve,
    }


def _with_gain(advice: Advice, plan: Plan) -> Advice:
    if not advice.values:
        return advice
    planned = plan.outlook
    flown = on_channel_of(planned, planned.scenario.with_values(advice.settings))
    assert flown is not None
    best = replanned(flown)
    losses = best.model.clocked_loss
    assert losses is not None
    if not advice.by_elevation and (losses[losses < 1] != advice.values["loss"]).any():
        reason = f"{advice.reason} The file of windows has losses of its own; change them there."
        return replace(advice, reason=reason, values={})
    return replace(advice, as_planned=flown.metrics, replanned=best.metrics)


def _has_undated_orbits(scenario: Scenario) -> bool:
    channel = scenario.settings.channel
    if not isinstance(channel, OrbitChannel) or scenario.settings.clock.start:
        return False
    designs = [channel.walker] if channel.walker else channel.kepler or []
    return any(design.epoch is None for design in designs)


def _outage_summary(found: OutageFit) -> dict[str, Any]:
    share, length_s = (each and _interval(each) for each in (found.share, found.length_s))
    return {"verdict": found.verdict, "share": share, "length_s": length_s}


def _interval(estimate: Estimate) -> dict[str, Any]:
    value, low, high = (round(each, 3) for each in estimate)
    return {"value": value, "interval": [low, high]}
