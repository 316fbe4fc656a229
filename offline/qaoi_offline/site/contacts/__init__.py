"""What a calendar scenario says of real time: its passes, its slots' losses and its queries."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts import orbit, windows
from qaoi_offline.site.contacts.passes import Pass
from qaoi_offline.site.contacts.schedule import schedule_probabilities
from qaoi_offline.site.contacts.view import SkyView, sky_view
from qaoi_offline.site.orbits.constellation import OrbitNotes, noted_constellation
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel, WindowsChannel

__all__ = [
    "OrbitNotes",
    "Pass",
    "SkyView",
    "find_passes",
    "orbit_notes",
    "schedule_probabilities",
    "sky_view",
    "slot_losses",
    "slot_losses_for_sites",
]


def orbit_notes(scenario: Scenario) -> OrbitNotes:
    """The orbits in a sentence, their residual and their warnings; empty without an orbit channel.

    This propagates nothing, and the warnings are those that making the model logs.
    """
    notes, channel = OrbitNotes(), scenario.settings.channel
    if isinstance(channel, OrbitChannel):
        noted_constellation(scenario, channel, notes)
    return notes


def find_passes(scenario: Scenario) -> list[Pass]:
    """The contacts in order of start, cut at the horizon's ends. If none, a warning says why."""
    channel = _dated_channel(scenario)
    if isinstance(channel, WindowsChannel):
        return windows.find_passes(scenario, channel)
    return orbit.find_passes(scenario, channel)


def slot_losses(scenario: Scenario) -> Floats:
    """Each slot's loss probability, 1 without a link. If no slot has one, the error says why."""
    channel = _dated_channel(scenario)
    if isinstance(channel, WindowsChannel):
        return windows.slot_losses(scenario, channel)
    (losses,) = slot_losses_for_sites([scenario])
    if isinstance(losses, InputError):
        raise losses
    return losses


def slot_losses_for_sites(scenarios: Sequence[Scenario]) -> list[Floats | InputError]:
    """For each scenario its `slot_losses`, or the error that it would raise.

    Scenarios that share their orbits and their clock share one propagation.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, scenario in enumerate(scenarios):
        channel = scenario.settings.channel
        key = orbit.tracks_key(scenario, channel) if isinstance(channel, OrbitChannel) else index
        groups[key].append(index)
    results: dict[int, Floats | InputError] = {}
    for indices in groups.values():
        results.update(zip(indices, _group_losses([scenarios[i] for i in indices]), strict=True))
    return [results[index] for index in range(len(scenarios))]


def _group_losses(group: list[Scenario]) -> Sequence[Floats | InputError]:
    try:
        if isinstance(group[0].settings.channel, OrbitChannel):
            return orbit.slot_losses(group)
        return [slot_losses(group[0])]
    except InputError as error:
        return [error] * len(group)


def _dated_channel(scenario: Scenario) -> OrbitChannel | WindowsChannel:
    channel = scenario.settings.channel
    if not isinstance(channel, OrbitChannel | WindowsChannel):
        raise scenario.error(
            "channel.kind", f'a "{channel.kind}" channel has no passes; use "orbit" or "windows"'
        )
    return channel
