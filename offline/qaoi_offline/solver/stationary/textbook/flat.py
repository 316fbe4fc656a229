"""The decision process as two sparse matrices over all states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.rules import Rules
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.textbook.chain import MarkovChain
from qaoi_offline.solver.stationary.textbook.joint import JointStates

Actions = NDArray[np.bool_]
"""By state, whether to send."""


@dataclass(frozen=True, eq=False)
class Figures:
    """Exact long-run figures from the start state. The distributions are indexed by age."""

    qaoi: float
    aoi: float
    tx_rate: float
    delivery_rate: float
    qaoi_pmf: Floats
    aoi_pmf: Floats


class FlatProcess:
    """States are numbered by age, then joint state, then tokens. Without a token, sending waits."""

    def __init__(self, joint: JointStates, max_age: int) -> None:
        self._joint_states, bucket = joint, joint.energy.bucket
        self._shape = (max_age, joint.size, bucket + 1)
        older, self._joint, self.tokens = np.indices(self._shape).reshape(3, -1)
        self.age = older + 1
        self.weight, self.success = joint.weight[self._joint], joint.success[self._joint]
        self.costs = self.age * self.weight
        self.start = bucket

        ages = np.arange(max_age)
        ageing = _moves_to(np.minimum(ages + 1, max_age - 1))
        reset = _moves_to(np.zeros_like(ages))
        has_token = np.arange(bucket + 1) > 0
        success = np.outer(joint.success, has_token).ravel()
        keeping, spending = self._within_an_age(spent=0), self._within_an_age(spent=1)
        self.waiting = sparse.kron(ageing, keeping, "csr")
        losing = keeping if joint.energy.loss_is_free else spending
        self.sending = sparse.kron(ageing, sparse.diags(1 - success) @ losing, "csr")
        self.sending += sparse.kron(reset, sparse.diags(success) @ spending, "csr")

    def _within_an_age(self, spent: int) -> Any:
        """The transitions of joint state and tokens."""
        bucket, arrival = self._shape[2] - 1, self._joint_states.arrival
        left = np.maximum(np.arange(bucket + 1) - spent, 0)
        joint = self._joint_states.matrix
        unchanged, refilled = _moves_to(left), _moves_to(np.minimum(left + 1, bucket))
        without_arrival = sparse.kron(sparse.diags(1 - arrival) @ joint, unchanged, "csr")
        return without_arrival + sparse.kron(sparse.diags(arrival) @ joint, refilled, "csr")

    def transitions(self, sends: Actions) -> Any:
        chosen = sparse.diags(sends.astype(float))
        return chosen @ self.sending + (sparse.identity(len(sends)) - chosen) @ self.waiting

    def rules(self, sends: Actions, layout: Layout) -> Rules:
        changes = np.diff(sends.reshape(self._shape), axis=0, prepend=False).ravel()
        bucket = self._shape[2] - 1
        rows = self._positions(layout) * bucket + self.tokens - 1
        return Rules.from_points(bucket, layout.size, rows[changes], self.age[changes])

    def actions(self, policy: Policy) -> Actions:
        states = np.column_stack((self._positions(policy.layout), self.age, self.tokens))
        return np.array([policy.rules.sends(*state) for state in states.tolist()])

    def _positions(self, layout: Layout) -> Ints:
        by_joint_state: Ints = layout.position(*self._joint_states.parts.T)
        return by_joint_state[self._joint]


def evaluate_flat(policy: Policy) -> Figures:
    """The figures of any stationary policy whose model has a `max_age`."""
    model = policy.model
    assert isinstance(model, StationaryModel) and model.max_age is not None
    process = FlatProcess(JointStates(model, policy.layout.period), model.max_age)
    sends = process.actions(policy)
    shares = MarkovChain(process.transitions(sends)).occupancy(process.start)
    at_query = shares * process.weight / (shares @ process.weight)
    as_read = process.age + model.latency
    return Figures(
        qaoi=float(at_query @ as_read),
        aoi=float(shares @ as_read),
        tx_rate=float(shares @ sends),
        delivery_rate=float(shares @ (sends * process.success)),
        qaoi_pmf=np.bincount(as_read, at_query).astype(float),
        aoi_pmf=np.bincount(as_read, shares).astype(float),
    )


def _moves_to(successors: Ints) -> Any:
    """The transition matrix of a deterministic step."""
    size = len(successors)
    return sparse.csr_matrix((np.ones(size), successors, np.arange(size + 1)), (size, size))
