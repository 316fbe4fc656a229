"""The search that spends `policy.tolerance`, for either kind of problem.

What a plan should have less of, such as sends or bytes of table, gets a price in age. The higher
the price, the more age the cheapest plan gives up. Wanted is the highest price that is allowed.
"""

import math
from collections.abc import Callable

ALL = 1 - 1e-6
"""The share of the allowance that a plan may use. The rest is room for rounding."""
_ENOUGH = 0.7
"""A plan that uses this share ends the search."""
_NEAR = 1.2
"""What is given up can jump past that share, so prices within this factor end the search too."""
_MOST_TRIALS = 10


def highest_price(
    share_used: Callable[[float], float],
    price: float,
    floor: float = 0.0,
    ceiling: float = math.inf,
) -> float:
    """The highest price tried whose plan is allowed, or `floor`. The search begins at `price`.

    `share_used` makes the plan for a price, and returns the share of the allowance that it takes.
    """
    low, high = floor, math.inf
    for _ in range(_MOST_TRIALS):
        used = share_used(price)
        low, high = (price, high) if used <= ALL else (low, price)
        if _ENOUGH <= used <= ALL or high < low * _NEAR or low >= ceiling:
            break
        price = min(next_price(price, used, low, high), ceiling)
    return low


def next_price(price: float, used: float, low: float = 0.0, high: float = math.inf) -> float:
    """What is given up grows about in proportion to the price, though too roughly to leap far."""
    guess = price * min(max((_ENOUGH + ALL) / 2 / max(used, 1e-9), 1 / 30), 8)
    margin = math.sqrt(_NEAR)
    return guess if low * margin < guess < high / margin else math.sqrt(low * high)
