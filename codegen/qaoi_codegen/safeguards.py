"""The numbers by which a node tells bad luck from a wrong plan or a dead antenna.

`qaoi_node.schedule` applies them, and docs/reference/node.md says what they do.
"""

import math

import numpy as np
from scipy.optimize import brentq

from qaoi_codegen.manifest import Doubt, Safeguards
from qaoi_offline.site.battery import DAY_S
from qaoi_offline.solver.fallback import spacing_slots
from qaoi_offline.solver.policy import Policy

_NO_DOUBT = Doubt(miss=0, hit=0, limit=0)
# Under a sky that is this open, no moment is much worse than another.
_OPEN_SKY_SHARE = 0.9
# A plan is doubted if it does worse than both these parts: of blind tries, and of its promise.
_OF_BLIND, _OF_PROMISED = 0.8, 0.6
_ATTEMPTS_PER_FALSE_DOUBT = 1e6
_FEWEST_MISSES = 10
_UNIT = 1000
# Both limits leave room for an outage of so many mean lengths, which is about one in a million.
_RARE_OUTAGE = 14
# The node keeps its sums in small integers.
_MOST_ROOM = 2**29

# The guard allows this many times the failures that the plan expects. A battery sets a lower bar.
_MARGIN, _MARGIN_ON_BATTERY = 4, 1.5
_BURST_DAYS, _BURST_FAILURES = 2, 20

# In the long run a node listens once a token, within these bounds. A listen takes a fifth of an
# attempt's charge, and an attempt that finds no network saves half: a dead antenna costs no more.
_LISTENS_PER_DAY = 1, 24
_LISTEN_BURST = 60


def safeguards_for(policy: Policy) -> Safeguards:
    model, metrics = policy.model, policy.metrics
    hearing = deaf = _NO_DOUBT
    run = _tries_in_a_rare_outage(policy)
    if model.clocked_loss is not None and metrics.delivery_rate > 0:
        link_share = float((model.clocked_loss < 1).mean())
        success = min(metrics.delivery_rate / metrics.tx_rate, 0.95)
        if link_share < _OPEN_SKY_SHARE:
            # Hearing the network is easier than a delivery; halfway to certain is assumed.
            heard = (_share_outside_outages(policy) + success) / 2
            clear_share = 1 - model.outages.share if model.outages else 1
            hearing = _doubt(link_share * clear_share, heard, run)
            deaf = _doubt(1 - model.mean_loss, success, run)
    failure_s = _seconds_per_failure(policy)
    room_s = min(run * failure_s, _MOST_ROOM)
    fewest, most = _LISTENS_PER_DAY
    listens_per_day = min(max(model.energy.rate * model.timeline.slots_per_day, fewest), most)
    return Safeguards(
        seek_slots=spacing_slots(model),
        listen_burst=_LISTEN_BURST,
        listen_s=math.ceil(DAY_S / listens_per_day),
        doubt_hearing=hearing,
        doubt_deaf=deaf,
        failure_s=failure_s,
        strain_limit_s=failure_s and _BURST_DAYS * DAY_S + _BURST_FAILURES * failure_s + room_s,
    )


def _tries_in_a_rare_outage(policy: Policy) -> int:
    """The most that the plan can make in it."""
    model, energy = policy.model, policy.model.energy
    if not model.outages:
        return 0
    # Where outages are most of the time, the gaps between them are too short to count on.
    length_s = _RARE_OUTAGE * model.outages.length_s / (1 - model.outages.share)
    slots = math.ceil(length_s / model.timeline.slot_s)
    chances = np.flatnonzero(policy.rules.can_send)
    tries = (np.searchsorted(chances, chances + slots) - np.arange(len(chances))).max(initial=0)
    tokens = energy.bucket + math.ceil(energy.rate * slots)
    return int(tries if energy.loss_is_free else min(tries, tokens))


def _share_outside_outages(policy: Policy) -> float:
    """Of the plan's attempts. Retries follow failures, so it is less than that of the time."""
    model, metrics = policy.model, policy.metrics
    if not model.outages or metrics.send_probability is None or model.clocked_loss is None:
        return 1.0
    without_outages = float((metrics.send_probability * (1 - model.clocked_loss)).mean())
    return metrics.delivery_rate / without_outages


def _doubt(blind: float, promised: float, run: int) -> Doubt:
    """A cumulative sum (Page, 1954) that rises only if hits are rarer than `bar`.

    Its limit is for independent misses, and for one `run` of them on top.
    """
    bar = max(min(_OF_BLIND * blind, _OF_PROMISED * promised), 1 / _UNIT)
    if bar >= promised * _OF_BLIND:
        return _NO_DOUBT

    def growth(slope: float) -> float:
        return (1 - promised) * math.exp(slope * bar) + promised * math.exp(slope * (bar - 1)) - 1

    # A right plan takes the sum to h with a chance of exp(-slope * h), at this root.
    slope = brentq(growth, 1e-3, 1 - math.log(1 - promised) / bar)
    limit = max(math.log(_ATTEMPTS_PER_FALSE_DOUBT) / slope, _FEWEST_MISSES * bar)
    miss = round(bar * _UNIT)
    room = min(run, _MOST_ROOM // _UNIT)
    return Doubt(miss=miss, hit=_UNIT - miss, limit=(math.ceil(limit / bar) + room) * miss)


def _seconds_per_failure(policy: Policy) -> int:
    """0 where each attempt costs a token, which is guard enough."""
    model, metrics = policy.model, policy.metrics
    if not model.energy.loss_is_free:
        return 0
    per_day = model.timeline.slots_per_day
    failures = (metrics.tx_rate - metrics.delivery_rate) * per_day
    tokens = float(model.energy.rate) * per_day
    # The fallback tries blindly for each of its deliveries.
    blind_failures = tokens * model.mean_loss / max(1 - model.mean_loss, 0.1)
    allowed = max(_MARGIN * failures, _MARGIN * tokens, _MARGIN_ON_BATTERY * blind_failures)
    battery = policy.scenario.battery
    if battery and battery.attempts_per_day:
        allowed = max(min(allowed, battery.attempts_per_day), _MARGIN_ON_BATTERY * failures)
    return math.ceil(DAY_S / max(allowed, 0.1))
