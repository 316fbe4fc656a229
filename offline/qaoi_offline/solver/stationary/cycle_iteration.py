"""Solves the Bellman equation by sweeps over whole cycles, where those are long.

The unknowns are the values at level 0. A cycle lasts as long whatever the node does, so a sweep
raises every value by between the least and the most that a cycle can cost. That brackets the
cost rate (Puterman, Markov Decision Processes, section 8.5).

Values are kept for a grid of ages. Past the last switch point they are linear in the age, so an
exact solve needs every age only up to there.
"""

import math
from functools import partial

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary import cycle_backward
from qaoi_offline.solver.stationary.anderson import fixed_point
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.policy_iteration import (
    MOST_POLICIES,
    SWEEPS_BEFORE_POLICIES,
    Decisions,
    Residual,
    iterate_policies,
)

_NO_POINTS = np.empty((0, 2), np.int64)
_ROUNDING = 1e-12
"""Relative to the largest value: what is left of a residual after thousands of slots."""
_WARM_UP_SPACING, _WARM_UP_ACCURACY = 0.02, 1e-9
"""Sweeps over ages this far apart cost a tenth or less, and find the first four digits.

They converge further than that, since a step there is so much cheaper than on the full grid.
"""
_FAR_AGE = 1e15
"""Ends the grid where the age does not saturate, so that the values go on rising past the cap."""
_WAITS_TO_SETTLE = 3
"""After so many waits for a delivery, about 5% of a change at age 1 has yet to reach level 0."""
_MOST_COARSE_POLICIES = 30
_ROOM_TO_SWITCH = 1.2
"""A switch point moves when the grid is filled in, but rarely by this factor."""


def spaced_ages(every_age_to: int, cap: int, spacing: float) -> list[int]:
    """Up to `cap`. Each later age is at most a share `spacing` above the last, or the next."""
    ages = list(range(1, min(every_age_to, cap) + 1))
    while ages[-1] < cap:
        ages.append(min(max(int(ages[-1] * (1 + spacing)), ages[-1] + 1), cap))
    return ages


class CycleIteration:
    """Keeps its values between calls, so that each solve warms up the next."""

    def __init__(
        self,
        environment: Environment,
        bucket: int,
        discount: float,
        wait_slots: int,
        saturates: bool,
    ) -> None:
        """`saturates` is whether the cap is a `max_age`."""
        assert environment.levels is not None
        self._environment, self._levels, self._discount = environment, environment.levels, discount
        query_rate = float(environment.occupancy @ environment.dynamics.weight)
        token_rate = float(environment.occupancy @ environment.dynamics.arrival) or 1.0
        self._usual_ages = round(max(3 * wait_slots, 3 / query_rate, 2 / token_rate))
        """Few decisions that a node meets depend on a higher age."""
        self._saturates = saturates
        self._dynamics, self._cost_rate, self._accuracy = environment.dynamics, 0.0, 0.0
        self._ages = self._weights = np.ones(1)
        self._values = np.zeros((self._levels.offsets[1], bucket + 1, 1))
        # Values at age 1: those of the last sweep, and those that policy iteration holds fixed.
        self._fresh, self._held = np.full((2, environment.size, bucket + 1), np.nan)
        by_level = np.bincount(self._levels.level, environment.occupancy)
        # The discounted length of a cycle: level k is reached, if at all, k slots into it.
        self._cycle_slots = float(by_level @ discount ** np.arange(len(by_level)) / by_level[0])
        self._settling_sweeps = math.ceil(_WAITS_TO_SETTLE * wait_slots / len(by_level))
        self._most_settling_sweeps, self._last_error = 6 * self._settling_sweeps, math.inf

    def solve(
        self, cap: int, price: float, tolerance: float, by_policies: bool, max_sweeps: int
    ) -> Decisions | None:
        """None if it stalls. With a `tolerance`, only the floor is sure, and about that close."""
        self._dynamics = self._dynamics._replace(price=price)
        converge = (
            partial(self._by_policies, cap) if by_policies else partial(self._by_sweeps, max_sweeps)
        )
        # The chain at deliveries knows every age, so the grid must not blur the usual ones.
        every_age_to = self._usual_ages if by_policies else 1
        if tolerance:
            # What interpolation loses grows with the square of the spacing.
            spacing = max(math.sqrt(tolerance), _WARM_UP_SPACING if by_policies else 0)
            self._use_ages(spaced_ages(every_age_to, cap, spacing), False)
            return converge(tolerance / 100)
        # Warm up on a coarse grid, and then fill it in until no switch point lies in a gap.
        self._use_ages(spaced_ages(every_age_to, cap, _WARM_UP_SPACING), not self._saturates)
        rough = converge(_WARM_UP_ACCURACY)
        highest = rough.rules.switches.max(initial=1) if rough and not self._saturates else cap
        while True:
            if highest > every_age_to:
                every_age_to = int(highest * _ROOM_TO_SWITCH)
                self._use_ages(
                    spaced_ages(every_age_to, cap, _WARM_UP_SPACING), not self._saturates
                )
            exact = converge(0.0)
            if not exact or (highest := exact.rules.switches.max(initial=1)) <= every_age_to:
                return exact

    def _by_sweeps(self, max_sweeps: int, accuracy: float) -> Decisions | None:
        self._accuracy = accuracy
        return self._checked()[0] if self._accelerate(max_sweeps) else None

    def _by_policies(self, cap: int, accuracy: float) -> Decisions | None:
        self._accuracy, self._last_error = accuracy, math.inf
        if not self._cost_rate:  # Nothing has been solved yet.
            self._accelerate(SWEEPS_BEFORE_POLICIES)
        # On a coarse grid it may not converge, and the full grid is then the better use of time.
        most = _MOST_COARSE_POLICIES if accuracy else MOST_POLICIES
        decisions = iterate_policies(self, self._environment, self._discount, cap, most)
        self._held[:] = np.nan
        return decisions

    def check(self) -> tuple[Decisions, bool]:
        self._settle(self._settling_sweeps - 1)
        return self._checked()

    def residual(self) -> Residual:
        """Hold what the last sweep found at age 1, and see how far later ones depart from it."""
        self._held[:] = self._fresh
        self._settle(self._settling_sweeps - 1)
        self._values, rules = self._greedy()
        residual = self._fresh - self._held
        error = np.abs(residual).max() / (1 + np.ptp(self._fresh))
        if error > self._last_error:  # A policy that saves up takes longer to deliver.
            self._settling_sweeps = min(self._settling_sweeps + 1, self._most_settling_sweeps)
        self._last_error = error
        return Residual(rules, residual, error)

    def correct(self, cells: Ints, value_step: Floats, rate_step: Floats) -> None:
        """Sweeps carry the corrected values to level 0, and find those of the other cells."""
        known = self._held.flat[cells] + value_step
        self._held[:] = np.nan
        self._held.flat[cells] = known
        self._cost_rate += float(rate_step[0])
        self._values += value_step.mean()
        self._settle(self._settling_sweeps)
        self._held[:] = np.nan
        self._values -= self._values[0, -1, 0]

    def _settle(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self._values = self._swept(self._values)[0]

    def _use_ages(self, ages: list[int], rises_past_cap: bool) -> None:
        cap, grid = ages[-1], np.array([*ages, _FAR_AGE] if rises_past_cap else ages, float)
        rows = self._values.reshape(-1, len(self._ages))
        values = np.array([np.interp(grid, self._ages, row) for row in rows])
        self._values = values.reshape(*self._values.shape[:2], -1)
        self._ages = grid
        # Values past the cap count as if scaled down to it.
        self._weights = np.minimum(cap / grid, 1.0)

    def _size(self, values: Floats) -> float:
        return 1 + float(np.abs(values * self._weights).max())

    def _rise(self, values: Floats, image: Floats) -> tuple[float, Floats]:
        """What a cycle adds at age 1 with a full bucket; and how much more it adds elsewhere."""
        rise = image - values
        return rise[0, -1, 0], (rise - rise[0, -1, 0]) * self._weights

    def _allowed(self, rise: float, image: Floats) -> float:
        """The span of a residual at which the cost rate is as well known as is wanted."""
        cycle_cost = abs(self._cost_rate * self._cycle_slots + rise)
        return self._accuracy * cycle_cost + _ROUNDING * self._size(image)

    def _accelerate(self, max_sweeps: int) -> bool:
        """Whether the sweeps reached the wanted accuracy."""
        shape, cost_rate = self._values.shape, self._cost_rate

        def step(values: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
            nonlocal cost_rate
            self._values = values.reshape(shape)
            image = self._swept(self._values)[0]
            rise, residual = self._rise(self._values, image)
            cost_rate = self._cost_rate + rise / self._cycle_slots
            error = np.ptp(residual) / self._allowed(rise, image)
            return (image - rise).ravel(), residual.ravel(), error

        is_done = fixed_point(step, self._values.ravel(), 1.0, max_sweeps)[1]
        self._cost_rate = cost_rate
        return is_done

    def _checked(self) -> tuple[Decisions, bool]:
        """By one more sweep, in which each slot may lose a tie."""
        image, rules = self._greedy()
        rise, residual = self._rise(self._values, image)
        ties = cycle_backward.TIE * self._cycle_slots
        least, most = residual.min() - _ROUNDING * self._size(image) - ties, residual.max()
        floor = self._cost_rate + (rise + least) / self._cycle_slots
        has_converged = float(np.ptp(residual)) <= self._allowed(rise, image) + ties
        self._values = image
        gap_per_slot = (most - least) / self._cycle_slots
        return Decisions(rules, float(floor), float(gap_per_slot)), has_converged

    def _greedy(self) -> tuple[Floats, Rules]:
        """A sweep, and the rules that are best in it."""
        states, width = self._held.shape
        points, count = _NO_POINTS, 2 * states * width
        while count > len(points):
            points = np.empty((count, 2), np.int64)
            image, count = self._swept(self._values, points)
        rows, ages = points[:count][points[:count, 1] < _FAR_AGE].T
        return image, Rules.from_points(width - 1, states, rows, ages)

    def _swept(self, values: Floats, points: Ints = _NO_POINTS) -> tuple[Floats, int]:
        quiet_slots = self._environment.quiet_slots
        inputs = self._dynamics, self._levels, quiet_slots, self._discount, self._cost_rate
        rows, count = cycle_backward.sweep(
            *inputs, self._ages, values, self._held, self._fresh, points
        )
        return rows.reshape(values.shape).copy(), count
