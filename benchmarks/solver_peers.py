"""General MDP solvers on the flat form of a stationary scenario. Building it is never timed."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import mdpsolver
import numpy as np
from numpy.typing import NDArray
from quantecon.markov import DiscreteDP
from scipy import sparse
from timing import time_s

import qaoi
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.textbook.flat import FlatProcess
from qaoi_offline.solver.stationary.textbook.joint import JointStates

# Value iteration and modified policy iteration, the fastest of each library first.
METHODS = {
    "quantecon": ("mpi", "vi"),
    "mdpsolver": ("mpi gs", "vi", "mpi"),
}


@dataclass(frozen=True)
class PeerRun:
    name: str
    seconds: float
    qaoi: float
    differing_decisions: int


class Peers:
    def __init__(self, scenario: qaoi.Scenario) -> None:
        self._ours = ours = qaoi.solve(scenario)
        model, self._discount = ours.model, scenario.settings.policy.discount
        assert isinstance(model, StationaryModel) and model.max_age and ours.certificate
        assert self._discount is not None
        self._process = process = FlatProcess(JointStates(model), model.max_age)
        # Our certificate is in slots a query; the peers' ε is in discounted total cost.
        query_rate = process.weight.mean()
        self.epsilon = ours.certificate.gap_slots * query_rate / (1 - self._discount)

        self._our_sends = process.actions(ours)
        states, can_send = np.arange(len(process.age)), np.flatnonzero(process.tokens)
        pair_states = np.concatenate((states, can_send))
        # The peers get the states oldest first, which makes Gauss-Seidel ("gs") far faster.
        order = np.argsort(-pair_states, kind="stable")
        self._states = states[::-1][pair_states[order]]
        self._actions = (order >= len(states)).astype(int)
        self._rewards = -process.costs[pair_states[order]]
        pairs = sparse.vstack((process.waiting, process.sending[can_send]), "csr")
        self._matrix = pairs[order][:, ::-1].sorted_indices()
        self._matrix.eliminate_zeros()

    def run(self, library: str, method: str) -> PeerRun:
        solve = self._quantecon if library == "quantecon" else self._mdpsolver
        seconds, sends = solve(method)
        ours = self._ours
        rules = self._process.rules(sends, ours.layout)
        theirs = qaoi.Policy(ours.scenario, ours.model, ours.layout, rules)
        differing = int((sends != self._our_sends).sum())
        return PeerRun(f"{library} {method}", seconds, qaoi.evaluate(theirs).qaoi, differing)

    def _quantecon(self, method: str) -> tuple[float, NDArray[np.bool_]]:
        problem = DiscreteDP(
            self._rewards, self._matrix, self._discount, self._states, self._actions
        )
        solve = partial(problem.solve, method, epsilon=self.epsilon)
        solve(max_iter=1)  # Compiles its kernels.
        results = []
        seconds = time_s(lambda: results.append(solve(max_iter=100_000)))
        return seconds, results[0].sigma[::-1] == 1

    def _mdpsolver(self, method: str) -> tuple[float, NDArray[np.bool_]]:
        algorithm, _, update = method.partition(" ")
        problem = mdpsolver.model()
        problem.mdp(discount=self._discount, **self._nested_lists)
        solve = partial(problem.solve, algorithm, self.epsilon, update or "standard")
        return time_s(partial(solve, makeFinalCheck=False)), np.array(problem.getPolicy())[
            ::-1
        ] == 1

    @cached_property
    def _nested_lists(self) -> dict[str, list[object]]:
        by_state = np.append(0, np.cumsum(np.bincount(self._states)))
        by_pair = self._matrix.indptr
        return {
            "rewards": _split(self._rewards.tolist(), by_state),
            "tranMatProbs": _split(_split(self._matrix.data.tolist(), by_pair), by_state),
            "tranMatColumns": _split(_split(self._matrix.indices.tolist(), by_pair), by_state),
        }


def _split(items: list[object], offsets: NDArray[np.int64]) -> list[object]:
    return [items[first:last] for first, last in itertools.pairwise(offsets.tolist())]
