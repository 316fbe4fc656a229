"""What a plan gives on another channel than the one that it was made for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError, QaoiError, muted
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel
from qaoi_offline.site.scenario.channel import TYPICAL_OUTAGES, ChannelWithOutages, Outages
from qaoi_offline.site.scenario.stationary import ConstantChannel
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.solve import solve
from qaoi_offline.solver.stationary.model import StationaryModel

HIGHER_MASK_DEGREES = 10
# Finding the passes again is the dear part, so a long calendar is judged by its start.
_DAYS, _FEWEST_QUERIES, _MOST_SLOTS = 30, 10, 700_000


@dataclass(frozen=True)
class WrongGuesses:
    """Mean ages at query, in slots. One is None if the channel has no such key, or no mean."""

    slots: int | None
    """They are over so many slots of a calendar, or else in the long run."""
    as_planned: float
    higher_mask: float | None
    half_get_through: float | None
    typical_outages: float | None


def wrong_guesses(policy: Policy) -> WrongGuesses:
    """Each guess is wrong by itself, while the others hold."""
    with stage("Trying wrong guesses"), muted():
        policy = _start_of(policy)
        model, channel = policy.model, policy.scenario.settings.channel
        assert isinstance(model, CalendarModel | StationaryModel)
        masked = with_outages = None
        if isinstance(channel, OrbitChannel):
            masked = replace(model, loss=_under_a_higher_mask(policy.scenario, channel))
        # Whoever sets the share to 0 has made a guess too.
        if isinstance(channel, ChannelWithOutages) and not channel.outages:
            with_outages = _with_outages(model, TYPICAL_OUTAGES)
        halved = replace(model, loss=(1 + model.loss) / 2)
        ages = (_qaoi(policy, each) if each else None for each in (masked, halved, with_outages))
        return WrongGuesses(model.horizon, policy.metrics.qaoi, *ages)


def on_channel_of(policy: Policy, truth: Scenario) -> Policy | None:
    """`truth` is the policy's scenario with another [channel]. None if the tables do not fit it.

    Outages turn a constant channel into a calendar, but the tables stay of the kind that they are.
    """
    channel, model = truth.settings.channel, policy.model
    if truth.is_calendar == policy.scenario.is_calendar:
        model = build_model(truth)
        if model.shape(truth) != policy.model.shape(policy.scenario):
            return None
        return replace(policy, scenario=truth, model=model, certificate=None)
    if not isinstance(channel, ConstantChannel):
        return None
    if isinstance(model, CalendarModel):
        model = replace(model, loss=np.full(model.horizon, channel.loss), outages=None)
    elif isinstance(model, StationaryModel) and model.channel.size == 1 and channel.outages:
        model = _with_outages(replace(model, loss=np.array([channel.loss])), channel.outages)
    else:
        return None
    return replace(policy, model=replace(model, latency=channel.latency), certificate=None)


def replanned(flown: Policy) -> Policy:
    """The plan for the channel that `on_channel_of` gave to `flown`."""
    model = flown.model
    if not (isinstance(model, StationaryModel) and model.outages):
        return solve(flown.scenario, model=model)
    # Solved as it stands, this model would let the node see the outages.
    share, length_s = model.outages
    channel = {"kind": "constant", "loss": float(model.loss[0]), "latency": model.latency}
    channel |= {"outage_share": share, "outage_length": length_s / model.timeline.slot_s}
    with muted():
        return solve(flown.scenario.with_values({"channel": channel}))


def _with_outages(model: CalendarModel | StationaryModel, outages: Outages) -> Model:
    """A stationary model must have a constant channel. It gets one that its tables ignore."""
    if isinstance(model, CalendarModel):
        return replace(model, outages=outages)
    forgotten = -math.expm1(-model.timeline.slot_s / outages.memory_s)
    to_blocked, to_clear = forgotten * outages.share, forgotten * (1 - outages.share)
    chain = Chain.from_matrix([[1 - to_blocked, to_blocked], [to_clear, 1 - to_clear]])
    return replace(model, channel=chain, loss=np.append(model.loss, 1.0), outages=outages)


def _qaoi(policy: Policy, model: Model) -> float | None:
    try:
        return replace(policy, model=model).metrics.qaoi
    except QaoiError:
        return None


def _start_of(policy: Policy) -> Policy:
    model, rules = policy.model, policy.rules
    if not isinstance(model, CalendarModel):
        return policy
    queries = np.cumsum(model.query_probability)
    slots = min(round(_DAYS * model.timeline.slots_per_day), _MOST_SLOTS)
    slots = max(slots, int(np.searchsorted(queries, min(_FEWEST_QUERIES, queries[-1]))))
    if slots >= model.horizon:
        return policy
    offsets = rules.offsets[: slots * rules.bucket + 1]
    rules = Rules(rules.bucket, offsets, rules.switches[: offsets[-1]])
    scenario = replace(policy.scenario, timeline=replace(model.timeline, slots=slots))
    return replace(policy, scenario=scenario, model=model.first(slots), rules=rules)


def _under_a_higher_mask(scenario: Scenario, channel: OrbitChannel) -> Floats:
    def raised(elevation: float) -> float:
        return min(elevation + HIGHER_MASK_DEGREES, 90)

    higher: dict[str, Any] = {
        "min_elevation": raised(channel.min_elevation),
        "horizon_mask": [(azimuth, raised(each)) for azimuth, each in channel.horizon_mask],
    }
    settings = scenario.settings.model_copy(update={"channel": channel.model_copy(update=higher)})
    try:
        losses = build_model(replace(scenario, settings=settings)).clocked_loss
    except InputError:  # No pass is left.
        losses = None
    return np.ones(scenario.timeline.slots) if losses is None else losses
