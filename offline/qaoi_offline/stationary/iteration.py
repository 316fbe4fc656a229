"""Solves the Bellman equation by accelerated sweeps.

The unknowns are relative values h and a cost rate g for each recurrent class, in

    h(s) = queries(s) * age(s) - g(s) + discount * min over actions of E h(s').

With discount 1 this is the average-cost optimality equation. With a discount below 1 the true
values are h + g / (1 - discount), so carrying g removes the slowest mode of the iteration.
The error bound is the span of the Bellman residual (Puterman, Markov Decision Processes,
sections 6.6 and 8.5).
"""

from dataclasses import dataclass

import numpy as np

from qaoi_offline.model import Floats, Ints
from qaoi_offline.stationary import backward
from qaoi_offline.stationary.anderson import NotConverged, fixed_point
from qaoi_offline.stationary.backward import CAPPED, FRESH
from qaoi_offline.stationary.environment import Environment

# Both are relative to the size of the values. A tie is wider than what convergence leaves.
RESIDUAL_TOLERANCE = 1e-12
TIE = 1e-10
# The chance of so many typical waits without a delivery is below the tolerance.
_WAITS_THAT_MATTER = 30


@dataclass(frozen=True)
class Decisions:
    points: Ints
    """Rows of joint state, tokens and age at which the decision changes."""
    gap_per_slot: float
    """A bound on how much more a slot costs than under the best policy."""


class ValueIteration:
    """Keeps its values between calls, so a solve at one age cap warms up the next."""

    def __init__(
        self, environment: Environment, bucket: int, discount: float, wait_slots: int
    ) -> None:
        """`wait_slots` is the typical time between deliveries; it affects speed alone."""
        self._environment, self._discount, self._wait_slots = environment, discount, wait_slots
        self._shape = (2, environment.size, bucket + 1)
        self._unknowns = np.zeros(np.prod(self._shape) + environment.absorption.shape[1])
        # A sweep reaches the first group last, so these states have seen a whole period.
        self._anchors = np.flatnonzero(environment.classes[: environment.dynamics.groups[1]] >= 0)
        self._converged_cap = 0
        self._lanes = environment.lanes(bucket)

    def solve(self, cap: int) -> Decisions:
        # Ages that are all but never reached do not move the values at age 1. So converge with
        # a low cap, and the one sweep that reads off the decisions is often the only full one.
        low_cap = max(_WAITS_THAT_MATTER * self._wait_slots, 2 * self._converged_cap)
        while 2 * low_cap <= cap and self._converge(low_cap) > 1:
            low_cap *= 2
        if self._converged_cap:
            self._move_cap(cap)
            if decisions := self._decide(cap):
                return decisions
        for tolerance in (RESIDUAL_TOLERANCE, RESIDUAL_TOLERANCE / 30):
            self._converge(cap, tolerance)
            if decisions := self._decide(cap):
                return decisions
        raise NotConverged("rounding errors exceed the tolerance")

    def _parts(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Views of the values, and of the classes' cost rates."""
        count = 2 * self._shape[1] * self._shape[2]
        return unknowns[:count].reshape(self._shape), unknowns[count:]

    def _by_state(self, by_class: Floats) -> Floats:
        by_state: Floats = np.einsum("sc,c->s", self._environment.absorption, by_class)
        return by_state

    def _anchor_means(self, values: Floats) -> Floats:
        classes = self._environment.classes[self._anchors]
        totals = np.bincount(classes, values[FRESH, self._anchors].mean(axis=1))
        return totals / np.bincount(classes)

    def _swept(self, unknowns: Floats, cap: int, extra_gain: float = 0.0) -> Floats:
        image = unknowns.copy()
        values, gains = self._parts(image)
        dynamics, gain = self._environment.dynamics, self._by_state(gains) + extra_gain
        # A sweep already carries the capped values once around the period.
        reach = max(cap // 4, 4 * self._wait_slots)
        cap_steps = reach if reach >= len(dynamics.groups) else 1
        backward.sweep(dynamics, self._discount, gain, cap, cap_steps, self._lanes, values)
        return image

    def _move_cap(self, cap: int) -> None:
        if self._converged_cap in (0, cap):
            return
        values, gains = self._parts(self._unknowns)
        dynamics = self._environment.dynamics
        steps = 2 * min(cap, self._converged_cap) + len(dynamics.groups)
        backward.settle_cap(dynamics, self._discount, self._by_state(gains), cap, steps, values)

    def _converge(self, cap: int, tolerance: float = RESIDUAL_TOLERANCE) -> int:
        """Returns the number of steps taken."""
        self._move_cap(cap)
        slots_ahead, weights = np.empty(self._shape), np.ones(len(self._unknowns))
        steps = 0

        def step(unknowns: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
            nonlocal steps
            steps += 1
            image = self._swept(unknowns, cap)
            (values, gains), before = self._parts(image), self._parts(unknowns)[0]
            scales = _scales(values)
            error = float((np.abs(values - before).max(axis=(1, 2)) / scales).max())
            if error <= tolerance:
                return image, image, error
            if is_restart:
                # How many slots each value looks ahead is its sensitivity to the cost rate.
                nudge = 1e-6 * scales[FRESH] / cap
                slots_ahead[:] = (
                    values - self._parts(self._swept(unknowns, cap, nudge))[0]
                ) / nudge
                self._parts(weights)[0][CAPPED] = min(1, scales[FRESH] / scales[CAPPED])
                self._parts(weights)[1][:] = self._anchor_means(slots_ahead)
            # Choose the cost rate at which the values stop drifting.
            gain_step = self._anchor_means(values - before) / self._anchor_means(slots_ahead)
            gains += gain_step
            values -= slots_ahead * self._by_state(gain_step)[:, None]
            return image, (image - unknowns) * weights, error

        self._unknowns = fixed_point(step, self._unknowns, tolerance)
        self._converged_cap = cap
        return steps

    def _decide(self, cap: int) -> Decisions | None:
        """The best decisions, unless this last sweep shows that the values have not converged."""
        before, gains = self._parts(self._unknowns)
        dynamics, gain, scales = self._environment.dynamics, self._by_state(gains), _scales(before)
        tie = TIE * scales[FRESH]
        count = before.size
        while True:
            values, points = before.copy(), np.empty((count, 3), dtype=np.int64)
            count = backward.decide(dynamics, self._discount, gain, cap, tie, values, points)
            if count <= len(points):
                break
        residual = values - before
        if not (np.abs(residual).max(axis=(1, 2)) <= 10 * RESIDUAL_TOLERANCE * scales).all():
            return None
        # The residual is zero at every age between the two layers. It counts twice, because
        # the decisions at the cap were read from the values before this sweep.
        span = max(residual.max(), 0) - min(residual.min(), 0)
        return Decisions(points[:count], float(2 * span + tie + backward.ROUNDING * scales.max()))


def _scales(values: Floats) -> Floats:
    """The size of the values in each layer."""
    scales: Floats = np.maximum.accumulate(1 + np.abs(values).max(axis=(1, 2)))
    return scales
