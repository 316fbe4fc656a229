"""Howard's policy iteration (Puterman, Markov Decision Processes, sections 6.4 and 9.2).

Evaluate the policy exactly, switch every state whose other action is strictly better, and stop
when none is. Under the long-run average a policy may have several recurrent classes, so an
action is better if it leads to a lower gain or, at the same gain, to a lower relative value.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import CheckFailed
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Certificate, Policy
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.textbook.chain import MarkovChain
from qaoi_offline.solver.stationary.textbook.flat import Actions, FlatProcess
from qaoi_offline.solver.stationary.textbook.joint import JointStates

MAX_STATES = 200_000
MAX_FACTOR_ENTRIES = 50_000_000
"""Within both, the factors fit in a gigabyte and a solve takes seconds to minutes."""
_MAX_ROUNDS = 500
"""Policy iteration takes tens at most, so this only ends a cycle that rounding has caused."""
# Relative to the values compared. Anything closer is the rounding of a linear solve.
_TIE = 1e-11


def solve_textbook(scenario: Scenario, model: StationaryModel) -> Policy:
    """The optimal policy of a small model, which must have a `max_age`."""
    assert model.max_age is not None
    settings = scenario.settings.policy
    seen = model.without_queries() if settings.objective == "aoi" else model
    layout = seen.layout
    _require_small(scenario, seen, layout, model.max_age)
    joint = JointStates(seen)
    process = FlatProcess(joint, model.max_age)

    sends = process.tokens > 0
    for _ in range(_MAX_ROUNDS):
        saving, tie = _saving_by_sending(process, sends, settings.discount)
        improved = np.where(np.abs(saving) > tie, saving > 0, sends)
        if np.array_equal(improved, sends):
            break
        sends = improved
    else:
        raise CheckFailed(
            f"{scenario.path}: policy iteration did not settle in {_MAX_ROUNDS} rounds; "
            "use the structured method"
        )

    # Keeping the action at a tie is what ends the loop, so only now do ties turn to waiting.
    rules = process.rules(saving > tie, layout)
    query_rate = float(MarkovChain(joint.matrix).occupancy(0) @ joint.weight)
    certificate = Certificate(2 * float(tie.max()) / (query_rate or 1), model.max_age, "textbook")
    return Policy(scenario, model, layout, rules, certificate)


def _saving_by_sending(
    process: FlatProcess, sends: Actions, discount: float | None
) -> tuple[Floats, Floats]:
    """By state, what sending saves if `sends` is followed afterwards; and the width of a tie."""
    matrix = process.transitions(sends)
    if discount is not None:
        values = spsolve((sparse.identity(len(sends)) - discount * matrix).tocsc(), process.costs)
        return _compare(process, values, floor=1.0)
    gain, bias = MarkovChain(matrix).gain_and_bias(process.costs)
    gain_saving, gain_tie = _compare(process, gain, floor=1.0)
    saving, tie = _compare(process, bias, floor=np.abs(bias).max() + 1)
    return np.where(np.abs(gain_saving) > gain_tie, np.copysign(np.inf, gain_saving), saving), tie


def _compare(process: FlatProcess, values: Floats, floor: float) -> tuple[Floats, Floats]:
    after_waiting = process.waiting @ values
    saving = (after_waiting - process.sending @ values) * (process.tokens > 0)
    return saving, _TIE * np.maximum(np.abs(after_waiting), floor)


def _require_small(
    scenario: Scenario, model: StationaryModel, layout: Layout, max_age: int
) -> None:
    factors = model.size_factors(scenario, layout.size)
    if scenario.settings.policy.max_age:
        factors["policy.max_age"] = max_age
    token_counts = model.energy.bucket + 1
    states = layout.size * token_counts * max_age
    # Elimination links each state to all in which its next delivery can end.
    links = states * (layout.size // layout.period) * token_counts
    for what, size, limit in (
        ("states", states, MAX_STATES),
        ("possible entries in its LU factors", links, MAX_FACTOR_ENTRIES),
    ):
        if size > limit:
            raise scenario.error(
                max(factors, key=factors.__getitem__),
                f"the model has {size:,} {what}, over the textbook method's limit of {limit:,}; "
                "make it smaller, set a lower policy.max_age, or use the structured method",
            )
