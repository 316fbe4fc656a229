"""A sky that differs from the plan's: another scenario's, newer elements, or other windows."""

from pathlib import Path

from qaoi_offline.base.errors import InputError
from qaoi_offline.site.scenario import Scenario, from_document
from qaoi_offline.site.scenario.document import read_document
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.what_if import on_channel_of

_FILE_KEYS = {"orbit": "channel.elements", "windows": "channel.file"}


def under_truth(policy: Policy, truth: Path) -> Policy:
    """The same decisions, in the world that the file `truth` describes."""
    is_scenario = truth.suffix.lower() == ".toml"
    scenario = (_with_channel_of if is_scenario else _with_passes_of)(policy.scenario, truth)
    if (flown := on_channel_of(policy, scenario)) is None:
        raise InputError(
            f"{truth}: channel: the plan's tables do not fit this kind of channel; keep the "
            "bundle's kind and its number of states, and change only losses, outages, masks "
            "or orbits"
        )
    return flown


def _with_channel_of(scenario: Scenario, truth: Path) -> Scenario:
    """Only [channel] is taken, since clock, queries and budget are flashed into the node."""
    channel = read_document(truth).get("channel")
    if channel is None:
        raise InputError(f"{truth}: channel: missing; add the [channel] table that is true")
    return from_document(scenario.document | {"channel": channel}, truth)


def _with_passes_of(scenario: Scenario, truth: Path) -> Scenario:
    kind = scenario.settings.channel.kind
    if kind not in _FILE_KEYS:
        raise InputError(
            f'--truth {truth}: a "{kind}" channel has no passes to replace; '
            "give a scenario (.toml) with the true [channel]"
        )
    return scenario.with_values({_FILE_KEYS[kind]: str(truth.absolute())})
