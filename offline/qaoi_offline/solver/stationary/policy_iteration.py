"""Policy iteration on the chain seen at deliveries, for either kind of sweep.

Sweeps need about B² steps to carry values across a bucket of B tokens, and more under steady
refill. This is Newton's method: each step cancels the residual at age 1 as if the best decisions
were to stay, and about ten are enough.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.deliveries import Deliveries, DeliveryChain
from qaoi_offline.solver.stationary.delivery_forward import Limits
from qaoi_offline.solver.stationary.environment import Environment, as_matrix
from qaoi_offline.solver.stationary.kernel_types import Lookup

SWEEPS_BEFORE_POLICIES = 6
"""They cost less than a policy each, and give the first a sensible cost rate."""
AS_GOOD_AS_EXACT = 1e-6
"""A share of the mean age that is below the six digits that an exact solve vouches for."""
_PATIENCE = 8
"""Policies in a row that are no better certified than an earlier one."""
MOST_POLICIES = 200
"""It takes 5 to 30 where it works."""
_MOST_LEAK, _LEAST_LEAK = 1e-4, 1e-12
"""Keeps a step finite where a poor policy has several recurrent classes."""
_RELAPSE = 10
"""The leak follows the error, and so can let two policies each make the other look best for ever.
Each time that the error rises by this factor, the most leak falls by it."""
_STEP_ACCURACY = 3e-3
"""The next policy differs anyway, and the last check is exact."""
_NEGLIGIBLE = 1e-10
"""Likewise. The slowest chains magnify it a million times, which is still below that."""
_LONGEST_CAPS = 30
"""A policy that has not delivered after so many times the age cap is taken to have given up."""


class Decisions(NamedTuple):
    rules: Rules
    """With the joint states as positions."""
    floor: float
    """No policy has a lower cost rate."""
    gap_per_slot: float
    """A bound on how much more a slot costs than under the best policy."""


class Residual(NamedTuple):
    rules: Rules
    """The best under the present values, by joint state."""
    at_age_1: Floats
    """What a sweep under them adds to the values, by joint state and tokens."""
    error: float
    """The most that it adds, as a share of the values."""


class Values(Protocol):
    """A step calls these in turn."""

    def check(self) -> tuple[Decisions, bool]:
        """The best under the present values, and whether those have converged."""

    def residual(self) -> Residual: ...

    def correct(self, cells: Ints, value_step: Floats, rate_step: Floats) -> None:
        """Add to the values at age 1 in these cells, and to each class's cost rate."""


def iterate_policies(
    values: Values, environment: Environment, discount: float, cap: int, most: int = MOST_POLICIES
) -> Decisions | None:
    """None if it fails.

    Where the tokens all but never change, rounding can decide between policies for ever. It then
    ends with the best that it has seen, if that is as good as exact.
    """
    from qaoi_offline.solver.stationary.token_levels import TokenLevels

    limits = Limits(discount, _NEGLIGIBLE, cap, _LONGEST_CAPS * (cap + 100))
    most_leak, last_error, last_rules, chain = _MOST_LEAK, np.inf, None, None
    best, best_number = None, 0
    for number in range(1, most + 1):
        with stage(f"policy {number}"):
            decisions, has_converged = values.check()
            if has_converged:
                return decisions
            most_gap = best.gap_per_slot if best else AS_GOOD_AS_EXACT * decisions.floor
            if decisions.gap_per_slot < most_gap:
                best, best_number = decisions, number
            if best and number > best_number + _PATIENCE:
                break
            rules, residual, error = values.residual()
            if last_rules is None or not _are_equal(rules, last_rules):
                last_rules, chain = rules, _chain_of_every_send(environment, rules, limits)
            if chain is None or chain.cells.max() >= residual.size:
                break
            if error > _RELAPSE * last_error:
                most_leak /= _RELAPSE
            leak, last_error = max(min(error / 10, most_leak), _LEAST_LEAK), error
            steps = TokenLevels(chain).relative_values(
                residual.ravel()[chain.cells],
                chain.slots[:, None] * environment.absorption[chain.cells // chain.width],
                leak,
                _STEP_ACCURACY,
            )
            values.correct(chain.cells, *steps)
    return best


def _are_equal(one: Rules, other: Rules) -> bool:
    return np.array_equal(one.offsets, other.offsets) and np.array_equal(
        one.switches, other.switches
    )


def _chain_of_every_send(
    environment: Environment, rules: Rules, limits: Limits
) -> DeliveryChain | None:
    states, left = np.divmod(np.flatnonzero(np.diff(rules.offsets)), rules.bucket)
    sends = np.zeros((environment.size, rules.bucket + 1))
    sends[states, left] = 1
    arrival = environment.dynamics.arrival[:, None]
    after = sends * (1 - arrival) + np.roll(sends, 1, axis=1) * arrival
    cells = np.flatnonzero(as_matrix(environment.chain).T @ after)
    first_rows = np.arange(environment.size) * rules.bucket
    lookup = Lookup(rules.bucket, first_rows, rules.offsets, rules.switches)
    return Deliveries(environment, lookup, limits).chain(cells) if len(cells) else None
