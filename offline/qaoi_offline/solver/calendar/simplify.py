"""Spending `policy.tolerance` on smaller tables and fewer sends.

Bytes and sends get a price in age. A *trial* makes the plan that is cheapest at one price, and a
search finds the highest price at which the exact mean age stays within the tolerance.
"""

import math

from qaoi_offline.base.progress import stage
from qaoi_offline.solver.calendar.evaluation import mean_age
from qaoi_offline.solver.calendar.optimum import CalendarOptimum, Solution
from qaoi_offline.solver.calendar.steps import Timetable
from qaoi_offline.solver.calendar.trials import BYTES_PER_SEND, Trials
from qaoi_offline.solver.policy import Certificate

# The search ends between these shares of the tolerance. The second leaves room for rounding.
_ENOUGH, _ALL = 0.7, 1 - 1e-6
# What is given up can jump over that range, so the search also ends when its prices are this near.
_NEAR = 1.2
_MOST_TRIALS = 10
# With more rows to choose than this, a share of the horizon finds the first price and book.
_MANY_ROWS, _REHEARSED_SHARE = 200_000, 1 / 8
# A rehearsal with fewer queries is mostly its first full bucket, and misleads.
_FEWEST_REHEARSED_QUERIES = 30


def simplified(optimum: CalendarOptimum, rough: Solution) -> Solution:
    """`rough` comes from `optimum`, and is the answer where no simple plan is good enough."""
    if not rough.metrics.tx_rate:
        return rough
    timetable, _ = _search(optimum, rough, Trials(optimum, rough))
    if timetable is None:
        return rough
    cap = rough.certificate.age_cap
    metrics = optimum.metrics(timetable, cap)
    given_up = max(optimum.mean_age(metrics) - optimum.mean_age(rough.metrics), 0.0)
    return Solution(timetable, metrics, Certificate(rough.certificate.gap_slots + given_up, cap))


def _search(
    optimum: CalendarOptimum, rough: Solution, trials: Trials
) -> tuple[Timetable | None, float]:
    """The simplest plan found within the tolerance, and its price."""
    least = optimum.least_age(rough)
    allowed = optimum.scenario.settings.policy.tolerance * least
    sends = rough.metrics.tx_rate * optimum.model.horizon
    price = _rehearse(optimum, trials) or allowed * optimum.total_weight / (sends * BYTES_PER_SEND)
    best, low, high = None, 0.0, math.inf
    for _ in range(_MOST_TRIALS):
        has_book = trials.samples is not None
        with stage("Simplifying") as report:
            timetable = trials.run(price, report)
            spent = (mean_age(optimum.model, timetable, optimum.reads, report) - least) / allowed
        if spent <= _ALL:
            best = timetable
            if trials.rows > _MANY_ROWS:
                # A higher price has little use for the slots that this one could do without.
                trials.keep_to(timetable.slots)
        if has_book:
            low, high = (price, high) if spent <= _ALL else (low, price)
            if _ENOUGH <= spent <= _ALL or high < low * _NEAR:
                break
        price = _next_price(price, spent, low, high)
    return best, low


def _next_price(price: float, spent: float, low: float, high: float) -> float:
    """What is given up grows about in proportion to the price, though too roughly to leap far."""
    guess = price * min(max((_ENOUGH + _ALL) / 2 / max(spent, 1e-9), 1 / 30), 8)
    margin = math.sqrt(_NEAR)
    return guess if low * margin < guess < high / margin else math.sqrt(low * high)


def _rehearse(optimum: CalendarOptimum, trials: Trials) -> float | None:
    """The price that suits the start of a long calendar. `trials` gets the samples too."""
    model = optimum.model
    if trials.rows < _MANY_ROWS:
        return None
    start = model.first(int(model.horizon * _REHEARSED_SHARE))
    if start.query_probability.sum() < _FEWEST_REHEARSED_QUERIES:
        return None
    shorter = CalendarOptimum(optimum.scenario, start)
    rough = shorter.solve()
    if not rough.metrics.tx_rate:
        return None
    rehearsal = Trials(shorter, rough)
    rehearsal.rungs = trials.rungs
    _, price = _search(shorter, rough, rehearsal)
    if samples := rehearsal.samples:
        trials.samples = samples._replace(steps=int(samples.steps / _REHEARSED_SHARE))
    return price
