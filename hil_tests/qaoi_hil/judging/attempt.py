"""What the judges are told: the node's own report, and a use of the radio as it really went."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

Complain = Callable[[str], None]
"""Takes what the node did wrong, as it follows the words "the node"."""

LOST_AGE = 2**27
"""A node that has lost its state reports at least this age."""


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
    """From a decision to send, or to listen for the time, until the node rests again."""

    slot: int
    began_ms: float
    report: Facts
    by_table: bool
    """Whether the plan or the fallback asked for it."""
    false_time_ms: float = 0
    asked_sensor: bool = False
    sensor_ms: int = 0
    reading: bytes | None = None
    used_radio: bool = False
    had_link: bool = False
    """Throughout."""
    saw_network: bool = False
    heard_time: bool = False
    sessions: int = 0
    acknowledged: bool = False
    received: bytes = b""
    """The message to the node that its radio held afterwards."""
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

    @property
    def is_planned(self) -> bool:
        """Whether the plan itself asked for it, and so promised a network."""
        return self.by_table and not self.report.on_fallback


class Boot(NamedTuple):
    cause: str
    """As `machine.reset_cause()` names it."""
    is_planned: bool
    damaged_files: int
    is_stale: bool
    """Whether the flash refused the state's last write, and no memory outlasted this reset."""

    @property
    def is_wake_up(self) -> bool:
        return self.cause == "DEEPSLEEP"

    @property
    def forgets(self) -> bool:
        """Whether the node may find an older state than its last, or none."""
        return self.is_stale or self.damaged_files > 0
