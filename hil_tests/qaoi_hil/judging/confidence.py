"""Where a correct node's measured QAoI falls.

Ages at successive queries are correlated and have a long tail, so no normal law fits their mean.
Instead the whole test is simulated many times. A correct node's result is one more such draw,
and so lies outside the range of n others with probability 2 / (n + 1) at most.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.simulation import simulate_from

# More are simulated only while the measurement lies outside the interval.
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 399, 19_999
# Each end moves out by this part of its distance from the mean, to make chance failures rarer.
_MARGIN = 0.25
_ROUNDING_SLOTS = 1e-6


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    confidence: float
    """A lower bound."""

    def __contains__(self, qaoi: float) -> bool:
        return self.low - _ROUNDING_SLOTS <= qaoi <= self.high + _ROUNDING_SLOTS


def qaoi_interval(
    policy: Policy, run_slots: Sequence[tuple[int, int]], shift: float, must_hold: float | None
) -> Interval | None:
    """For runs of these first slots and lengths, moved by `shift`; None without a query."""
    lowest, highest, total, count = math.inf, -math.inf, 0.0, 0
    interval = None
    for simulation in range(_MOST_SIMULATIONS):
        if (qaoi := _simulated_qaoi(policy, run_slots, simulation)) is not None:
            lowest, highest = min(lowest, qaoi), max(highest, qaoi)
            total, count = total + qaoi, count + 1
            low, high = (end + _MARGIN * (end - total / count) + shift for end in (lowest, highest))
            interval = Interval(max(low, 1.0), high, 1 - 2 / (count + 1))
        if simulation + 1 >= _FEWEST_SIMULATIONS and (
            must_hold is None or (interval and must_hold in interval)
        ):
            break
    return interval


def _simulated_qaoi(
    policy: Policy, run_slots: Sequence[tuple[int, int]], simulation: int
) -> float | None:
    total = queries = 0
    for run, (first_slot, slots) in enumerate(run_slots):
        trace = simulate_from(policy, first_slot, slots + 1, (simulation, run))
        ages = trace.age[1:][trace.is_query[1:]]
        total, queries = total + int(ages.sum()), queries + len(ages)
    return total / queries if queries else None
