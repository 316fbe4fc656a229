"""Whether a node with the chosen radio can follow a policy."""

from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.radios import RADIOS, RadioKind
from qaoi_offline.solver.policy import Policy


def check_deployable(policy: Policy) -> None:
    """Raise InputError, naming the key and the cause, unless the node can follow `policy`."""
    scenario = policy.scenario
    timeline = scenario.timeline
    if timeline.slot_s.denominator != 1:
        raise scenario.error(
            "clock.slot",
            f"a board's clock is set to the second, so it cannot keep slots of "
            f"{float(timeline.slot_s):g} s; use a whole number of seconds",
        )
    if timeline.start.microsecond:
        raise scenario.error("clock.start", "a node's slots start on a whole second; round it")
    radio = RADIOS[scenario.settings.node.radio]
    first, last = radio.time_span
    if timeline.start >= last or (
        scenario.is_calendar and not first <= timeline.start < timeline.end <= last
    ):
        raise scenario.error(
            "clock.start",
            f"this node tells the time from {first:%Y-%m} to {last:%Y-%m}; check the dates",
        )
    _check_radio(policy, radio)


def _check_radio(policy: Policy, radio: RadioKind) -> None:
    scenario = policy.scenario
    slot_s = float(scenario.timeline.slot_s)
    if slot_s < radio.shortest_slot_s:
        raise scenario.error(
            "clock.slot",
            f"a slot of {format_seconds(slot_s)} is too short for a {radio.title} to start, send "
            f'and be acknowledged; use "{radio.shortest_slot_s}s" or more',
        )
    if not radio.hears_beacons:
        check_clock_suffices(
            policy, f"which a sleeping {radio.title} cannot observe", 'node.radio = "custom"'
        )


def check_clock_suffices(policy: Policy, obstacle: str, other_mend: str) -> None:
    """Raise InputError if `policy` looks at a state that no clock can tell."""
    for table, states, unseen, kinds in (
        ("channel", policy.layout.channel_states, "the channel's state", '"constant" or "orbit"'),
        ("queries", policy.layout.query_states, "when queries come", '"periodic"'),
    ):
        if states > 1:
            raise policy.scenario.error(
                f"{table}.kind",
                f"this policy must know {unseen}, {obstacle}; "
                f"use a kind that a clock can tell, such as {kinds}, or {other_mend}",
            )
