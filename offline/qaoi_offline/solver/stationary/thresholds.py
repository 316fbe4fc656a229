"""Rules as thresholds on the age, and rules for another bucket."""

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.kernel_types import Lookup

NEVER = 2**40
"""Above any age, so that thresholds compare as they act."""
_TOKENS_AT_AN_END = 12
"""Of a bucket: about as many as a run of losses, or of luck, moves."""


def first_sends(rules: Rules) -> Ints:
    """By position and tokens - 1, the least age that sends."""
    ages = np.append(rules.switches, NEVER)[rules.offsets[:-1]]
    return np.where(np.diff(rules.offsets) > 0, ages, NEVER).reshape(-1, rules.bucket)


def as_rules(thresholds: Ints) -> Rules:
    return Rules.from_thresholds(np.where(thresholds < NEVER, thresholds, 0))


def stretched_tokens(smaller: int, bucket: int) -> Ints:
    """By tokens from 0 to `bucket`, those with which a `smaller` bucket is about as full."""
    # Near empty and near full it is the count that matters, so only the middle is stretched.
    end = min(smaller // 3, _TOKENS_AT_AN_END)
    marks = (0, end, bucket - end, bucket), (0, end, smaller - end, smaller)
    return np.interp(np.arange(bucket + 1), *marks).round().astype(np.int64)


def stretched(rules: Rules, bucket: int) -> Rules:
    like = np.maximum(stretched_tokens(rules.bucket, bucket)[1:] - 1, 0)
    return rules.picked(np.arange(rules.positions), like)


def never_gives_up(lookup: Lookup, environment: Environment) -> bool:
    """Whether with a full bucket and a high age, a send that can succeed always comes."""
    last_rows = lookup.first_rows + lookup.bucket - 1
    ends_sending = (lookup.offsets[last_rows + 1] - lookup.offsets[last_rows]) % 2
    dynamics = environment.dynamics
    return bool(dynamics.arrival.any()) and environment.every_class_has(
        ends_sending * dynamics.success
    )
