"""The outcome of a test."""

from dataclasses import asdict, dataclass, field
from typing import Any

from qaoi_field.message import Message


@dataclass(frozen=True)
class StalePlan:
    """Exact mean ages at query, in slots, under the sky given as the truth."""

    qaoi: float
    """With the bundle's plan."""
    fresh_qaoi: float
    """With a plan made from the truth."""


@dataclass(frozen=True)
class Power:
    """The charges are None without a [battery], which gives the currents."""

    seconds_per_day: dict[str, float]
    """The board "awake", in "light" and in "deep" sleep; the "modem" on, and in a "session"."""
    mah_per_day: float | None = None
    predicted_mah_per_day: float | None = None
    attempt_charge_as: float | None = None
    life_days: float | None = None
    difference: str | None = None
    """The main reason, where the charge is over 5% from the prediction."""


@dataclass(frozen=True)
class Readings:
    """Those on the timer. The rest were still waiting at the end."""

    taken: int
    arrived: int
    dropped: int


@dataclass(frozen=True)
class UpdateOutcome:
    plan_id: str
    state: str
    """As `qaoi update` would tell it at the end."""
    parts: int
    messages: int
    """All that were queued, repeats too. `credits` and `mah` are theirs."""
    credits: int
    mah: float
    took_over_at: str | None
    went_back_at: str | None
    qaoi: float | None
    """Measured while the new plan was in force. It and the prediction are in that plan's slots."""
    predicted_qaoi: float
    slot_s: int


@dataclass(frozen=True)
class Bounded:
    count: float
    bound: float


@dataclass(frozen=True)
class NotJudged:
    what: str
    why: str


@dataclass(frozen=True)
class Verdict:
    """Ages are in slots. docs/reference/hil.md explains each field."""

    passed: bool
    plan_id: str
    seed: int
    slots: int
    slot_s: int
    runs: int
    decisions: int
    mismatches: int
    overspent: int
    queries: int
    qaoi: float | None
    predicted_qaoi: float
    qaoi_interval: tuple[float, float] | None
    confidence: float | None
    attempts: int
    deliveries: int
    fallback_attempts: int
    wake_ups: int
    state_writes: int
    faults: dict[str, int]
    qaoi_without_faults: float | None
    stale_plan: StalePlan | None
    failures: tuple[str, ...]
    replay: str
    messages: tuple[Message, ...] = field(repr=False)
    """All that reached the ground station."""
    drills: tuple[str, ...] = ()
    longest_silence: int = 0
    fallback_from: str | None = None
    fallback_qaoi: float | None = None
    power: Power | None = None
    readings: Readings | None = None
    totals: dict[str, Bounded] = field(default_factory=dict)
    qaoi_bound: float | None = None
    not_judged: tuple[NotJudged, ...] = ()
    update: UpdateOutcome | None = None

    def to_json(self) -> dict[str, Any]:
        value = {name: value for name, value in vars(self).items() if name != "messages"}
        return value | {
            "qaoi_interval": self.qaoi_interval and list(self.qaoi_interval),
            "stale_plan": self.stale_plan and asdict(self.stale_plan),
            "failures": list(self.failures),
            "drills": list(self.drills),
            "power": self.power and asdict(self.power),
            "readings": self.readings and asdict(self.readings),
            "update": self.update and asdict(self.update),
            "totals": {name: asdict(each) for name, each in self.totals.items()},
            "not_judged": list(map(asdict, self.not_judged)),
        }

    def explain(self) -> str:
        """What went wrong and how to see it again; empty for a test that passed."""
        return "\n".join((*self.failures, f"replay with: {self.replay}")) if self.failures else ""
