"""A site's passes over a stretch that is long enough to be typical, and can be repeated."""

import pickle
from dataclasses import replace

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError, muted
from qaoi_offline.site.contacts import slot_losses
from qaoi_offline.site.orbits.constellation import constellation
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel, WindowsChannel

_MOST_SATELLITE_DAYS = 30_000
# Left to themselves for longer, a fleet's satellites bunch up as the real ones never do.
_PLAIN_ELEMENTS_DAYS = 120

_last: dict[bytes, Floats] = {}
"""Sizing and sweeps ask for the same sky again and again."""


def typical_losses(scenario: Scenario, own: Floats, most_slots: int) -> Floats:
    """By slot from the start, for as long as the passes are known. `own` is the horizon's."""
    channel = scenario.settings.channel
    if not isinstance(channel, OrbitChannel | WindowsChannel):
        return own[:1]
    if len(own) >= most_slots:
        return _in_whole_days(scenario, own)
    key = pickle.dumps((channel, scenario.timeline, most_slots))
    if (losses := _last.get(key)) is None:
        with muted():
            losses = _in_whole_days(scenario, _longer(scenario, own, most_slots))
        _last.clear()
        _last[key] = losses
    return losses


def _longer(scenario: Scenario, own: Floats, slots: int) -> Floats:
    channel, timeline = scenario.settings.channel, scenario.timeline
    count = 0
    if isinstance(channel, OrbitChannel):
        count = len(constellation(scenario, channel))
        days = _MOST_SATELLITE_DAYS // count
        if channel.elements and not channel.station_kept:
            days = min(days, _PLAIN_ELEMENTS_DAYS)
        slots = min(slots, round(days * timeline.slots_per_day))
    while slots > len(own):
        longer = replace(scenario, timeline=replace(timeline, slots=slots))
        try:
            # A satellite that decays is left out of the whole stretch, so take a shorter one.
            if (
                not isinstance(channel, OrbitChannel)
                or len(constellation(longer, channel)) == count
            ):
                return slot_losses(longer)
        except InputError:
            pass
        slots //= 2
    return own


def _in_whole_days(scenario: Scenario, losses: Floats) -> Floats:
    """So that repeats keep the hour. It ends on the day of the last pass, as a list may do."""
    per_day = scenario.timeline.slots_per_day
    last = int(np.flatnonzero(losses < 1).max(initial=0))
    days = min(last // per_day + 1, len(losses) // per_day)
    return losses[: round(days * per_day)] if days * per_day > last / 2 else losses
