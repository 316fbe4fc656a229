"""Linear algebra on the chain seen at deliveries.

A small chain is factorised. In a large one only the number of tokens changes slowly. So a step
takes a few products with the matrix, and then solves exactly the small chain that is left when
nodes with equal tokens are merged (Stewart, Introduction to the Numerical Solution of Markov
Chains, section 6.3: aggregation and disaggregation).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.compiled import compiled
from qaoi_offline.solver.stationary.anderson import fixed_point
from qaoi_offline.solver.stationary.deliveries import DeliveryChain
from qaoi_offline.solver.stationary.environment import recurrent_classes

_MOST_OPERATIONS = 5e8
"""Of a factorisation that is made without merging: a few tenths of a second."""
_NARROWER, _WIDEST_BAND = 4, 800
"""A band that saves this factor, and is no wider than this, shows a chain of that kind."""
_FEW_NODES = 300
"""So many are eliminated as a dense matrix in less time than a sparse one takes to set up."""
_PRODUCTS = 8
"""In a step. Together they cost about as much as its acceleration."""
_STAY = 0.2
"""The share that each product leaves in place, which damps the cycles of a periodic chain."""
_SETTLING_STEPS = 8
"""Before the first merge, so that nodes with equal tokens have about their true shares."""
_MOST_STEPS = 400
_LEAK = 1e-13
"""Makes the merged chain's equations regular. It is far below the rate of any slow change."""


def long_run_shares(chain: DeliveryChain, tolerance: float) -> list[tuple[Ints, Floats]] | None:
    """For each recurrent class, its cells and the chance of being in each, long after node 0."""
    classes = recurrent_classes(chain.transitions)
    chances: Any = np.ones(1)
    if classes.max() > 0:
        transient = np.flatnonzero(classes < 0)
        leaving = chain.transitions[transient]
        staying = (1 + _LEAK) * sparse.identity(len(transient)) - leaving[:, transient]
        visits = splu(staying.tocsc()).solve((transient == 0).astype(float), "T")
        chances = np.bincount(classes + 1, visits @ leaving)[1:]
    found: list[tuple[Ints, Floats]] = []
    shares: Floats | None
    for label, chance in enumerate(chances / chances.sum()):
        nodes = np.flatnonzero(classes == label)
        if len(chain.cells) <= _FEW_NODES:
            shares = _by_elimination(chain.transitions.toarray()[np.ix_(nodes, nodes)])
        elif (shares := TokenLevels(chain.among(nodes)).stationary(tolerance)) is None:
            return None
        found.append((chain.cells[nodes], chance * np.maximum(shares, 0)))
    return found


@compiled
def _by_elimination(matrix: Floats) -> Floats:
    """The stationary distribution, without a subtraction (Stewart, section 2.5: GTH)."""
    for last in range(len(matrix) - 1, 0, -1):
        leaving = matrix[last, :last].sum()
        for row in range(last):
            share = matrix[row, last] = matrix[row, last] / leaving
            for column in range(last if share else 0):
                matrix[row, column] += share * matrix[last, column]
    shares = np.ones(len(matrix))
    for node in range(1, len(matrix)):
        visits = 0.0
        for earlier in range(node):
            visits += shares[earlier] * matrix[earlier, node]
        shares[node] = visits
        # Rescaled as it goes, since the first node can be rarer than a float can tell.
        for earlier in range(node + 1):
            shares[earlier] /= 1 + visits
    return shares


class TokenLevels:
    def __init__(self, chain: DeliveryChain) -> None:
        self._matrix, nodes = chain.transitions, len(chain.cells)
        self._shares = np.full(nodes, 1 / nodes)
        # Tokens change little from one delivery to the next, so their order gives a banded matrix.
        self._level = np.argsort(np.lexsort((chain.cells, chain.cells % chain.width)))
        operations, self._ordering = self._operations(self._level), "NATURAL"
        self._is_merged = operations > _MOST_OPERATIONS
        if self._is_merged:
            # Where the clock's phase changes little too, merging fails. But then a search finds a
            # far narrower band, and the factors are sparser still.
            narrowest = self._operations(np.argsort(reverse_cuthill_mckee(self._matrix)))
            if narrowest < min(operations / _NARROWER, _WIDEST_BAND**2 * nodes):
                self._is_merged, self._ordering = False, "COLAMD"
        if self._is_merged:
            self._level = np.unique(chain.cells % chain.width, return_inverse=True)[1]
            for _ in range(_SETTLING_STEPS):
                self._shares = self._smoothed(self._matrix.T, self._shares)
        self._to_levels = self._matrix @ self._by_level(np.ones(nodes)).T

    def _operations(self, places: Ints) -> float:
        """Of a factorisation with the nodes in these places."""
        starts, reached = self._matrix.indptr[:-1], places[self._matrix.indices]
        below = np.maximum(places - np.minimum.reduceat(reached, starts), 0)
        above = np.maximum(np.maximum.reduceat(reached, starts) - places, 0)
        return float(below.sum()) * float(above.max())

    def _by_level(self, weights: Floats) -> Any:
        """The matrix that sums over each level's nodes, with these weights."""
        return sparse.csr_matrix((weights, (self._level, np.arange(len(weights)))))

    def _merged(self, shares: Floats, leak: float) -> tuple[Floats, Any]:
        """Each node's share of its level, and the factors of I - P on the levels."""
        shares = np.abs(shares) + 1e-100
        within: Floats = shares / np.bincount(self._level, shares)[self._level]
        merged = self._by_level(within) @ self._to_levels
        system = (1 + leak) * sparse.identity(merged.shape[0]) - merged
        # It is diagonally dominant, so pivoting would only widen the band.
        return within, splu(system.tocsc(), permc_spec=self._ordering, diag_pivot_thresh=0)

    @staticmethod
    def _smoothed(matrix: Any, vector: Floats, source: Floats | float = 0.0) -> Floats:
        for _ in range(_PRODUCTS):
            vector = _STAY * vector + (1 - _STAY) * (matrix @ vector + source)
        return vector

    def stationary(self, tolerance: float) -> Floats | None:
        """The share of deliveries at each node, in a chain with one recurrent class."""

        exact = None if self._is_merged else self._merged(self._shares, _LEAK)

        def step(shares: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
            within, factors = exact or self._merged(shares, _LEAK)
            totals = np.bincount(self._level, shares)
            for _ in range(3):  # Inverse iteration.
                totals = factors.solve(totals, "T")
                totals /= totals.sum()
            image = self._smoothed(self._matrix.T, within * totals[self._level])
            return image, image - shares, float(np.abs(image - shares).sum())

        shares, converged = fixed_point(step, self._shares, tolerance, _MOST_STEPS)
        return shares if converged else None

    def relative_values(
        self, costs: Floats, slots: Floats, leak: float, accuracy: float
    ) -> tuple[Floats, Floats]:
        """The values h and the cost rates g with (1 + leak) h = costs - slots g + P h.

        `slots` has a column for each recurrent class of the environment. Within each class, h
        sums to about 0. `accuracy` is the share of `costs` that may be left as a residual.
        """
        within, factors = self._merged(self._shares, leak)
        merging = self._by_level(within)
        per_rate = factors.solve(merging @ slots)
        anchors = (merging @ slots).T
        nodes, size = len(costs), np.abs(costs).max()

        def corrected(values: Floats, rates: Floats) -> tuple[Floats, Floats]:
            residual = costs - slots @ rates + self._matrix @ values - (1 + leak) * values
            drift = factors.solve(merging @ residual)
            rate_step = np.linalg.lstsq(anchors @ per_rate, anchors @ drift)[0]
            return values + (drift - per_rate @ rate_step)[self._level], rates + rate_step

        def step(unknowns: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
            before, rates = corrected(unknowns[:nodes], unknowns[nodes:])
            values = self._smoothed(self._matrix, before, costs - slots @ rates - leak * before)
            error = float(np.abs(values - before).max() / size)
            return np.append(values, rates), np.append(values - before, 0 * rates), error

        unknowns = np.append(*corrected(np.zeros(nodes), np.zeros(slots.shape[1])))
        if self._is_merged:
            unknowns, _ = fixed_point(step, unknowns, accuracy, _MOST_STEPS)
        return unknowns[:nodes], unknowns[nodes:]
