"""What a scenario says of the link at the times of some attempts."""

from typing import NamedTuple

import numpy as np

from qaoi_field.ages import moment
from qaoi_field.plans import Plan, covering
from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.contacts import sky_view, slot_losses
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel, WindowsChannel
from qaoi_offline.site.scenario.stationary import ConstantChannel

NO_LINK = -1.0
_MOMENTS_AT_ONCE = 2000


class Links(NamedTuple):
    elevations: Floats
    """Of the highest satellite. A channel without orbits has 0 wherever it has a link."""
    expected_loss: Floats


def links_at(plan: Plan, times_s: Floats, is_logged: bool) -> list[Links]:
    """One for each meaning that the times may have; none if no clock tells the link.

    A plan needs its satellite through a whole slot. Another firmware's session may be brief, so
    a logged time is also taken as an instant.
    """
    scenario, channel = plan.scenario, plan.scenario.settings.channel
    if isinstance(channel, ConstantChannel):
        return [Links(np.zeros(len(times_s)), np.full(len(times_s), channel.loss))]
    if not scenario.is_calendar:
        by_phase = plan.policy.model.clocked_loss
        if by_phase is None:
            return []
        return [_without_orbits(by_phase[_slots(scenario, times_s) % len(by_phase)])]

    first, last, timeline = moment(times_s.min()), moment(times_s.max()), scenario.timeline
    if not timeline.start <= first <= last < timeline.end:
        scenario = covering(scenario, first, last)
    slots = _slots(scenario, times_s)
    if isinstance(channel, WindowsChannel):
        return [_without_orbits(slot_losses(scenario)[slots])]
    assert isinstance(channel, OrbitChannel)
    open_sky = scenario.with_values({"channel.min_elevation": 0})
    starts_s = scenario.timeline.start.timestamp() + slots * float(timeline.slot_s)
    meanings = [_highest(open_sky, starts_s, (0, float(timeline.slot_s)))]
    if is_logged:
        meanings.append(_highest(open_sky, times_s, (0,)))
    lowest, curve = max(channel.min_elevation, 0), np.transpose(channel.loss)
    return [Links(each, np.where(each < lowest, 1, np.interp(each, *curve))) for each in meanings]


def _slots(scenario: Scenario, times_s: Floats) -> Ints:
    timeline = scenario.timeline
    since_start = (times_s - timeline.start.timestamp()) / float(timeline.slot_s)
    return np.floor(since_start + 1e-3).astype(np.int64)


def _without_orbits(losses: Floats) -> Links:
    return Links(np.where(losses < 1, 0, NO_LINK), losses)


def _highest(scenario: Scenario, times_s: Floats, offsets_s: tuple[float, ...]) -> Floats:
    """The elevation that the best satellite keeps at all those offsets from each time."""
    distinct_s, places = np.unique(times_s, return_inverse=True)
    highest = []
    for part_s in np.array_split(distinct_s, len(distinct_s) // _MOMENTS_AT_ONCE + 1):
        view = sky_view(scenario, [moment(each) for each in np.add.outer(offsets_s, part_s).flat])
        clear = np.where(view.is_clear, view.elevations, NO_LINK)
        highest.append(clear.reshape(len(clear), len(offsets_s), -1).min(axis=1).max(axis=0))
    return np.concatenate(highest)[places]
