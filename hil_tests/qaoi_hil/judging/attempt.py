"""What the judges are told: the node's own report, and an attempt as it really went."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

Complain = Callable[[str], None]
"""Takes what the node did wrong, as it follows the words "the node"."""


class Facts(NamedTuple):
    """The facts that the node gives its observer. Its slots count from the plan's start."""

    value: int
    """With "rests", the slot in which it means to wake; with "decided", what it will do."""
    slot: int
    age: int
    tokens: int
    time_lost: bool
    on_fallback: bool
    clock_ms: int
    doubts_plan: bool
    attempts: int
    deliveries: int
    sensor_errors: int
    radio_errors: int
    power_resets: int = 0
    watchdog_resets: int = 0
    other_resets: int = 0

    @property
    def sends(self) -> bool:
        return bool(self.value & 1)

    @property
    def samples(self) -> bool:
        return bool(self.value & 2)

    @property
    def listens(self) -> bool:
        return bool(self.value & 4)


@dataclass
class Attempt:
    """From a decision to send until the node rests again."""

    slot: int
    report: Facts
    is_planned: bool
    """Whether the plan itself asked for it."""
    false_time_ms: float = 0
    asked_sensor: bool = False
    reading: bytes | None = None
    used_radio: bool = False
    saw_network: bool = False
    heard_time: bool = False
    sessions: int = 0
    acknowledged: bool = False
    pause_ms: float = 0
    radio_failed: bool = False
    """So plainly that the node must count an error."""
    is_disturbed: bool = False
    """Whether a fault may have kept the node from doing, or knowing, what it should."""
    was_cut_short: bool = False
    complaints: list[str] = field(default_factory=list)
    """Broken rules, which a disturbance excuses."""
    offences: list[str] = field(default_factory=list)
    """Those that nothing excuses."""
