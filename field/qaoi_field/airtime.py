"""What a plan costs in credits, and whether its messages carry every reading."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from qaoi_field.delivery import CREDIT_BYTES, credits_for
from qaoi_node import message as layout
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.node import MAX_CREDITS
from qaoi_offline.solver.metrics import Metrics

DAYS_A_MONTH = 365.25 / 12  # As in a rate of "250/month".
_FRESH_HEAD_BYTES = layout.HEADER_BYTES + 1
_GROUP_HEAD_BYTES = 5  # Count, size, and an age of up to 24 days.
LONGEST_GROUP_HEAD_BYTES = 7
_GROUP_READINGS = 127
# A queue that is served with less to spare than this drains too slowly after a silent spell.
_TIGHT_LOAD = 0.9


@dataclass(frozen=True)
class Airtime:
    """Estimates for readings of `node.reading_bytes`. Only deliveries are billed."""

    message_bytes: int
    """Of a message with the mean load."""
    credits_per_message: int
    messages_per_day: float
    credits_per_month: float
    readings_per_message: int
    """The most that fit beside the fresh one; 0 without `node.sample_every`."""
    readings_per_day: float
    """Taken on the timer."""
    carried_per_day: float
    """The most of those that the deliveries have room for."""
    carries_all: bool
    warning: str | None
    """Why readings will or may be dropped, and the mend."""

    def summary(self) -> dict[str, Any]:
        return asdict(self)

    def describe(self) -> str:
        plural = "" if self.credits_per_message == 1 else "s"
        deliveries = float(f"{self.messages_per_day:.3g}")
        text = (
            f"{self.credits_per_month:,.0f} credits a month: {deliveries:,g} "
            f"deliveries a day, each of {self.message_bytes} bytes and "
            f"{self.credits_per_message} credit{plural}"
        )
        if self.readings_per_day:
            verdict = "all" if self.carries_all else f"only {self.carried_per_day:.3g} of the"
            text += f"; they carry {verdict} {self.readings_per_day:.4g} readings a day"
        return text


def longest_kept_bytes(credits: int) -> int:
    """The longest reading that the backlog keeps: it must fit beside a fresh one as long."""
    return (allowed_bytes(credits) - _FRESH_HEAD_BYTES - LONGEST_GROUP_HEAD_BYTES) // 2


def airtime(scenario: Scenario, metrics: Metrics) -> Airtime:
    node, timeline = scenario.settings.node, scenario.timeline
    messages_per_day = metrics.delivery_rate * timeline.slots_per_day
    size, fitting, readings_per_day = layout.HEADER_BYTES + node.reading_bytes, 0, 0.0
    warning = None
    if node.sample_every:
        readings_per_day = timeline.slots_per_day / node.sample_every
        load = readings_per_day / messages_per_day if messages_per_day else math.inf
        fitting = _readings_that_fit(scenario, node.credits)
        size = _message_bytes(scenario, math.ceil(min(load, fitting)))
        warning = _lack_of_room(scenario) or _shortfall(scenario, metrics, load)
    return Airtime(
        message_bytes=size,
        credits_per_message=credits_for(size),
        messages_per_day=messages_per_day,
        credits_per_month=credits_for(size) * messages_per_day * DAYS_A_MONTH,
        readings_per_message=fitting,
        readings_per_day=readings_per_day,
        carried_per_day=fitting * messages_per_day,
        carries_all=fitting * messages_per_day >= readings_per_day * (1 - 1e-9),
        warning=warning,
    )


def allowed_bytes(credits: int) -> int:
    return min(credits * CREDIT_BYTES, layout.MAX_BYTES)


def _message_bytes(scenario: Scenario, readings: int) -> int:
    node = scenario.settings.node
    step_s = math.ceil((node.sample_every or 1) * scenario.timeline.slot_s)
    step_bytes = math.ceil(step_s.bit_length() / 7)
    groups = [min(left, _GROUP_READINGS) for left in range(readings, 0, -_GROUP_READINGS)]
    heads = sum(_GROUP_HEAD_BYTES + step_bytes * (count > 1) for count in groups)
    return _FRESH_HEAD_BYTES + heads + (readings + 1) * node.reading_bytes


def _readings_that_fit(scenario: Scenario, credits: int) -> int:
    node, count = scenario.settings.node, 0
    if node.reading_bytes <= longest_kept_bytes(credits):
        while _message_bytes(scenario, count + 1) <= allowed_bytes(credits):
            count += 1
    return min(count, node.backlog)


def _lack_of_room(scenario: Scenario) -> str | None:
    node = scenario.settings.node
    if not node.sample_every or _readings_that_fit(scenario, node.credits):
        return None
    return (
        f"a fresh reading of {node.reading_bytes} bytes leaves no room for another in "
        f"{allowed_bytes(node.credits)} bytes; {_more_credits(scenario, 1)}"
        f"shorten the reading to {longest_kept_bytes(node.credits)} bytes, "
        "or remove node.sample_every"
    )


def _shortfall(scenario: Scenario, metrics: Metrics, load: float) -> str | None:
    """`load` is the readings taken for each delivery."""
    node = scenario.settings.node
    assert node.sample_every
    fitting = _readings_that_fit(scenario, node.credits)
    held_slots = node.backlog * node.sample_every
    silence_slots = metrics.aoi_distribution.percentile(99) - scenario.settings.channel.latency
    if silence_slots > held_slots:
        slot_s = float(scenario.timeline.slot_s)
        return (
            f"the backlog holds {format_seconds(held_slots * slot_s)} of readings, and silences "
            f"reach {format_seconds(silence_slots * slot_s)}, so the oldest will be dropped; "
            "raise node.backlog, or sample less often"
        )
    if load <= fitting * _TIGHT_LOAD:
        return None
    outcome = "the oldest will be dropped" if load > fitting else "they may arrive days late"
    return (
        f"{load:.3g} readings are taken for each delivery and {fitting} fit, so {outcome}; "
        f"{_more_credits(scenario, load / _TIGHT_LOAD)}sample less often, or raise energy.rate"
    )


def _more_credits(scenario: Scenario, readings: float) -> str:
    for credits in range(1, MAX_CREDITS + 1):
        if _readings_that_fit(scenario, credits) >= readings:
            return f"set node.credits = {credits}, "
    return ""
