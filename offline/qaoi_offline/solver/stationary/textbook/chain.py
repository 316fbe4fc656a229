"""Long-run averages of a sparse Markov chain, which may be periodic or reducible."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qaoi_offline.base.arrays import Floats, Ints

_LEAST_EXIT_CHANCE = 1e-15


class MarkovChain:
    """Solves g = P g and g + h = c + P h, with h = 0 at one anchor in each recurrent class.

    See Puterman, Markov Decision Processes, section 9.2.
    """

    def __init__(self, matrix: Any) -> None:
        matrix = matrix.tocsr()
        labels = _closed_classes(matrix)
        self._recurrent, self._transient = labels >= 0, labels < 0
        self._classes = labels[self._recurrent]
        self._anchors = np.unique(self._classes, return_index=True)[1]
        self._absorbing = matrix[self._transient][:, self._recurrent]
        leaving = _identity_minus(matrix, self._transient)
        try:
            self._transient_factors = splu(leaving.tocsc())
        except RuntimeError:  # They are left so seldom that rounding has closed them.
            leaving += _LEAST_EXIT_CHANCE * sparse.identity(leaving.shape[0])
            self._transient_factors = splu(leaving.tocsc())

        # An anchor's h is known, so its column carries the gain of its class instead.
        size = len(self._classes)
        is_free = np.ones(size)
        is_free[self._anchors] = 0
        gain_entries = (np.ones(size), (np.arange(size), self._anchors[self._classes]))
        system = _identity_minus(matrix, self._recurrent) @ sparse.diags(is_free)
        system += sparse.csr_matrix(gain_entries, (size, size))
        self._recurrent_factors = splu(system.tocsc())

    def gain_and_bias(self, costs: Floats) -> tuple[Floats, Floats]:
        """By state, the long-run cost of a slot and the relative value."""
        recurrent, transient = self._recurrent, self._transient
        gain, bias = np.empty(len(costs)), np.empty(len(costs))
        solution = self._recurrent_factors.solve(costs[recurrent])
        gain[recurrent] = solution[self._anchors][self._classes]
        solution[self._anchors] = 0
        bias[recurrent] = solution
        # Solving for the excess keeps a gain that all classes share free of rounding.
        least = gain[recurrent].min()
        excess = self._transient_factors.solve(self._absorbing @ (gain[recurrent] - least))
        gain[transient] = least + excess
        bias[transient] = self._transient_factors.solve(
            costs[transient] - gain[transient] + self._absorbing @ solution
        )
        return gain, bias

    def occupancy(self, start: int) -> Floats:
        """The long-run share of slots in each state."""
        initial = np.zeros(len(self._recurrent))
        initial[start] = 1
        visits = self._transient_factors.solve(initial[self._transient], "T")
        entering = initial[self._recurrent] + visits @ self._absorbing
        # Rounding loses mass where the transient states are all but closed.
        class_weights = np.zeros(len(self._classes))
        class_weights[self._anchors] = np.bincount(self._classes, entering / entering.sum())
        shares = np.zeros_like(initial)
        shares[self._recurrent] = self._recurrent_factors.solve(class_weights, "T")
        return shares


def _closed_classes(matrix: Any) -> Ints:
    """By state, the number of its communicating class if no edge leaves that class; else -1."""
    component = connected_components(matrix, connection="strong")[1]
    sources, targets = matrix.nonzero()
    is_left = np.isin(component, component[sources][component[sources] != component[targets]])
    labels = np.full(len(component), -1)
    labels[~is_left] = np.unique(component[~is_left], return_inverse=True)[1]
    return labels


def _identity_minus(matrix: Any, states: Any) -> Any:
    return sparse.identity(int(states.sum())) - matrix[states][:, states]
