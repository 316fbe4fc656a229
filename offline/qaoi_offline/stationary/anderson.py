"""Anderson acceleration of a fixed-point iteration (Walker and Ni, SIAM J. Numer. Anal. 2011)."""

import math

import numpy as np

from qaoi_offline.model import Floats

_HISTORY_BYTES = 96 * 2**20
# A direction with less than this share outside the span of the others is rounding noise.
_INDEPENDENCE = 1e-9


class Anderson:
    """Proposes the mix of past images whose residual is least. On a linear map this is GMRES.

    Differences of residuals are kept orthonormal, so no least-squares problem is ever formed.
    """

    def __init__(self, size: int, memory: int) -> None:
        memory = max(3, min(memory, _HISTORY_BYTES // (16 * size)))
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
        full_length = norm(residual_step)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlaps = self._overlaps(residual_step)
            residual_step -= _mix(overlaps, self._residual_steps)
            image_step -= _mix(overlaps, self._image_steps)
        length = norm(residual_step)
        if length <= _INDEPENDENCE * full_length:
            self._count = 0
            return
        self._residual_steps[self._count] = residual_step / length
        self._image_steps[self._count] = image_step / length
        self._count += 1

    def _overlaps(self, vector: Floats) -> Floats:
        overlaps: Floats = np.einsum("kn,n->k", self._residual_steps[: self._count], vector)
        return overlaps


# einsum, not BLAS: its rounding does not depend on the number of threads.
def _mix(weights: Floats, rows: Floats) -> Floats:
    mixed: Floats = np.einsum("k,kn->n", weights, rows[: len(weights)])
    return mixed


def norm(vector: Floats) -> float:
    return math.sqrt(np.einsum("n,n->", vector, vector))
