"""All that chance decides in one run, drawn beforehand: channel, losses, queries and tokens."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from qaoi_hil.world.run import Run
from qaoi_offline.base.errors import InputError
from qaoi_offline.solver.fallback import after_the_end
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.simulation import as_read


@dataclass(frozen=True, eq=False)
class Environment:
    """Lists are by slot of the run, from 0 to `slots`; the last slot is only read by a query.

    A slot in an outage has a loss of 1, as one without a link has.
    """

    model: Model
    run: Run
    loss: list[float]
    gets_through: list[bool]
    is_query: list[bool]
    token_arrives: list[bool]
    channel: list[int]
    query: list[int]

    @classmethod
    def draw(cls, policy: Policy, run: Run, rng: np.random.Generator) -> "Environment":
        """Past a calendar's end, its passes come over again and its queries go on."""
        model = as_deployed(policy.model, run.has_energy_file)
        slots = run.first_slot + np.arange(run.slots + 1)
        covered = model.slots_covered(run.first_slot, run.slots)
        planned = slots[: max(covered + 1, 0)]
        draws = rng.random((2, len(planned)))
        channel, query, loss, query_probability = (
            np.pad(each, (0, len(slots) - len(planned)))
            for each in model.conditions(planned, *draws)
        )
        if (repeated := model.clocked_loss) is not None:
            loss = repeated[slots % len(repeated)]
        if beyond := len(slots) - len(planned):
            with suppress(InputError):  # No query comes.
                steps, draws = np.arange(run.slots - covered)[-beyond:] + 1, np.zeros((2, beyond))
                later = after_the_end(policy.scenario, model, run.slots - covered)
                query_probability[-beyond:] = later.conditions(steps, *draws).query_probability
        if run.first_half == "inverted":
            half = loss[: run.slots // 2]
            half[:] = np.where(half == 1, loss.min(), 1)
        if model.outages and repeated is not None:
            loss[model.in_outage(rng.random(len(slots)))] = 1
        gets_through, is_query, token_arrives = (
            (rng.random(len(slots)) < chance).tolist()
            for chance in (1 - loss, query_probability, model.energy.arrival_probability(slots))
        )
        states = channel.tolist(), query.tolist()
        return cls(model, run, loss.tolist(), gets_through, is_query, token_arrives, *states)

    @cached_property
    def first_slot(self) -> int:
        return self.run.first_slot

    @cached_property
    def slots(self) -> int:
        return self.run.slots

    @cached_property
    def slot_ms(self) -> int:
        return int(self.model.timeline.slot_s * 1000)

    @cached_property
    def start_ms(self) -> int:
        return round(self.model.timeline.start.timestamp()) * 1000 + self.first_slot * self.slot_ms

    @cached_property
    def end_ms(self) -> int:
        return self.start_ms + self.slots * self.slot_ms

    @cached_property
    def harvested(self) -> list[int]:
        """Tokens that have arrived before each slot."""
        return list(accumulate(self.token_arrives, initial=0))

    @cached_property
    def planned_slots(self) -> int:
        """Slots of this run that the plan, and so the prediction, covers."""
        return max(self.model.slots_covered(self.first_slot, self.slots), 0)

    def slot_at(self, unix_ms: float) -> int:
        return int((unix_ms - self.start_ms) // self.slot_ms)

    def slots_like(self, slot: int, other: "Environment") -> range:
        """The node's numbers here for what it called `slot` under another plan."""
        start_ms = other.start_ms + (slot - other.first_slot) * other.slot_ms
        first, last = self.slot_at(start_ms), self.slot_at(start_ms + other.slot_ms - 1)
        # An age in slots of another length is rounded down.
        last += self.slot_ms != other.slot_ms
        return range(self.first_slot + first, self.first_slot + last + 1)

    def clipped(self, slot: int) -> int:
        """The nearest slot that the lists have."""
        return min(max(slot, 0), self.slots)

    def ages_at_queries(self, ages: list[int]) -> list[int]:
        """What the queries that the prediction counts read, saturated as it saturates them."""
        read = as_read(np.minimum(ages, self.model.max_age or len(ages)), self.model.latency)
        slots = range(1, min(self.planned_slots + 1, len(ages)))
        return [int(read[slot]) for slot in slots if self.is_query[slot]]

    def ages_under(self, policy: Policy) -> list[int]:
        """The age in each planned slot, had a node without faults followed `policy` here."""
        energy = self.model.energy
        ages, tokens = [1], energy.bucket
        for slot in range(self.planned_slots):
            states = self.channel[slot], self.query[slot]
            position = policy.layout.position(self.first_slot + slot, *states)
            sends = policy.rules.sends(position, ages[-1], tokens)
            is_delivered = sends and self.gets_through[slot]
            ages.append(1 if is_delivered else ages[-1] + 1)
            spent = is_delivered if energy.loss_is_free else sends
            tokens = min(tokens - spent + self.token_arrives[slot], energy.bucket)
        return ages


def as_deployed(model: Model, has_energy_file: bool) -> Model:
    """Without its energy file a node earns tokens steadily, whatever the scenario's refill."""
    if has_energy_file:
        return model
    return replace(model, energy=replace(model.energy, steady=True, harvest=None))
