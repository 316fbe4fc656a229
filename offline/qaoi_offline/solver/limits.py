"""Limits on a model's size. They are checked before anything of that size is allocated."""

import math
from collections.abc import Mapping

from qaoi_offline.site.scenario import Scenario

MAX_CHAIN_STATES = 1_000_000
"""States of the channel process, or of the query process."""
MAX_TRANSITIONS = 10_000_000
"""Possible transitions between joint states."""
MAX_LAYER_STATES = 4_000_000
"""Stationary states of one age: joint states times token counts. This bounds memory."""
MAX_STATIONARY_STATES = 10_000_000_000
"""Stationary states over all ages. This bounds the time of a sweep."""
MAX_CALENDAR_ROWS = 140_000_000
"""A calendar's slots times token counts. This bounds memory."""
MAX_CALENDAR_KNOTS = 40_000_000
"""A calendar's token counts times its age cap. This bounds the memory of the values."""
MAX_QUERY_STEPS = 10_000_000_000
"""A calendar's slots times the states of a random query process. This bounds time."""
MAX_AGE_SLOTS = 5_000_000
MAX_SWEEPS = 20_000


def require_at_most(
    scenario: Scenario,
    limit: int,
    what: str,
    factors: Mapping[str, int],
    mends: Mapping[str, str] | None = None,
) -> None:
    """Refuse if the product of `factors` passes `limit`, blaming the key of the largest."""
    size = math.prod(factors.values())
    if size > limit:
        key = max(factors, key=factors.__getitem__)
        raise scenario.error(
            key,
            f"the model would have {size:,} {what}, over the limit of {limit:,}; "
            + {**_MENDS, **(mends or {})}.get(key, "reduce it, or use longer slots"),
        )


def age_key(scenario: Scenario) -> str:
    """The key to blame for a high age cap: without `max_age`, it is the slots that are short."""
    return "policy.max_age" if scenario.settings.policy.max_age else "clock.slot"


_MENDS = {
    "clock.slot": "use longer slots",
    "policy.max_age": "set it lower, or use longer slots",
    "energy.bucket": "reduce it",
    "energy.rate": 'steady refill repeats with its denominator, so round it or use "random"',
    "battery.capacity": "a model grows with the time between the attempts that the battery "
    "affords, so use longer slots, or a larger battery",
}

# The key that sets the size of each kind's chain, for messages about limits.
SIZE_KEYS = {
    "periodic": "period",
    "uniform": "longest",
    "interval": "pmf",
    "markov": "transitions",
}
