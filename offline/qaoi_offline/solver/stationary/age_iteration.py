"""Solves the Bellman equation by accelerated sweeps down the ages.

The unknowns are relative values h and a cost rate g for each recurrent class, in

    h(x) = weight(x) * age(x) - g(x) + discount * min over actions of E h(x').

With discount 1 this is the average-cost optimality equation. With a discount below 1 the true
values are h + g / (1 - discount), so carrying g removes the slowest mode of the iteration.
"""

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary import age_backward
from qaoi_offline.solver.stationary.age_backward import CAPPED, FRESH
from qaoi_offline.solver.stationary.anderson import fixed_point
from qaoi_offline.solver.stationary.environment import Environment
from qaoi_offline.solver.stationary.policy_iteration import (
    SWEEPS_BEFORE_POLICIES,
    Decisions,
    Residual,
    iterate_policies,
)
from qaoi_offline.solver.stationary.thresholds import stretched_tokens

_SWEEP_TOLERANCE, _TOLERANCE, _TIE = 1e-12, 1e-11, 1e-10
"""Relative to the size of the values. Each is ten times the last: sweeps stop near rounding, so
that the last check passes, and a tie is wider than what that check lets through."""
_WAITS_THAT_MATTER = 30
"""The chance of so many typical waits without a delivery is below the tolerance."""
_UNKNOWN = 1e100
"""A value so high that no decision leads to it, yet finite, since it is multiplied by 0."""


class AgeIteration:
    """Keeps its values between calls, so that each solve warms up the next."""

    def __init__(
        self, environment: Environment, bucket: int, discount: float, wait_slots: int
    ) -> None:
        """`wait_slots` is roughly the time between deliveries."""
        self._environment, self._discount, self._wait_slots = environment, discount, wait_slots
        self._dynamics, self._shape = environment.dynamics, (2, environment.size, bucket + 1)
        self.bucket, self._lanes = bucket, environment.lanes(bucket)
        self._unknowns = np.zeros(np.prod(self._shape) + environment.absorption.shape[1])
        # A sweep reaches the first group last, so these states have seen a whole period.
        self._anchors = np.flatnonzero(environment.classes[: environment.dynamics.groups[1]] >= 0)
        self._cap = 0
        self._residual: Residual

    def widened(self, bucket: int) -> "AgeIteration":
        """For a larger bucket, in which a token is worth what it is here at the same fullness."""
        wider = AgeIteration(self._environment, bucket, self._discount, self._wait_slots)
        values, cost_rates = self._parts(self._unknowns)
        like = stretched_tokens(self.bucket, bucket)
        mean = values[FRESH].mean(axis=0)
        stretched = np.append(0, np.cumsum(np.diff(mean)[np.maximum(like[1:] - 1, 0)]))
        guess = values[:, :, like] - mean[like] + stretched - stretched[-1]
        wider._unknowns = np.append(guess, cost_rates)
        wider._cap = self._cap
        return wider

    def by_sweeps(self, cap: int, price: float, max_sweeps: int) -> Decisions | None:
        """None if the sweeps stall."""
        self._dynamics = self._dynamics._replace(price=price)
        # Ages that are all but never reached do not move the values at age 1. So converge with
        # a low cap, and the one sweep that reads off the decisions is often the only full one.
        low_cap = max(_WAITS_THAT_MATTER * self._wait_slots, 2 * self._cap)
        while 2 * low_cap <= cap:
            self._move_cap(low_cap)
            if self._accelerate(max_sweeps) == 1:
                break
            low_cap *= 2
        is_warm = self._cap > 0
        self._move_cap(cap)
        if is_warm and (decisions := self._decide()):
            return decisions
        self._accelerate(max_sweeps)
        return self._decide()

    def by_policies(self, cap: int, price: float) -> Decisions | None:
        """None if policy iteration fails."""
        self._dynamics = self._dynamics._replace(price=price)
        is_warm = self._cap > 0
        self._move_cap(cap)
        if not is_warm:
            self._accelerate(SWEEPS_BEFORE_POLICIES)
        start = self._unknowns.copy()
        if (decisions := iterate_policies(self, self._environment, self._discount, cap)) is None:
            self._unknowns = start
        return decisions

    def check(self) -> tuple[Decisions, bool]:
        self._settle_cap(_WAITS_THAT_MATTER * self._wait_slots + 4 * len(self._dynamics.groups))
        return self._checked()

    def residual(self) -> Residual:
        return self._residual

    def correct(self, cells: Ints, value_step: Floats, rate_step: Floats) -> None:
        """The cells are those that the policy delivers into. One sweep finds the others."""
        values, cost_rates = self._parts(self._unknowns)
        known = values[FRESH].ravel()[cells] + value_step
        values[FRESH] = _UNKNOWN
        values[FRESH].ravel()[cells] = known
        values[CAPPED] += value_step.max()
        cost_rates += rate_step
        self._settle_cap(_WAITS_THAT_MATTER * self._wait_slots + 4 * len(self._dynamics.groups))
        self._unknowns = self._swept(self._unknowns)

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

    def _scales(self, values: Floats) -> Floats:
        """By layer, the size of the numbers that its values are computed from."""
        fresh, capped = 1 + np.abs(values).max(axis=(1, 2))
        at_typical_age = capped * min(1, self._wait_slots / self._cap)
        return np.array([max(fresh, at_typical_age), max(fresh, capped)])

    def _error(self, residual: Floats, values: Floats) -> float:
        return float((np.abs(residual).max(axis=(1, 2)) / self._scales(values)).max())

    def _move_cap(self, cap: int) -> None:
        earlier_cap, self._cap = self._cap, cap
        if earlier_cap:
            self._settle_cap(2 * earlier_cap)

    def _settle_cap(self, slots: int) -> None:
        values, cost_rates = self._parts(self._unknowns)
        inputs = self._dynamics, self._discount, self._by_state(cost_rates)
        age_backward.settle_cap(*inputs, self._cap, slots + len(self._dynamics.groups), values)

    def _swept(self, unknowns: Floats, extra_rate: float = 0.0) -> Floats:
        image = unknowns.copy()
        values, cost_rates = self._parts(image)
        inputs = self._dynamics, self._discount, self._by_state(cost_rates) + extra_rate
        age_backward.settle_cap(
            *inputs, self._cap, max(self._cap // 4, 4 * self._wait_slots), values
        )
        age_backward.sweep(*inputs, self._cap, self._lanes, values)
        return image

    def _accelerate(self, max_steps: int) -> int:
        """Sweep until the values rest. Returns the number of steps taken."""
        slots_ahead, weights = np.empty(self._shape), np.ones(len(self._unknowns))
        steps = 0

        def step(unknowns: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
            nonlocal steps
            steps += 1
            image = self._swept(unknowns)
            (values, cost_rates), before = self._parts(image), self._parts(unknowns)[0]
            error = self._error(values - before, values)
            if error <= _SWEEP_TOLERANCE:
                return image, image, error
            if is_restart:
                # How many slots each value looks ahead is its sensitivity to the cost rate.
                scales = self._scales(values)
                nudge = 1e-6 * scales[FRESH] / self._cap
                slots_ahead[:] = (values - self._parts(self._swept(unknowns, nudge))[0]) / nudge
                value_weights, rate_weights = self._parts(weights)
                value_weights[CAPPED] = scales[FRESH] / scales[CAPPED]
                rate_weights[:] = self._anchor_means(slots_ahead)
            # Choose the cost rate at which the values stop drifting.
            rate_step = self._anchor_means(values - before) / self._anchor_means(slots_ahead)
            cost_rates += rate_step
            values -= slots_ahead * self._by_state(rate_step)[:, None]
            return image, (image - unknowns) * weights, error

        self._unknowns, _ = fixed_point(step, self._unknowns, _SWEEP_TOLERANCE, max_steps)
        return steps

    def _greedy(self) -> tuple[Rules, Floats]:
        """The rules that are best under the present values, and the Bellman residual."""
        before, cost_rates = self._parts(self._unknowns)
        inputs = self._dynamics, self._discount, self._by_state(cost_rates), self._cap
        tie, count = _TIE * self._scales(before)[FRESH], before.size
        while True:
            values, points = before.copy(), np.empty((count, 2), dtype=np.int64)
            count = age_backward.decide(*inputs, tie, values, points)
            if count <= len(points):
                break
        (_, states, width), (rows, ages) = self._shape, points[:count].T
        return Rules.from_points(width - 1, states, rows, ages), values - before

    def _decide(self) -> Decisions | None:
        """None if the values have not converged."""
        decisions, has_converged = self._checked()
        return decisions if has_converged else None

    def _checked(self) -> tuple[Decisions, bool]:
        rules, residual = self._greedy()
        values, cost_rates = self._parts(self._unknowns)
        self._residual = Residual(rules, residual[FRESH], self._error(residual, values))
        # The residual is zero at every age between the two layers. It counts twice, because
        # the decisions at the cap were read from the values before this sweep.
        span = max(residual.max(), 0) - min(residual.min(), 0)
        scales = self._scales(values)
        ties = _TIE * scales[FRESH] + age_backward.ROUNDING * scales[CAPPED]
        floor = self._by_state(cost_rates)[self._environment.chain.start] - 2 * span
        return Decisions(
            rules, float(floor), float(2 * span + ties)
        ), self._residual.error <= _TOLERANCE
