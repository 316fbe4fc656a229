"""The stretch of a run in which one plan is in force. A run without an update has one."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from qaoi_hil.context import Context
from qaoi_hil.faults.kinds import Fault
from qaoi_hil.judging.ages import Setbacks
from qaoi_hil.judging.decisions import DecisionJudge
from qaoi_hil.judging.ground import Ground
from qaoi_hil.world.draws import Environment


@dataclass
class Stage:
    context: Context
    env: Environment
    ground: Ground
    decisions: DecisionJudge
    setbacks: Setbacks
    slots_played: int = 0
    struck: dict[int, list[Fault]] = field(default_factory=lambda: defaultdict(list))

    def ages_at_queries(self, ages: list[int]) -> list[int]:
        return self.env.ages_at_queries(ages[: self.slots_played + 1])

    def next_environment(self, context: Context, now_ms: float, end_ms: float) -> Environment:
        """The rest of the run under another plan, from that plan's next slot."""
        timeline, run = context.policy.model.timeline, self.env.run
        start_ms, slot_ms = timeline.start.timestamp() * 1000, float(timeline.slot_s) * 1000
        first = int((now_ms - start_ms) // slot_ms) + 1
        first = max(first, 0) if context.policy.scenario.is_calendar else first
        slots = max(math.ceil((end_ms - start_ms) / slot_ms) - first, 1)
        earlier = run.slots_under_other_plans + self.slots_played
        run = replace(run, first_slot=first, slots=slots, slots_under_other_plans=earlier)
        rng = np.random.default_rng(context.rng.getrandbits(128))
        return Environment.draw(context.policy, run, rng)
