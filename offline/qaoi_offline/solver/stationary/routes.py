"""The ways to optimise and to evaluate, and the order in which a model tries them.

Any route gives the same answer, or none. Only speed depends on this file.
"""

from enum import StrEnum

import numpy as np

from qaoi_offline.base.arrays import Flags
from qaoi_offline.solver import limits
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.stationary.deliveries import MOST_STATES_TO_LEAP
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.model import StationaryModel

LARGE_BUCKET = 32
"""With more tokens, sweeps alone take hundreds of steps to carry mass or values across them."""
PATIENCE_SWEEPS = (200, limits.MAX_SWEEPS)
"""Each route gets the first, and if none settles, the second. Most models take under a hundred."""
_FAR_SIGHTED = 0.9
"""The discount over one wait for a delivery, above which a bucket's whole depth counts."""
_DEAR_STATES = 100_000_000
"""From here on, a large bucket takes tens of seconds to solve outright."""
_MOST_CYCLE_VALUES = 10_000_000
"""Kept by age at one level. Acceleration holds a dozen copies, which then fill a gigabyte."""
_LONG_CYCLE_SLOTS = 100
"""A sweep over a shorter cycle carries too little to repay the values that it keeps by age."""
_MOST_CYCLES_A_WAIT = 4
"""With more, one step from delivery to delivery is cheaper than the cycles that it spans."""
_FEW_ROWS = 200
"""Joint states that send, times tokens. On a clock, a matrix of so few is built at once."""
_USUAL_SWEEPS = 50
"""What evaluation by sweeps takes on a model that mixes well."""


class Route(StrEnum):
    """A certificate names the one that found its policy."""

    AGE_SWEEPS = "age-sweeps"
    AGE_POLICIES = "age-policies"
    CYCLE_SWEEPS = "cycle-sweeps"
    CYCLE_POLICIES = "cycle-policies"
    SMALLER_BUCKET = "smaller-bucket"


class Evaluation(StrEnum):
    DELIVERY_MATRIX = "delivery-matrix"
    DELIVERY_SWEEPS = "delivery-sweeps"
    CYCLE_SWEEPS = "cycle-sweeps"


def routes_for(
    model: StationaryModel,
    environment: Environment,
    discount: float,
    wait_slots: int,
    cap: int,
    is_rough: bool,
) -> tuple[Route, ...]:
    """In the order to try them. A rough solve needs only a few digits."""
    bucket = model.energy.bucket
    by_ages: tuple[Route, ...] = Route.AGE_SWEEPS, Route.AGE_POLICIES
    # A discount forgets the far future, and with it the slow drift of the tokens.
    if is_large := bucket > LARGE_BUCKET and discount**wait_slots > _FAR_SIGHTED:
        by_ages = by_ages[::-1]
        if discount == 1 and environment.size * bucket * cap > _DEAR_STATES:
            by_ages = Route.SMALLER_BUCKET, *by_ages
    # The size is asked first, since it is known without finding the levels.
    levels = environment.levels if environment.size > _LONG_CYCLE_SLOTS else None
    if levels is None or levels.level.max() < _LONG_CYCLE_SLOTS:
        return by_ages
    if not is_rough and levels.widest * (bucket + 1) * cap > _MOST_CYCLE_VALUES:
        return by_ages
    if _is_steady(model.energy) and environment.chain.is_clocked and not (is_rough and is_large):
        first = by_ages[: Route.SMALLER_BUCKET in by_ages]  # It spares the others most tokens.
        return *first, Route.CYCLE_POLICIES, Route.CYCLE_SWEEPS, *by_ages[len(first) :]
    # A large bucket calls for policy iteration, but random intervals make its matrix dense.
    needs_policies = is_large and environment.is_periodic and not is_rough
    if needs_policies or environment.cycle_slots < wait_slots:
        return by_ages
    return Route.CYCLE_SWEEPS, *by_ages


def evaluations_for(
    environment: Environment, energy: Energy, wait_slots: int, can_send: Flags
) -> tuple[Evaluation, ...]:
    """Likewise, for a policy that sends only in these joint states."""
    matrix, sweeps = Evaluation.DELIVERY_MATRIX, Evaluation.DELIVERY_SWEEPS
    is_steady, period = _is_steady(energy), len(environment.dynamics.groups) - 1
    # A row of the matrix costs what a sweep does, over the share of the states that it meets.
    rows = np.count_nonzero(can_send) * energy.bucket
    # Steady tokens change only with losses, so they mix slowly even in a smaller bucket.
    mixes_slowly = energy.bucket > (LARGE_BUCKET // 4 if is_steady else LARGE_BUCKET)
    is_small = rows <= _FEW_ROWS or environment.size < _LONG_CYCLE_SLOTS
    can_leap = is_steady and environment.size <= MOST_STATES_TO_LEAP * period
    if can_leap or (environment.chain.is_clocked and is_small):
        return matrix, sweeps
    if environment.cycle_slots * _MOST_CYCLES_A_WAIT >= wait_slots:
        cycles = Evaluation.CYCLE_SWEEPS
        return (matrix, cycles, sweeps) if mixes_slowly else (cycles, matrix, sweeps)
    return (matrix, sweeps) if mixes_slowly or rows <= _USUAL_SWEEPS * period else (sweeps, matrix)


def _is_steady(energy: Energy) -> bool:
    return energy.period > 1
