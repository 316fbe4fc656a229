"""One life of a node from its first boot, as it is asked for."""

from dataclasses import dataclass
from typing import Literal

from qaoi_hil.faults.schedule import Schedule


@dataclass(frozen=True)
class Run:
    first_slot: int
    """The number that the node gives to the run's slot 0."""
    slots: int
    schedule: Schedule
    has_energy_file: bool
    drift: float = 0.0
    wander: float = 0.0
    slots_before: int = 0
    """Of the earlier runs on the same schedule."""
    number: int | None = None
    """Among several."""
    drill: str | None = None
    first_half: Literal["as planned", "inverted"] = "as planned"
    """If inverted, the link there is just where the plan has none."""
    radio_listens: bool = True
    """Whether a user's own radio, if it hears the time, also has `listen`."""
    slots_under_other_plans: int = 0
    """Those that were played before a change of plan, from which this counts anew."""

    def place(self, slot: int) -> str:
        slot += self.slots_under_other_plans
        if self.drill:
            return f"drill {self.drill}, slot {slot}"
        return f"slot {slot}" if self.number is None else f"run {self.number}, slot {slot}"
