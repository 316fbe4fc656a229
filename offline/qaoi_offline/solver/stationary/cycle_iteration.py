"""Solves the Bellman equation by sweeps over whole cycles, where those are long.

The unknowns are the values at level 0. A cycle lasts as long whatever the node does, so a sweep
raises every value by between the least and the most that a cycle can cost. That brackets the
cost rate (Puterman, Markov Decision Processes, section 8.5).
"""

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary import cycle_backward
from qaoi_offline.solver.stationary.anderson import fixed_point
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.iteration import Decisions

_NO_POINTS = np.empty((0, 2), np.int64)
_TIE = 1e-10
"""In slots of age: a send that saves less is not made."""
_ROUNDING = 1e-12
"""Relative to the largest value: what is left of a residual after thousands of slots."""
_MOST_SWEEPS = 300
"""Models that suit this method take 5 to 100. Past this, policy iteration is quicker."""


def spaced_ages(cap: int, growth: float) -> Floats:
    """Whole ages from 1 to `cap`, each at most a share `growth` above the last, or the next."""
    ages = [1]
    while ages[-1] < cap:
        ages.append(min(max(int(ages[-1] * (1 + growth)), ages[-1] + 1), cap))
    return np.array(ages, float)


class CycleIteration:
    """Keeps its values between calls, so that each solve warms up the next."""

    def __init__(self, environment: Environment, bucket: int, discount: float) -> None:
        assert environment.levels is not None
        self._environment, self._levels, self._discount = environment, environment.levels, discount
        self._ages, self._floor = np.ones(1), 0.0
        self._values = np.zeros((self._levels.offsets[1], bucket + 1, 1))
        by_level = np.bincount(self._levels.level, environment.occupancy)
        # The discounted length of a cycle: level k is reached, if at all, k slots into it.
        self._cycle_slots = float(by_level @ discount ** np.arange(len(by_level)) / by_level[0])

    def solve(self, ages: Floats, price: float, accuracy: float = 0.0) -> Decisions | None:
        """Stops once the cost rate is known to the share `accuracy`. None if sweeps stall."""
        if not self.converge(ages, price, accuracy):
            return None
        points, (_, width, _) = np.empty((0, 2), np.int64), self._values.shape
        count = 2 * self._environment.size * width
        while count > len(points):
            points = np.empty((count, 2), np.int64)
            image, count = self._swept(price, self._values, points)
        highest = (image - self._values).max() / self._cycle_slots
        rules = Rules.from_points(width - 1, self._environment.size, *points[:count].T)
        return Decisions(rules, self._floor, float(highest - self._floor))

    def converge(self, ages: Floats, price: float, accuracy: float) -> bool:
        """Whether the sweeps reached that accuracy."""
        rows = self._values.reshape(-1, len(self._ages))
        start = np.array([np.interp(ages, self._ages, row) for row in rows])
        self._ages, shape = ages, (*self._values.shape[:2], len(ages))

        def step(values: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
            self._values = values.reshape(shape)
            image = self._swept(price, self._values, _NO_POINTS)[0].ravel()
            least, most = (rise := image - values).min(), rise.max()
            rounding = _ROUNDING * (1 + np.abs(image).max())
            self._floor = float(least - rounding) / self._cycle_slots
            error = (most - least) / (accuracy * abs(most) + rounding)
            # Values are relative to that of age 1 and a full bucket.
            image -= image[(shape[1] - 1) * shape[2]]
            return image, image - values, float(error)

        return fixed_point(step, start.ravel(), 1.0, _MOST_SWEEPS)[1]

    def _swept(self, price: float, values: Floats, points: Ints) -> tuple[Floats, int]:
        dynamics = self._environment.dynamics._replace(price=price)
        inputs = dynamics, self._levels, self._discount, self._ages
        rows, count = cycle_backward.sweep(*inputs, values, _TIE, points)
        return rows.reshape(values.shape).copy(), count
