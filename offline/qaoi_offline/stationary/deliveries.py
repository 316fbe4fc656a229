"""A policy's chain as seen at deliveries, as a sparse matrix, for exact policy iteration.

Its states are the two layers of the Bellman sweep. From age 1 it moves to the next delivery, or
to the cap; from the cap it moves one slot. Building it costs many sweeps, so it is used only
where sweeps stall. That happens under steady refill and low loss, where the number of tokens
hardly ever changes from one period to the next.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qaoi_offline.model import Floats, Ints
from qaoi_offline.stationary.environment import Environment, as_matrix

_NEGLIGIBLE = 1e-15
_MOST_ENTRIES = 5_000_000


class TooDense(Exception):
    """Factorising the matrix would take longer than sweeping on."""


@dataclass(frozen=True)
class DeliveryChain:
    transitions: Any
    slots: Floats
    """By state, the discounted length of a transition, split by the recurrent class ahead."""

    @classmethod
    def of(
        cls, environment: Environment, width: int, discount: float, cap: int, points: Ints
    ) -> "DeliveryChain":
        """`points` are rows of joint state, tokens and age at which the decision changes."""
        size = environment.size * width
        step = discount * _slot_matrix(environment, width)
        success = np.repeat(environment.dynamics.success, width)
        absorption = np.repeat(environment.absorption, width, axis=0)
        spend = sparse.eye(size, k=-1, format="csr") @ step

        def outcomes(age: int) -> tuple[Any, Any]:
            """The next slot's state, with and without a delivery."""
            passed = points[points[:, 2] <= age]
            sends = np.bincount(passed[:, 0] * width + passed[:, 1], minlength=size) % 2
            delivered = sparse.diags(sends * success) @ spend
            return delivered, sparse.diags(1.0 - sends) @ step + sparse.diags(
                sends * 1.0
            ) @ spend - delivered

        pending, slots = sparse.identity(size, format="csr"), np.zeros_like(absorption)
        to_fresh, switch_ages = sparse.csr_matrix((size, size)), {1, *points[:, 2].tolist()}
        for age in range(1, cap):
            if age in switch_ages:
                delivered, missed = outcomes(age)
            slots += pending @ absorption
            to_fresh, pending = to_fresh + pending @ delivered, pending @ missed
            pending.data[pending.data < _NEGLIGIBLE] = 0
            pending.eliminate_zeros()
            if to_fresh.nnz + pending.nnz > _MOST_ENTRIES:
                raise TooDense
            if pending.nnz == 0:
                break
        transitions = sparse.bmat([[to_fresh, pending], list(outcomes(cap))], format="csc")
        return cls(transitions, np.concatenate((slots, absorption)))

    def correction(
        self, residual: Floats, anchors: Floats, damping: float
    ) -> tuple[Floats, Floats]:
        """The changes to the values and the cost rates that cancel a Bellman sweep's `residual`.

        Each row of `anchors` weighs values whose sum is to stay as it is. `damping` keeps the
        system regular where the policy has several recurrent classes.
        """
        size = len(residual) // 2
        # The sweep's values at age 1 already hold its change to those at the cap.
        residual = residual.copy()
        residual[:size] -= self.transitions[:size, size:] @ residual[size:]
        factors = splu((1 + damping) * sparse.identity(2 * size, format="csc") - self.transitions)
        drift, per_gain = factors.solve(residual), factors.solve(self.slots)
        gain_step = np.linalg.solve(anchors @ per_gain, anchors @ drift)
        return drift - per_gain @ gain_step, gain_step


def _slot_matrix(environment: Environment, width: int) -> Any:
    """From joint state and tokens after the decision, to those of the next slot."""
    moves, arrival = as_matrix(environment.chain), environment.dynamics.arrival
    one_more = sparse.eye(width, k=1, format="lil")
    one_more[-1, -1] = 1
    unchanged = sparse.kron(sparse.diags(1 - arrival) @ moves, sparse.identity(width), "csr")
    return unchanged + sparse.kron(sparse.diags(arrival) @ moves, one_more, "csr")
