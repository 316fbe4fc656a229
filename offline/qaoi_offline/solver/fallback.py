"""What a node follows when it has no usable plan, and the age to expect. It needs no pass times.

It is the solver's policy for a constant channel with the scenario's mean loss, aimed at the
queries that a clock can tell. To keep that solve quick, it is made on a scale model.
"""

import functools
import math
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.site.query_rhythm import Rhythm, aims_of
from qaoi_offline.site.scenario import Scenario, from_document
from qaoi_offline.solver.model import Layout, Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.solve import solve

_MODEL_PERIOD_SLOTS = 48
_MODEL_BUCKET = 20
_MODEL_LEAST_RATE = 0.01
_MODEL_MOST_LOSS = 0.9
_MODEL_WAITS = 6
_MODEL_FORESIGHT_WAITS = 30
_LEAST_RATE = 1e-4
_LEAST_SUCCESS = 0.01
_LONGEST_SPACING_SLOTS = 600
# Long enough that the first full bucket does not flatter the outlook.
_OUTLOOK_DAYS, _MOST_OUTLOOK_SLOTS = 60, 100_000
# With outages, tries are one of these multiples of their memory apart. Wider ones are not tried
# once the age is this many times the least so far.
_OUTAGE_SPACINGS, _PAST_THE_BEST = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 3, 5, 8), 1.1


@dataclass(frozen=True, eq=False)
class Fallback:
    rhythm: Rhythm
    thresholds: Ints
    """By the rhythm's position and by tokens - 1, the age from which to send; 0 is never."""

    @functools.cached_property
    def rules(self) -> Rules:
        return Rules.from_thresholds(self.thresholds)

    def sends(self, slot: int, age: int, tokens: int) -> bool:
        return tokens > 0 and bool(
            0 < self.thresholds[self.rhythm.position(slot), tokens - 1] <= age
        )


@dataclass(frozen=True)
class Outlook:
    """What to expect once a calendar has ended, if the passes go on like the plan's."""

    since: datetime
    qaoi: float
    """In slots."""


def fallback_for(policy: Policy) -> Fallback:
    """With outages, tries that are further apart fail together less often, but age longer."""
    model, least = policy.model, spacing_slots(policy.model)
    best = _spaced(policy, least)
    # A fallback that aims at no query has no tries to space.
    if not model.outages or best.rhythm.positions == 1:
        return best
    best_qaoi = _qaoi_after_the_end(policy, best) or math.inf
    memory_slots = model.outages.memory_s / model.timeline.slot_s
    for spacing in sorted({round(each * memory_slots) for each in _OUTAGE_SPACINGS}):
        if least < spacing < best.rhythm.positions:
            wider = _spaced(policy, spacing)
            qaoi = _qaoi_after_the_end(policy, wider) or math.inf
            if qaoi < best_qaoi:
                best, best_qaoi = wider, qaoi
            elif qaoi > _PAST_THE_BEST * best_qaoi:
                break
    return best


def _spaced(policy: Policy, spacing: int) -> Fallback:
    model, energy = policy.model, policy.model.energy
    # Two figures are enough, and let the sites of a fleet share a solve.
    success = float(f"{max(1 - model.mean_loss, _LEAST_SUCCESS):.2g}")
    deliveries = float(energy.rate) * (1 if energy.loss_is_free else success)
    rhythm, cycle, by_season = aims_of(policy.scenario, deliveries)
    repeats = rhythm.positions // cycle // len(by_season)
    cycles = (_aimed_at(aims, cycle, model, success, spacing) for aims in by_season)
    blocks = [np.tile(thresholds, (repeats, 1)) for thresholds in cycles]
    return Fallback(rhythm, np.concatenate(blocks))


def _aimed_at(aims: Ints, cycle: int, model: Model, success: float, spacing: int) -> Ints:
    """Thresholds by position in a cycle of so many slots, and by tokens - 1."""
    energy = model.energy
    gaps = np.diff(aims, prepend=aims[-1] - cycle)
    mean_gap = cycle / len(aims)
    spacing = min(spacing, int(mean_gap))
    period = min(round(mean_gap / spacing), _MODEL_PERIOD_SLOTS)

    # Where tokens are scarce, each period of the model stands for several.
    scaled_rate = max(float(energy.rate), _LEAST_RATE) * mean_gap / period
    rate = min(max(scaled_rate, _MODEL_LEAST_RATE), 1.0)
    loss = min(round(1 - success, 3), _MODEL_MOST_LOSS)
    bucket = min(energy.bucket, _MODEL_BUCKET)
    by_lead = _scale_model(loss, period, rate, bucket, energy.loss_is_free)
    leads, tokens = np.nonzero(by_lead)
    # The query would read this many whole periods and tries: put the gaps back.
    periods, tries = np.divmod(by_lead[leads, tokens] + leads, period)
    periods = np.rint(periods * max(rate / scaled_rate, 1.0)).astype(np.int64)

    thresholds = np.zeros((cycle, energy.bucket), np.int64)
    for index, (aim, gap) in enumerate(zip(aims, gaps, strict=True)):
        rounds, earlier = np.divmod(index - periods, len(aims))
        since_earlier = aim - aims[earlier] - rounds * cycle
        ages = np.maximum(since_earlier + (tries - leads) * spacing, 1)
        # A try that is free may also use the slots between, and so catch a satellite as it rises.
        for sooner in range(spacing if energy.loss_is_free else 1):
            ahead = leads * spacing + sooner + 1
            fits = ahead <= gap
            thresholds[(aim - ahead[fits]) % cycle, tokens[fits]] = ages[fits]
    thresholds[:, bucket:] = thresholds[:, bucket - 1 : bucket]
    return thresholds


def spacing_slots(model: Model) -> int:
    """Slots between blind tries: the first spacing at which two and three miss least."""
    if model.clocked_loss is None:
        return 1
    gap = model.clocked_loss[:_MOST_OUTLOOK_SLOTS] == 1
    least_misses = math.inf
    for spacing in range(1, _LONGEST_SPACING_SLOTS):
        twice = gap & np.roll(gap, spacing)
        misses = twice.sum() + (twice & np.roll(gap, 2 * spacing)).sum()
        if misses >= least_misses:
            break
        least_misses = misses
    return spacing - 1


def outlook(policy: Policy) -> Outlook | None:
    """None for a plan without an end, or if no query comes in the two months after it."""
    if not policy.scenario.is_calendar:
        return None
    qaoi = _qaoi_after_the_end(policy, fallback_for(policy))
    return None if qaoi is None else Outlook(policy.model.timeline.end, qaoi)


def _qaoi_after_the_end(policy: Policy, fallback: Fallback) -> float | None:
    timeline = policy.model.timeline
    slots = min(math.ceil(_OUTLOOK_DAYS * timeline.slots_per_day), _MOST_OUTLOOK_SLOTS)
    settings = policy.scenario.settings
    bucket = min(settings.energy.bucket, _MODEL_BUCKET)
    energy = settings.energy.model_copy(update={"bucket": bucket})
    scenario = replace(policy.scenario, settings=settings.model_copy(update={"energy": energy}))
    positions = fallback.rhythm.positions_of(timeline.slots + np.arange(slots))
    rules = Rules.from_thresholds(fallback.thresholds[positions, :bucket])
    try:
        later = Policy(scenario, after_the_end(scenario, policy.model, slots), Layout(slots), rules)
        return later.metrics.qaoi
    except InputError:
        return None


def after_the_end(scenario: Scenario, model: Model, slots: int) -> Model:
    """The slots that follow a calendar: its passes over again, and its queries going on."""
    assert model.clocked_loss is not None
    timeline = Timeline(model.timeline.end, model.timeline.slot_s, slots)
    return build_model(replace(scenario, timeline=timeline), np.resize(model.clocked_loss, slots))


@functools.lru_cache(maxsize=256)
def _scale_model(loss: float, period: int, rate: float, bucket: int, loss_is_free: bool) -> Ints:
    """Thresholds by tries left after this one and by tokens - 1.

    On a constant channel only the last slots before a query are worth a token, so the model
    leaves out the others and keeps the tokens that a period brings.
    """
    wait_slots = period + 1 / (rate * (1 - loss))
    charge = "delivery" if loss_is_free else "attempt"
    document: dict[str, Any] = {
        "channel": {"kind": "constant", "loss": loss},
        "queries": {"kind": "periodic", "period": period},
        "energy": {"rate": rate, "bucket": bucket, "charge": charge},
        "policy": {
            "max_age": round(_MODEL_WAITS * wait_slots),
            # Too slight to matter, but it bounds how far rounding errors can pile up.
            "discount": 1 - 1 / (_MODEL_FORESIGHT_WAITS * wait_slots),
        },
    }
    rules = solve(from_document(document)).rules
    thresholds = np.zeros((period, bucket), np.int64)
    for lead, tokens in np.ndindex(period, bucket):
        # Later switch points are dropped, so that no age is too old to send.
        if points := rules.switch_points(period - 1 - lead, tokens + 1):
            thresholds[lead, tokens] = points[0]
    return thresholds
