"""Rough metrics, for searches among many policies."""

from qaoi_offline.base.errors import NotConverged, Unbounded
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.stationary.environment import RulesInModel
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.reductions import visits

_ROUGH = 1e-5
"""Half the sweeps, and half the ages, of an exact evaluation."""


def rough_metrics(policy: Policy) -> Metrics | None:
    """To about four digits, but low if the age is huge. None if there are none."""
    model = policy.model
    assert isinstance(model, StationaryModel)
    try:
        found = visits(RulesInModel(policy.scenario, model, policy.layout, policy.rules), _ROUGH)
    except (Unbounded, NotConverged):
        return None
    return Metrics.of(found, None, model.latency) if found.queries.any() else None
