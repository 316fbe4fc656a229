"""A lower bound on the cost rate that holds for a bucket of any size.

Take the bucket away, and charge a price for each token instead. No real policy spends more than
the rate, so the least cost with the price, less the price of the rate, is at most the real
optimum (weak duality). The best price makes the bound tight for a large bucket.
"""

import math
from dataclasses import replace
from fractions import Fraction

from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.planner import Planner

_PRICES = (1e-6, 4.0)
"""Times the cost that one token is set against. At the top, age is inverse to the rate."""
_FINEST_RESOLUTION = 1e-7
"""Of the price's logarithm, which is otherwise found to the tolerance. The bound loses less."""


def price_bound(
    scenario: Scenario, model: StationaryModel, wait_slots: int, cap: int, cost: float
) -> float:
    """`cost` is about the least cost rate, and sets the range of prices that is searched."""
    from scipy.optimize import minimize_scalar

    rate = float(model.energy.rate)
    unlimited = replace(model, energy=replace(model.energy, rate=Fraction(1), bucket=1))
    planner = Planner(scenario, unlimited, Environment.of(scenario, unlimited), wait_slots)

    def shortfall(log_price: float) -> float:
        price = math.exp(log_price)
        return price * rate - planner.decisions(cap, price, is_rough=True).floor

    bounds = [math.log(share * cost / rate) for share in _PRICES]
    options = {"xatol": max(scenario.settings.policy.tolerance, _FINEST_RESOLUTION)}
    with stage("bounding"):
        return -float(minimize_scalar(shortfall, bounds=bounds, options=options).fun)
