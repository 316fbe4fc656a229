"""Where a correct node's measured QAoI falls, and what faults and drift may add to it.

Ages at successive queries are correlated and have a long tail, so no normal law fits their mean.
Instead the whole test is simulated many times. A correct node's result is one more such draw,
and so lies outside the range of n others with probability 2 / (n + 1) at most.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt
from qaoi_hil.world.draws import Environment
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


class Setbacks:
    """Counts what keeps a node from its plan, in units of one missed delivery.

    Such a miss leaves the data older by the usual gap between deliveries or between queries,
    whichever is longer, for all the queries within that gap.
    """

    def __init__(self, context: Context, env: Environment) -> None:
        self._env, metrics = env, context.bundle.policy.metrics
        gap_slots = max(1 / max(metrics.delivery_rate, 1 / env.slots), 1 / metrics.query_rate)
        self._gap_slots = min(gap_slots, env.slots)
        self.age_slots_each = self._gap_slots * max(self._gap_slots * metrics.query_rate, 1)
        """Summed over the queries."""
        self.count = self._gaps_without_time = self._gaps_silent = self._in_a_row = 0.0

    def add(self, count: float = 1, silent_ms: float = 0) -> None:
        # A longer silence is read by more queries, and each reads more.
        size = count * (1 + silent_ms / self._env.slot_ms / self._gap_slots) ** 2
        # Likewise, a miss that follows others adds to an age that they have raised already.
        self._in_a_row += count
        self.count += size * max(min(self._in_a_row, self._gaps_silent), 1)

    def passes(self, span_ms: float, is_clock_upset: bool) -> None:
        """Until a node hears the time it may miss every pass: for days, where those are rare."""
        before, gaps = self._gaps_without_time, span_ms / self._env.slot_ms / self._gap_slots
        self._gaps_silent += gaps
        self._gaps_without_time = (before + gaps) * is_clock_upset
        self.count += max(self._gaps_without_time**2 - before**2, 0) / 2

    def attempted(self, attempt: Attempt) -> None:
        env, report = self._env, attempt.report
        meant = report.slot - env.first_slot
        if attempt.acknowledged and attempt.reading is not None:
            self._gaps_silent = self._in_a_row = 0
        if not report.sends or attempt.slot >= env.planned_slots:
            return
        if not attempt.is_planned or (meant != attempt.slot and not attempt.had_link):
            self.add()
        elif any(env.is_query[max(meant + 1, 0) : attempt.slot + 1]):  # Too late for that query.
            self.add(silent_ms=(attempt.slot - meant) * env.slot_ms)
        else:
            self.count += min(abs(attempt.slot - meant) / self._gap_slots, 1)


def added_age(setbacks: Sequence[Setbacks]) -> float:
    """The most that they add to the sum of the ages read. A few may well all be unlucky."""
    count = sum(each.count for each in setbacks)
    return (count + 3 * min(math.sqrt(count), count)) * max(e.age_slots_each for e in setbacks)


def qaoi_interval(
    policy: Policy,
    run_slots: Sequence[tuple[int, int]],
    shift: float,
    is_enough: Callable[[Interval], bool] = lambda interval: True,
    is_rough: bool = False,
) -> Interval | None:
    """For runs of these first slots and lengths, moved by `shift`; None without a query."""
    lowest, highest, total, count = math.inf, -math.inf, 0.0, 0
    interval, fewest = None, _FEWEST_SIMULATIONS // (10 if is_rough else 1)
    for simulation in range(_FEWEST_SIMULATIONS if is_rough else _MOST_SIMULATIONS):
        if (qaoi := _simulated_qaoi(policy, run_slots, simulation)) is not None:
            lowest, highest = min(lowest, qaoi), max(highest, qaoi)
            total, count = total + qaoi, count + 1
            low, high = (end + _MARGIN * (end - total / count) + shift for end in (lowest, highest))
            interval = Interval(max(low, 1.0), high, 1 - 2 / (count + 1))
        if simulation + 1 >= fewest and (interval is None or is_enough(interval)):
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
