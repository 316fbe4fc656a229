"""Scenario -> model: each channel and query kind as a Markov chain or a dated array."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from qaoi_offline import limits
from qaoi_offline.model import CalendarModel, Chain, Energy, Floats, Model, StationaryModel
from qaoi_offline.scenario import Scenario
from qaoi_offline.scenario import stationary as kinds
from qaoi_offline.scenario.calendar import ScheduleQueries
from qaoi_offline.scenario.schema import UNIX_EPOCH

# The key that sets the size of each kind's chain, for messages about limits.
_SIZE_KEYS = {
    "periodic": "period",
    "uniform": "longest",
    "interval": "pmf",
    "markov": "transitions",
}
COUNTER_SLOTS = 200
"""Where the time between queries has no bound, slots since a query are counted up to this."""


def build_model(scenario: Scenario, slot_losses: Floats | None = None) -> Model:
    """A calendar's `slot_losses` may be passed in where they are already known."""
    tables = scenario.tables
    energy = energy_of(scenario)
    if isinstance(tables.channel, kinds.ChainChannel):
        assert isinstance(tables.queries, kinds.ChainQueries)
        return StationaryModel(
            scenario.timeline,
            energy,
            tables.policy.max_age,
            *_channel_chain(scenario, tables.channel),
            *_query_chain(scenario, tables.queries),
        )

    from qaoi_offline import contacts

    rows = {"clock.horizon": scenario.timeline.slots, "energy.bucket": energy.bucket + 1}
    limits.require_at_most(scenario, limits.MAX_CALENDAR_ROWS, "slots × token counts", rows)
    if isinstance(tables.queries, ScheduleQueries):
        query_probability = contacts.schedule_probabilities(scenario)
    else:
        query_probability = _dated_queries(scenario, tables.queries)
    query_probability[0] = 0
    loss = contacts.slot_losses(scenario) if slot_losses is None else slot_losses
    return CalendarModel(scenario.timeline, energy, tables.policy.max_age, loss, query_probability)


def energy_of(scenario: Scenario) -> Energy:
    settings = scenario.tables.energy
    return Energy(settings.rate, settings.bucket, settings.refill == "steady")


def size_factors(
    scenario: Scenario, model: StationaryModel, joint_states: int
) -> Mapping[str, int]:
    """`joint_states` under the scenario key that adds most to it, and the token counts."""
    tables = scenario.tables
    sizes = {
        f"channel.{_SIZE_KEYS.get(tables.channel.kind, 'kind')}": model.channel.size,
        f"queries.{_SIZE_KEYS.get(tables.queries.kind, 'kind')}": model.queries.size,
        "energy.rate": model.energy.period,
    }
    return {
        max(sizes, key=sizes.__getitem__): joint_states,
        "energy.bucket": model.energy.bucket + 1,
    }


def first_periodic_query(scenario: Scenario, queries: kinds.PeriodicQueries) -> int:
    """The first slot, from 0, with a query. On a calendar they are aligned to the Unix epoch."""
    if not scenario.is_calendar:
        return queries.offset % queries.period
    return math.floor(queries.offset + scenario.timeline.slots_until(UNIX_EPOCH)) % queries.period


def with_query_counter(scenario: Scenario, model: StationaryModel) -> tuple[StationaryModel, int]:
    """A model whose query state, divided by the number returned, is the slots since a query."""
    if not isinstance(scenario.tables.queries, kinds.BernoulliQueries | kinds.MarkovQueries):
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


def _require_small(scenario: Scenario, key: str, states: int) -> None:
    limits.require_at_most(scenario, limits.MAX_CHAIN_STATES, "states in one chain", {key: states})


def _channel_chain(scenario: Scenario, channel: kinds.ChainChannel) -> tuple[Chain, Floats]:
    if isinstance(channel, kinds.MarkovChannel):
        return Chain.from_matrix(channel.transitions), np.array(channel.loss)
    if isinstance(channel, kinds.PeriodicChannel) and channel.window and channel.period:
        _require_small(scenario, "channel.period", channel.period)
        loss = np.where(np.arange(channel.period) < channel.window, channel.loss, 1.0)
    else:
        loss = np.atleast_1d(np.array(channel.loss))
    return Chain.cycle(len(loss)), loss


def _query_chain(
    scenario: Scenario, queries: kinds.ChainQueries
) -> tuple[Chain, NDArray[np.bool_]]:
    query_states = [0]
    match queries:
        case kinds.PeriodicQueries(period=period):
            _require_small(scenario, "queries.period", period)
            chain = Chain.cycle(period, start=-first_periodic_query(scenario, queries) % period)
        case kinds.UniformQueries(shortest=shortest, longest=longest):
            _require_small(scenario, "queries.longest", longest)
            chain = _renewal_chain((np.arange(1, longest + 1) >= shortest).astype(float))
        case kinds.IntervalQueries(pmf=pmf):
            chain = _renewal_chain(np.trim_zeros(np.array(pmf), "b"))
        case kinds.BernoulliQueries(probability=probability):
            chain = Chain.from_matrix([[probability, 1 - probability]] * 2)
        case kinds.MarkovQueries():
            chain, query_states = Chain.from_matrix(queries.transitions), queries.query_states
    return chain, np.isin(np.arange(chain.size), query_states)


def _renewal_chain(interval_weights: Floats) -> Chain:
    """The state is the number of slots since the last query."""
    states = np.arange(len(interval_weights))
    hazard = interval_weights / np.cumsum(interval_weights[::-1])[::-1]
    return Chain.from_edges(
        np.concatenate((states, states)),
        np.concatenate((np.zeros_like(states), states + 1)),
        np.concatenate((hazard, 1 - hazard)),
    )


def _dated_queries(scenario: Scenario, queries: kinds.ChainQueries) -> Floats:
    """Each slot's probability of a query, for a node that cannot hear them."""
    probability = np.zeros(scenario.timeline.slots + 1)
    if isinstance(queries, kinds.PeriodicQueries):
        probability[first_periodic_query(scenario, queries) :: queries.period] = 1
        return probability
    chain, is_query = _query_chain(scenario, queries)
    steps = {
        f"queries.{_SIZE_KEYS.get(queries.kind)}": chain.size,
        "clock.horizon": len(probability),
    }
    limits.require_at_most(scenario, limits.MAX_QUERY_STEPS, "slots × query states", steps)
    for slot, (now, then) in enumerate(islice(pairwise(chain.distributions()), len(probability))):
        probability[slot] = now[is_query].sum()
        if slot % 64 == 0 and np.abs(then - now).sum() < 1e-14:
            probability[slot:] = probability[slot]
            break
    return probability
