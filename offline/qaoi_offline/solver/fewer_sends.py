"""Whether most of what a policy spends buys next to nothing."""

from dataclasses import dataclass

from qaoi_offline.base.errors import QaoiError
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.solve import with_fewer_sends

# With fewer deliveries a query than this, half of them would be missed, so no solve is made.
_LEAST_DELIVERIES_PER_QUERY = 4
_NEXT_TO_NOTHING = 0.05


@dataclass(frozen=True)
class FewerSends:
    """What a policy with far fewer sends achieves."""

    tx_rate: float
    qaoi: float
    given_up: float
    """The share by which its age at query is higher."""


def fewer_sends(policy: Policy) -> FewerSends | None:
    """None unless under half of the sends give an age at query within 5%.

    It costs a rough solve or two. With a tolerance the solver has already saved what it may.
    """
    asked, metrics = policy.scenario.settings.policy, policy.metrics
    if asked.tolerance or asked.tolerance_slots or asked.objective != "qaoi":
        return None
    if metrics.delivery_rate < _LEAST_DELIVERIES_PER_QUERY * metrics.query_rate:
        return None
    try:
        with stage("Trying fewer sends"):
            fewer = with_fewer_sends(policy).metrics
    except QaoiError:
        return None
    given_up = max(fewer.qaoi / metrics.qaoi - 1, 0.0)
    if fewer.tx_rate > metrics.tx_rate / 2 or given_up > _NEXT_TO_NOTHING:
        return None
    return FewerSends(fewer.tx_rate, fewer.qaoi, given_up)
