"""Scenario -> model: each channel and query kind as a Markov chain or a dated array."""

from collections.abc import Mapping
from itertools import islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Floats
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario import stationary as kinds
from qaoi_offline.site.scenario.calendar import ScheduleQueries
from qaoi_offline.solver import limits
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.stationary.model import StationaryModel


def build_model(scenario: Scenario, slot_losses: Floats | None = None) -> Model:
    """A calendar's `slot_losses` may be passed in where they are already known."""
    return _calendar(scenario, slot_losses) if scenario.is_calendar else _stationary(scenario)


def restore_model(scenario: Scenario, arrays: Mapping[str, Any]) -> Model:
    """From what `Model.arrays` gave."""
    kind = CalendarModel if scenario.is_calendar else StationaryModel
    return kind.from_arrays(scenario, arrays)


def _stationary(scenario: Scenario) -> StationaryModel:
    channel, queries = scenario.settings.channel, scenario.settings.queries
    assert isinstance(channel, kinds.ChainChannel) and isinstance(queries, kinds.ChainQueries)
    chain, is_query = _query_chain(scenario, queries)
    if not chain.is_clocked:
        steps = {"channel.latency": channel.latency, _size_key(queries): chain.size}
        limits.require_at_most(scenario, limits.MAX_QUERY_STEPS, "slots × query states", steps)
    return StationaryModel.of(scenario, *_channel_chain(scenario, channel), chain, is_query)


def _calendar(scenario: Scenario, slot_losses: Floats | None) -> CalendarModel:
    from qaoi_offline.site import contacts

    settings = scenario.settings
    channel, queries = settings.channel, settings.queries
    rows = {"clock.horizon": scenario.timeline.slots, "energy.bucket": settings.energy.bucket + 1}
    limits.require_at_most(scenario, limits.MAX_CALENDAR_ROWS, "slots × token counts", rows)
    if isinstance(queries, ScheduleQueries):
        query_probability = contacts.schedule_probabilities(scenario)
    else:
        query_probability = _dated_queries(scenario, queries)
    query_probability[0] = 0
    if isinstance(channel, kinds.ConstantChannel):
        slot_losses = np.full(scenario.timeline.slots, channel.loss)
    elif slot_losses is None:
        slot_losses = contacts.slot_losses(scenario)
    return CalendarModel.of(scenario, slot_losses, query_probability)


def _require_small(scenario: Scenario, key: str, states: int) -> None:
    limits.require_at_most(scenario, limits.MAX_CHAIN_STATES, "states in one chain", {key: states})


def _size_key(queries: kinds.ChainQueries) -> str:
    return f"queries.{limits.SIZE_KEYS.get(queries.kind, 'kind')}"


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
            chain = Chain.cycle(period, start=-scenario.first_periodic_query(queries) % period)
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
        probability[scenario.first_periodic_query(queries) :: queries.period] = 1
        return probability
    chain, is_query = _query_chain(scenario, queries)
    steps = {_size_key(queries): chain.size, "clock.horizon": len(probability)}
    limits.require_at_most(scenario, limits.MAX_QUERY_STEPS, "slots × query states", steps)
    for slot, (now, then) in enumerate(islice(pairwise(chain.distributions()), len(probability))):
        probability[slot] = now[is_query].sum()
        if slot % 64 == 0 and np.abs(then - now).sum() < 1e-14:
            probability[slot:] = probability[slot]
            break
    return probability
