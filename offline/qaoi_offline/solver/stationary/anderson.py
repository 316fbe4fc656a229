"""Anderson acceleration of a fixed-point iteration (Walker and Ni, SIAM J. Numer. Anal. 2011)."""

import math
from collections.abc import Callable

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.compiled import compiled
from qaoi_offline.base.progress import Report, stage

Step = Callable[[Floats, bool], tuple[Floats, Floats, float]]
"""Maps a point to its image, its weighted residual and the error to compare with a tolerance.

The flag marks a restart. Only then may the map change its weights or its preconditioning.
"""

_MEMORY = 100
"""Past steps that are mixed. Each removes one slow mode, and a bucket has one for each token."""
_HISTORY_BYTES = 96 * 2**20
"""Shortens the memory of large models, where mixing would otherwise cost more than a sweep."""
_INDEPENDENCE = 1e-9
"""A direction with less than this share outside the span of the others is rounding noise."""
_PATIENCE = 12
"""Steps without progress before a restart. A linear map stalls too, so each restart adds more."""
_DAMPING = 0.3
"""The share of the old point that a plain step keeps, without which periodic chains oscillate."""


def fixed_point(step: Step, point: Floats, tolerance: float, max_steps: int) -> tuple[Floats, bool]:
    """Iterate until the error is within `tolerance`. Returns the best point, and whether it is.

    Acceleration can mislead where the map is only piecewise linear. When it stops making
    progress, damped plain steps follow, which converge slowly but surely, and more each time.
    """
    with stage("converging") as report:
        return _iterate(_reporting(step, tolerance, report), point, tolerance, max_steps)


def _reporting(step: Step, tolerance: float, report: Report) -> Step:
    """Progress is the digits gained, of those wanted."""
    most = done = 0

    def reported(point: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
        nonlocal most, done
        result = step(point, is_restart)
        if tolerance < result[2] < math.inf:
            wanted = math.ceil(10 * math.log10(result[2] / tolerance))
            most = most or wanted
            report(done := max(done, most - wanted), most)
        return result

    return reported


def _iterate(step: Step, point: Floats, tolerance: float, max_steps: int) -> tuple[Floats, bool]:
    anderson = _Anderson(len(point))
    plain_steps, patience = 1, _PATIENCE
    taken = 0
    while taken < max_steps:
        anderson.forget()
        best, best_image, idle, run = math.inf, point, 0, 0
        while idle < patience and taken < max_steps:
            image, residual, error = step(point, run == 0)
            taken, run = taken + 1, run + 1
            if error <= tolerance:
                return image, True
            length = _norm(residual)
            idle = 0 if length < 0.99 * best else idle + 1
            if length < best:
                best, best_image = length, (point + image) / 2
            elif not length < 10 * best:
                break
            point = anderson.propose(image, residual)
        point = best_image
        for count in range(plain_steps):
            image, _, error = step(point, count == 0)
            if error <= tolerance:
                return image, True
            point = _DAMPING * point + (1 - _DAMPING) * image
        taken += plain_steps
        plain_steps, patience = math.ceil(1.3 * plain_steps), patience + _PATIENCE // 3
    return point, False


class _Anderson:
    """Proposes the mix of past images whose residual is least. On a linear map this is GMRES.

    Differences of residuals are kept orthonormal, so no least-squares problem is ever formed.
    """

    def __init__(self, size: int) -> None:
        memory = max(3, min(_MEMORY, _HISTORY_BYTES // (16 * size)))
        self._residual_steps = np.empty((memory, size))
        self._image_steps = np.empty((memory, size))
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None

    def forget(self) -> None:
        self._count, self._last = 0, None

    def propose(self, image: Floats, residual: Floats) -> Floats:
        """The next point, given the map's `image` of the last one and its (weighted) residual."""
        if self._last is not None:
            self._remember(image - self._last[0], residual - self._last[1])
        self._last = image, residual
        return image - _mix(self._overlaps(residual), self._image_steps)

    def _remember(self, image_step: Floats, residual_step: Floats) -> None:
        if self._count == len(self._image_steps):
            self._count = 0
        full_length = _norm(residual_step)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlaps = self._overlaps(residual_step)
            residual_step -= _mix(overlaps, self._residual_steps)
            image_step -= _mix(overlaps, self._image_steps)
        length = _norm(residual_step)
        if length <= _INDEPENDENCE * full_length:
            self._count = 0
            return
        self._residual_steps[self._count] = residual_step / length
        self._image_steps[self._count] = image_step / length
        self._count += 1

    def _overlaps(self, vector: Floats) -> Floats:
        return _products(self._residual_steps[: self._count], vector)


# Kernels, not BLAS: their rounding does not depend on the number of threads.
@compiled
def _products(rows: Floats, vector: Floats) -> Floats:
    products = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for i in range(len(vector)):
            total += rows[row, i] * vector[i]
        products[row] = total
    return products


@compiled
def _mix(weights: Floats, rows: Floats) -> Floats:
    mixed = np.zeros(rows.shape[1])
    for row, weight in enumerate(weights):
        for i in range(len(mixed)):
            mixed[i] += weight * rows[row, i]
    return mixed


def _norm(vector: Floats) -> float:
    return math.sqrt(np.einsum("n,n->", vector, vector))
