"""The `windows` channel: contacts listed in a file."""

import math
from dataclasses import replace
from datetime import timedelta
from fractions import Fraction

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.contacts.passes import Pass, all_lost, no_whole_slot
from qaoi_offline.site.contacts.window_list import Window, read_windows
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import WindowsChannel


def find_passes(scenario: Scenario, channel: WindowsChannel) -> list[Pass]:
    listed = read_windows(channel, scenario.timeline.start.year)
    windows = _within_horizon(scenario, channel, listed)
    if not windows:
        log.warning(str(_why_no_window(scenario, channel, listed)))
    return [window.contact for window in windows]


def slot_losses(scenario: Scenario, channel: WindowsChannel) -> Floats:
    timeline, listed = scenario.timeline, read_windows(channel, scenario.timeline.start.year)
    windows = _within_horizon(scenario, channel, listed)
    if not windows:
        raise _why_no_window(scenario, channel, listed)
    if any(window.loss is None for window in windows):
        log.warning(
            f"{channel.file.path}: windows without a loss count as lossless; set channel.loss"
        )
    _warn_if_list_ends_early(scenario, channel, listed)
    losses, has_slot = np.ones(timeline.slots), False
    for window in windows:
        first = math.ceil(timeline.slots_until(window.contact.start))
        stop = math.floor(timeline.slots_until(window.contact.end))
        np.minimum(losses[first:stop], window.loss or 0, out=losses[first:stop])
        has_slot |= first < stop
    if not has_slot:
        raise no_whole_slot(scenario, [window.contact for window in windows])
    if losses.min() == 1:
        raise all_lost(scenario)
    return losses


def _within_horizon(
    scenario: Scenario, channel: WindowsChannel, listed: list[Window]
) -> list[Window]:
    timeline, guard = scenario.timeline, timedelta(seconds=float(channel.guard))
    first, last = timeline.start, timeline.end
    windows = []
    for window in listed:
        start, end = max(window.contact.start + guard, first), min(window.contact.end - guard, last)
        if start < end:
            windows.append(Window(replace(window.contact, start=start, end=end), window.loss))
    return windows


def _why_no_window(scenario: Scenario, channel: WindowsChannel, listed: list[Window]) -> InputError:
    if _within_horizon(scenario, channel.model_copy(update={"guard": Fraction(0)}), listed):
        return scenario.error("channel.guard", "it trims away every window; shorten it")
    timeline, last = scenario.timeline, max(window.contact.end for window in listed)
    return scenario.error(
        "clock.start",
        f"no window lies between {iso_utc(timeline.start)} and {iso_utc(timeline.end)}: "
        f"{channel.file.path.name} runs from {iso_utc(listed[0].contact.start)} to "
        f"{iso_utc(last)}; change the start, or get newer windows",
    )


def _warn_if_list_ends_early(
    scenario: Scenario, channel: WindowsChannel, listed: list[Window]
) -> None:
    last, longest_gap = listed[0].contact.end, timedelta(hours=12)
    for window in listed:
        longest_gap = max(longest_gap, window.contact.start - last)
        last = max(last, window.contact.end)
    if scenario.timeline.end - last > 2 * longest_gap:
        log.warning(
            f"{channel.file.path}: the windows end at {iso_utc(last)}, long before the horizon, "
            "and the node is silent in between; shorten clock.horizon, or list more"
        )
