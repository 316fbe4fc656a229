"""The slots at which something is decided. Both passes leap from one to the next."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled, piece
from qaoi_offline.solver.calendar.model import CalendarModel, HiddenChain
from qaoi_offline.solver.rules import Rules

# A chance below this is lost when it is added to 1.
_NEGLIGIBLE = 1e-17


class Steps(NamedTuple):
    """Slots in rising order. The last only marks the end."""

    slots: Ints
    loss: Floats
    """1 at a step that only marks a slot."""
    offsets: Ints
    arrivals: Floats
    """`arrivals[offsets[step] + k]` is the chance of k tokens from that step up to the next."""
    hidden: HiddenChain

    @classmethod
    def of(cls, model: CalendarModel, deciding: Ints, marks: list[int]) -> "Steps":
        """From the first of `marks` to the last, with the `deciding` slots between them."""
        first, end = marks[0], marks[-1]
        deciding = deciding[slice(*np.searchsorted(deciding, (first, end)))]
        idle = np.array([slot for slot in dict.fromkeys(marks) if slot not in deciding], np.int64)
        places = np.searchsorted(deciding, idle)
        slots, loss = np.insert(deciding, places, idle), np.insert(model.loss[deciding], places, 1)
        arrivals = _arrivals(slots, model.arrival, model.energy.bucket)
        return cls(slots, loss, *arrivals, model.hidden_chain)


@piece
def state_changes(steps: Steps, step: int) -> tuple[float, float]:
    """By the next step, the chances that a clear link is blocked, and a blocked one clear."""
    slots = steps.slots[min(step + 1, len(steps.slots) - 1)] - steps.slots[step]
    forgotten = -np.expm1(-slots / steps.hidden.memory_slots)
    return forgotten * steps.hidden.shares[1], forgotten * steps.hidden.shares[0]


class Timetable(NamedTuple):
    """A calendar's rules without its silent slots. A line holds one slot's rules, by tokens."""

    slots: Ints
    lines: Ints
    """For each of `slots`, its position in `line_rules`."""
    line_rules: Rules

    @classmethod
    def of(cls, rules: Rules) -> "Timetable":
        if isinstance(rules, DeferredRules):
            return rules.timetable
        slots = np.flatnonzero(rules.can_send)
        return cls(slots, slots, rules)

    def by_slot(self, horizon: int) -> Ints:
        """Each slot's line; -1 where it is silent."""
        lines = np.full(horizon, -1)
        lines[self.slots] = self.lines
        return lines

    def snap(self, share: float) -> None:
        """Move switch points by up to `share` of their age, onto births that are round in binary.

        The forward pass can then fold the cohorts between those. Each line must have one slot.
        """
        line_rules = self.line_rules
        _snap(
            self.slots,
            self.lines,
            line_rules.offsets,
            line_rules.switches,
            line_rules.bucket,
            share,
        )

    def rules(self, horizon: int) -> Rules:
        line_rules, lines = self.line_rules, self.by_slot(horizon)
        offsets, switches = narrow(line_rules.offsets), narrow(line_rules.switches)
        return Rules(line_rules.bucket, *_copy_lines(offsets, switches, line_rules.bucket, lines))


def narrow(numbers: NDArray[Any]) -> Ints:
    """In 32 bits, as kernels take rules: those of five years have 30 million numbers."""
    if numbers.dtype != np.int32:
        numbers = np.minimum(
            numbers, 2**31 - 1, out=np.empty(len(numbers), np.int32), casting="unsafe"
        )
    return numbers


class DeferredRules(Rules):
    """Rules whose arrays over all slots are made only if asked for. Evaluating needs none."""

    def __init__(self, timetable: Timetable, horizon: int) -> None:
        self.timetable, self._horizon = timetable, horizon

    def __getattr__(self, name: str) -> Any:
        if name not in ("bucket", "offsets", "switches"):
            raise AttributeError(name)
        vars(self).update(vars(self.timetable.rules(self._horizon)))
        return vars(self)[name]


@compiled
def _arrivals(slots: Ints, arrival: Floats, bucket: int) -> tuple[Ints, Floats]:
    """More tokens than fill the bucket count as that many."""
    offsets = np.zeros(len(slots) + 1, np.int64)
    # Each step has an entry for no token, and each slot adds one more at most.
    chances = np.zeros(len(slots) + min(slots[-1] - slots[0], len(slots) * bucket))
    for step in range(len(slots)):
        none = most = offsets[step]
        chances[none] = 1
        for slot in range(slots[step], slots[min(step + 1, len(slots) - 1)]):
            chance = arrival[slot]
            if chance > 0:
                if most < none + bucket and chance * chances[most] > _NEGLIGIBLE:
                    most += 1
                for count in range(most - 1, none - 1, -1):
                    moved = chance * chances[count] if chances[count] > _NEGLIGIBLE else 0.0
                    chances[count + 1] += moved
                    chances[count] -= moved
        offsets[step + 1] = most + 1
    return offsets, chances[: offsets[-1]]


@compiled
def _copy_lines(offsets: Ints, switches: Ints, bucket: int, lines: Ints) -> tuple[Ints, Ints]:
    copied_offsets = np.empty(len(lines) * bucket + 1, np.int64)
    copied_offsets[0] = total = 0
    for position, line in enumerate(lines):
        for row in range(bucket):
            if line >= 0:
                total += offsets[line * bucket + row + 1] - offsets[line * bucket + row]
            copied_offsets[position * bucket + row + 1] = total
    copied = np.empty(total, np.int64)
    total = 0
    for line in lines:
        if line >= 0:
            for point in range(offsets[line * bucket], offsets[(line + 1) * bucket]):
                copied[total] = switches[point]
                total += 1
    return copied_offsets, copied


@compiled
def _snap(
    slots: Ints, lines: Ints, offsets: Ints, switches: Ints, bucket: int, share: float
) -> None:
    for index, slot in enumerate(slots):
        for row in range(lines[index] * bucket, (lines[index] + 1) * bucket):
            # A row of several switch points stays as it is, so that they keep their order.
            if offsets[row + 1] == offsets[row] + 1:
                age, grid = switches[offsets[row]], 1
                while grid <= share * age:
                    grid *= 2
                switches[offsets[row]] = slot - ((slot - age + grid // 2) & -grid)
