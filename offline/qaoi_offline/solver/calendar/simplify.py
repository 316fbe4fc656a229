"""Spending `policy.tolerance` on smaller tables and fewer sends.

Bytes and sends get a price in age. A *trial* makes the plan that is cheapest at one price, and a
search finds the highest price at which the exact mean age stays within the tolerance.
"""

from dataclasses import replace

from qaoi_offline.base.progress import stage
from qaoi_offline.solver.calendar.evaluation import mean_age
from qaoi_offline.solver.calendar.optimum import CalendarOptimum, Solution
from qaoi_offline.solver.calendar.rounds import best_found
from qaoi_offline.solver.calendar.steps import Timetable
from qaoi_offline.solver.calendar.trials import BYTES_PER_SEND, MANY_ROWS, Trials
from qaoi_offline.solver.price_search import ALL, highest_price, next_price

# On a long calendar, this share of the horizon finds the first price and lines.
_PILOT_SHARE = 1 / 8
# A pilot run with fewer queries is mostly its first full bucket, and misleads.
_FEWEST_PILOT_QUERIES = 30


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
    gap_slots = rough.certificate.gap_slots + given_up
    return Solution(timetable, metrics, replace(rough.certificate, gap_slots=gap_slots))


def _search(
    optimum: CalendarOptimum, rough: Solution, trials: Trials
) -> tuple[Timetable | None, float]:
    """The simplest plan found within the tolerance, and its price."""
    least = optimum.least_age(rough)
    allowed = optimum.scenario.settings.policy.tolerance * least
    sends = rough.metrics.tx_rate * optimum.model.horizon
    price = _pilot_price(optimum, trials) or allowed * optimum.total_weight / (
        sends * BYTES_PER_SEND
    )
    best = None

    def share_used(price: float) -> float:
        nonlocal best
        with stage("Simplifying") as report:
            timetable = trials.run(price, report)
            used = (mean_age(optimum.model, timetable, optimum.reads, report) - least) / allowed
        if used <= ALL:
            best = timetable
            trials.accept(timetable)
        return used

    if trials.samples is None:
        # The first trial has no shared lines yet, so it says little of those that follow.
        price = next_price(price, share_used(price))
    price = highest_price(share_used, price)
    return best, price


def _pilot_price(optimum: CalendarOptimum, trials: Trials) -> float | None:
    """The price that suits the start of a long calendar. `trials` gets the samples too."""
    model = optimum.model
    if trials.rows < MANY_ROWS:
        return None
    start = model.first(int(model.horizon * _PILOT_SHARE))
    if start.query_probability.sum() < _FEWEST_PILOT_QUERIES:
        return None
    shorter = CalendarOptimum(optimum.scenario, start)
    rough = best_found(shorter, is_compared_only=True)
    if not rough.metrics.tx_rate:
        return None
    pilot = Trials(shorter, rough)
    pilot.threshold_grid = trials.threshold_grid
    _, price = _search(shorter, rough, pilot)
    if samples := pilot.samples:
        trials.samples = samples._replace(steps=int(samples.steps / _PILOT_SHARE))
    return price
