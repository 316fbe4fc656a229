"""What a flashed plan gives under a new scenario, and whether the new plan is worth a visit."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from typing import Any

import numpy as np

from qaoi_node.update_format import NUMBERS
from qaoi_offline.base.arrays import Flags
from qaoi_offline.base.errors import QaoiError, muted
from qaoi_offline.base.progress import stage
from qaoi_offline.base.timeline import Timeline, iso_utc
from qaoi_offline.base.units import format_seconds
from qaoi_offline.solver.battery_life import lasting_share
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.steps import DeferredRules, Timetable
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.fallback import Fallback
from qaoi_offline.solver.lasting import OPTIMAL, Lasting
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.solve import solve

HOLDS_WITHIN = 0.1
"""The share by which a plan that still holds may raise the mean age."""
_SAME_BUDGET = 1.02
_MOST_LATER_SLOTS = 200_000


@dataclass(frozen=True)
class Replacement:
    """Ages are exact expectations over the new plan's dates, in its slots."""

    slot_s: float
    qaoi: float | None
    """Of the old plan, and of its fallback on dates that it lacks. None if it cannot be told."""
    fresh_qaoi: float
    fallback_qaoi: float | None = None
    """Of the old fallback alone, where that would do better than the old plan."""
    ends: datetime | None = None
    """When the old plan does, if that is before the new one."""
    holds_until_it_ends: bool = False
    reasons: tuple[str, ...] = ()
    """For a visit, other than the age over these dates."""
    by_downlink: bool = False
    """Whether the node can take the new plan without one."""

    @classmethod
    def of(cls, old: Policy, fallback: Fallback, new: Policy) -> "Replacement":
        found = cls(float(new.model.timeline.slot_s), None, new.metrics.qaoi)
        keys = _other_settings(old, new)
        by_downlink = old.scenario.settings.node.downlink and all(
            key.upper() in NUMBERS.split() for key in keys
        )
        way, names = "an update" if by_downlink else "a flash", ", ".join(f"node.{k}" for k in keys)
        reasons = (f"only {way} changes {names}",) * bool(keys)
        with stage("Trying the old plan"), muted(), suppress(QaoiError):
            if isinstance(new.model, CalendarModel):
                flown = _on_a_calendar(old, fallback, new, new.model)
            else:
                flown = _in_the_long_run(old, new)
            if flown:
                found = replace(found, qaoi=_in_new_slots(flown.metrics.qaoi, flown, new))
                reasons += _other_budget(flown, new)
                if isinstance(new.model, CalendarModel):
                    found = found._with_dates(old, fallback, new, new.model, flown)
        return replace(found, reasons=reasons, by_downlink=by_downlink)

    def _with_dates(
        self, old: Policy, fallback: Fallback, new: Policy, model: CalendarModel, flown: Policy
    ) -> "Replacement":
        found, old_end, end = self, old.scenario.valid_until, model.timeline.end
        if old_end and old_end < end:
            ages = [_age_s_until(each, old_end) for each in (flown, new)]
            holds = ages[0] <= (1 + HOLDS_WITHIN) * ages[1]
            found = replace(found, ends=old_end, holds_until_it_ends=holds)
        elif old_end != end and not self._is_as_fresh:
            # The new plan empties its bucket at its end, where the old one must go on.
            longer_s = _age_s_until(_planned_until(new, model, old_end), end)
            found = replace(found, fresh_qaoi=max(longer_s / self.slot_s, self.fresh_qaoi))
        is_followed = not found.ends or found.ends > model.timeline.start
        if is_followed and not found._is_as_fresh and not found.holds_until_it_ends:
            blind = _on_a_calendar(old, fallback, new, model, follows_plan=False)
            if blind and blind.metrics.qaoi < flown.metrics.qaoi / (1 + HOLDS_WITHIN):
                found = replace(found, fallback_qaoi=_in_new_slots(blind.metrics.qaoi, blind, new))
        return found

    @property
    def cost(self) -> float | None:
        return self.qaoi and self.qaoi / self.fresh_qaoi - 1

    @property
    def _is_as_fresh(self) -> bool:
        return self.cost is not None and self.cost <= HOLDS_WITHIN

    @property
    def holds(self) -> bool:
        return self._is_as_fresh and not self.reasons

    def summary(self) -> dict[str, Any]:
        keys = "qaoi", "fresh_qaoi", "cost", "holds", "fallback_qaoi", "reasons"
        return {key: getattr(self, key) for key in keys} | {
            "ends": self.ends and iso_utc(self.ends)
        }

    def describe(self) -> str:
        """The figures, in sentences."""
        if self.qaoi is None:
            return (
                "There is no figure for the old plan under this scenario: its tables do not fit "
                "these slots or states, or it would never deliver."
            )
        text = (
            f"Under this scenario the old plan gives {self._time(self.qaoi)}, and a new one "
            f"{self._time(self.fresh_qaoi)}."
        )
        if self.ends:
            text += f" The old plan ends on {self.ends:%Y-%m-%d}; its fallback counts from then."
        if self.fallback_qaoi:
            text += (
                " A node that comes to doubt the old plan turns to its fallback, which gives "
                f"{self._time(self.fallback_qaoi)}."
            )
        return text

    def verdict(self) -> str:
        if self.holds:
            what = "update" if self.by_downlink else "visit"
            margin = f"within {HOLDS_WITHIN:.0%} of the new one"
            return f"The old plan holds, {margin}: no {what} is needed."
        if self.ends and self.holds_until_it_ends and not self.reasons:
            step = "send the new one with `qaoi update`" if self.by_downlink else "flash again"
            return f"The old plan holds until it ends: {step} by {self.ends:%Y-%m-%d}."
        reasons = list(self.reasons)
        if self.qaoi and not self._is_as_fresh:
            ratio = self.qaoi / self.fresh_qaoi
            older = f"{ratio:,.1f} times as old" if ratio >= 2 else f"{ratio - 1:.0%} older"
            reasons.insert(0, f"the old plan's data is {older}")
        because = f", since {', and '.join(reasons)}" if reasons else ""
        if self.by_downlink:
            return f"Send the new plan with `qaoi update`{because}."
        return f"Flash again: the new plan is worth a visit{because}."

    def _time(self, slots: float) -> str:
        return format_seconds(slots * self.slot_s)


def _in_new_slots(age_slots: float, flown: Policy, new: Policy) -> float:
    return age_slots * float(flown.model.timeline.slot_s / new.model.timeline.slot_s)


def _energy(old: Policy, new: Policy, first_slot: int) -> Energy:
    """The node keeps the budget that it was flashed with. Only a harvest is the site's."""
    flashed, site = old.model.energy, new.model.energy
    if flashed.steady or site.steady:
        return replace(flashed, phase=first_slot, harvest=None)
    slots_ratio = old.model.timeline.slot_s / new.model.timeline.slot_s
    return replace(flashed, rate=min(site.rate * slots_ratio, Fraction(1)), harvest=site.harvest)


def _on_a_calendar(
    old: Policy, fallback: Fallback, new: Policy, model: CalendarModel, follows_plan: bool = True
) -> Policy | None:
    if old.layout.size > old.layout.period:  # It needs beacons, which a calendar lacks.
        return None
    grid = old.model.timeline
    first = math.ceil(grid.slots_until(model.timeline.start))
    slots = np.arange(first, math.floor(grid.slots_until(model.timeline.end)))
    if not len(slots):
        return None
    timeline = Timeline(grid.time_of(first), grid.slot_s, len(slots))
    energy = _energy(old, new, first)
    if energy.harvest:
        energy = replace(energy, harvest=replace(energy.harvest, timeline=timeline))
    if timeline != model.timeline:
        model = _on_other_slots(new, model, timeline)

    is_planned: Flags = old.model.covers(slots) & follows_plan
    main, spare = old.rules, fallback.rules
    offsets = np.concatenate((main.offsets[:-1], main.offsets[-1] + spare.offsets))
    both = Rules(main.bucket, offsets, np.concatenate((main.switches, spare.switches)))
    lines = np.where(
        is_planned, slots % old.layout.period, main.positions + fallback.rhythm.positions_of(slots)
    )
    sending = np.flatnonzero(both.can_send[lines])
    rules = DeferredRules(Timetable(sending, lines[sending], both), len(slots))
    return Policy(new.scenario, replace(model, energy=energy), Layout(len(slots)), rules)


def _on_other_slots(new: Policy, model: CalendarModel, timeline: Timeline) -> CalendarModel:
    """The new sky and queries, in the slots that the old node keeps."""
    ratio = float(model.timeline.slot_s / timeline.slot_s)
    asked = np.flatnonzero(model.query_probability)
    offset = float(timeline.slots_until(model.timeline.start))
    places = np.floor(asked * ratio + offset + 1e-9).astype(np.int64).clip(1, timeline.slots)
    queries = np.bincount(places, model.query_probability[asked], timeline.slots + 1)
    losses = build_model(replace(new.scenario, timeline=timeline)).clocked_loss
    assert losses is not None
    return replace(
        model,
        timeline=timeline,
        loss=losses,
        query_probability=queries.astype(np.float64),
        latency=math.ceil(model.latency * ratio),
        max_age=model.max_age and math.ceil(model.max_age * ratio),
    )


def _in_the_long_run(old: Policy, new: Policy) -> Policy | None:
    layout, needed, grid = old.layout, new.model.layout, old.model.timeline
    first = grid.slots_until(new.model.timeline.start)
    if (
        old.scenario.is_calendar
        or grid.slot_s != new.model.timeline.slot_s
        or first.denominator != 1
        or layout.channel_states not in (1, needed.channel_states)
        or layout.query_states not in (1, needed.query_states)
    ):
        return None
    targets = (np.arange(layout.size) - int(first) * (layout.size // layout.period)) % layout.size
    model = replace(new.model, energy=_energy(old, new, int(first)))
    return Policy(new.scenario, model, layout, old.rules.moved(targets, layout.size))


def _planned_until(new: Policy, model: CalendarModel, end: datetime | None) -> Policy:
    """The new scenario's plan if it went on towards `end`, with its passes over again."""
    later = math.ceil(model.timeline.slots_until(end)) - model.horizon if end else math.inf
    timeline = replace(model.timeline, slots=model.horizon + int(min(later, _MOST_LATER_SLOTS)))
    longer = replace(new.scenario, timeline=timeline)
    return solve(longer, model=build_model(longer, np.resize(model.loss, timeline.slots)))


def _age_s_until(policy: Policy, end: datetime) -> float:
    """The mean at the queries up to then; NaN if there are none."""
    model, ages = policy.model, policy.metrics.expected_age
    assert isinstance(model, CalendarModel) and ages is not None
    asked = model.query_probability[: max(math.floor(model.timeline.slots_until(end)) + 1, 0)]
    if not asked.any():
        return math.nan
    return float(np.average(ages[: len(asked)], weights=asked) * float(model.timeline.slot_s))


def _other_settings(old: Policy, new: Policy) -> list[str]:
    def settings(policy: Policy) -> dict[str, Any]:
        node, slot_s = policy.scenario.settings.node, policy.model.timeline.slot_s
        return dict(node) | {"sample_every": (node.sample_every or 0) * slot_s}

    before, now = settings(old), settings(new)
    return [key for key in now if before[key] != now[key]]


def _other_budget(flown: Policy, new: Policy) -> tuple[str, ...]:
    """A short calendar hides both: that the old plan spends too much, or has too little."""
    flashed, energy, metrics = flown.model.energy, new.model.energy, flown.metrics
    old_day, new_day = (each.model.timeline.slots_per_day for each in (flown, new))
    what = "messages" if energy.loss_is_free else "attempts"
    spent = metrics.delivery_rate if energy.loss_is_free else metrics.tx_rate
    spent, allowed = spent * lasting_share(flown) * old_day, float(energy.rate) * new_day
    if spent > _SAME_BUDGET * allowed and not energy.harvest:
        return (f"the old plan takes {spent:.3g} {what} a day, of a budget of {allowed:.3g}",)
    had = float(flashed.rate) * old_day
    if (
        not new.scenario.is_calendar
        or allowed <= had
        or flashed.loss_is_free != energy.loss_is_free
    ):
        return ()
    rate = flashed.rate * new.model.timeline.slot_s / flown.model.timeline.slot_s
    before, now = (
        Lasting.planned(new.scenario, replace(new.model, energy=each), OPTIMAL).metrics.qaoi
        for each in (replace(energy, rate=rate), energy)
    )
    if before <= (1 + HOLDS_WITHIN) * now:
        return ()
    return (f"in the long run the old budget gives data that is {before / now - 1:.0%} older",)
