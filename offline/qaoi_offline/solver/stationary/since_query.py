"""The age by the time since the last query, as the paper's figures show it."""

from dataclasses import replace

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario import stationary as kinds
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.stationary.environment import Environment, RulesInModel, as_matrix
from qaoi_offline.solver.stationary.evaluation import long_run
from qaoi_offline.solver.stationary.model import StationaryModel

COUNTER_SLOTS = 200
"""Where the time between queries has no bound, slots since a query are counted up to this."""


def age_by_slots_since_query(policy: Policy) -> Floats:
    """Row k is the age's pmf k slots after a query, for a stationary policy.

    Where the time between queries has no bound, the last row stands for all later slots too.
    """
    if not isinstance(policy.model, StationaryModel):
        raise policy.scenario.error(
            "channel.kind", "the age by slots since a query needs a stationary channel"
        )
    model, states_per_count = _with_query_counter(policy.scenario, policy.model)
    environment = Environment.of(policy.scenario, model, policy.layout.period)
    labels = np.ascontiguousarray(environment.query)  # Or the kernels would be compiled again.
    subject = RulesInModel(policy.scenario, model, policy.layout, policy.rules)
    slots = long_run(subject, environment, labels).slots
    shares = np.pad(np.maximum(slots, 0), ((0, model.queries.size - len(slots)), (0, 0)))
    shares = shares[:, : model.max_age + 1 if model.max_age else np.nonzero(shares)[1].max() + 1]
    step = as_matrix(model.queries).T
    for _ in range(model.latency):  # An age is read in the query state of that much later.
        shares = step @ shares
    shares = shares.reshape(-1, states_per_count, shares.shape[1]).sum(axis=1)
    shares = np.pad(shares[shares.sum(axis=1) > 1e-9], ((0, 0), (model.latency, 0)))
    pmfs: Floats = shares / shares.sum(axis=1, keepdims=True)
    return pmfs


def _with_query_counter(scenario: Scenario, model: StationaryModel) -> tuple[StationaryModel, int]:
    """A model whose query state, divided by the number returned, is the slots since a query."""
    if not isinstance(scenario.settings.queries, kinds.BernoulliQueries | kinds.MarkovQueries):
        return model, 1
    chain, counts = model.queries, np.arange(COUNTER_SLOTS)[:, None]
    later = np.where(model.is_query[chain.successors], 0, np.minimum(counts + 1, COUNTER_SLOTS - 1))
    counting = Chain.from_edges(
        (counts * chain.size + chain.sources).ravel(),
        (later * chain.size + chain.successors).ravel(),
        np.tile(chain.probabilities, COUNTER_SLOTS),
    )
    is_query = np.tile(model.is_query, COUNTER_SLOTS)
    return replace(model, queries=counting, is_query=is_query), chain.size
