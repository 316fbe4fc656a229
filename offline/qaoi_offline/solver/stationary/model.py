"""The paper's model: a channel and queries that are Markov chains."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np

from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver import limits
from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.model import Conditions, Layout, Model

_MEAN_OVER_SLOTS = 1000
"""The mean loss only shapes the fallback, which takes two figures of it."""


@dataclass(frozen=True, eq=False)
class StationaryModel(Model):
    """`loss` is by channel state and `is_query` by query state."""

    channel: Chain
    loss: Floats
    queries: Chain
    is_query: Flags

    @classmethod
    def of(
        cls, scenario: Scenario, channel: Chain, loss: Floats, queries: Chain, is_query: Flags
    ) -> Self:
        settings = scenario.settings
        common = scenario.timeline, Energy.of(scenario), settings.policy.max_age
        return cls(*common, channel, loss, queries, is_query, latency=settings.channel.latency)

    @classmethod
    def from_arrays(cls, scenario: Scenario, arrays: Mapping[str, Any]) -> Self:
        channel, queries = (Chain.from_arrays(name, arrays) for name in ("channel", "queries"))
        return cls.of(scenario, channel, arrays["loss"], queries, arrays["is_query"])

    def arrays(self) -> dict[str, Any]:
        chains = self.channel.arrays("channel") | self.queries.arrays("queries")
        return {"is_query": self.is_query, **chains, "loss": self.loss}

    @property
    def horizon(self) -> None:
        return None

    @property
    def passes(self) -> None:
        return None

    def shape(self, scenario: Scenario) -> Hashable:
        return scenario.settings.channel.kind, self.period, self.channel.size

    @property
    def period(self) -> int:
        return self.layout.period

    @property
    def layout(self) -> Layout:
        return Layout.of(self.channel, self.queries, self.energy)

    @property
    def clocked_loss(self) -> Floats | None:
        return self.loss if self.channel.is_clocked else None

    @property
    def mean_loss(self) -> float:
        if self.channel.is_clocked:
            return float(self.loss.mean())
        slots = islice(self.channel.distributions(), _MEAN_OVER_SLOTS)
        return sum(float(chances @ self.loss) for chances in slots) / _MEAN_OVER_SLOTS

    @cached_property
    def weight(self) -> Floats:
        """By query state, the chance that a query reads this slot's age, a latency later."""
        return self.queries.expected(self.is_query.astype(float), self.latency)

    def without_queries(self) -> "StationaryModel":
        """The model of a node that is blind to queries: every slot counts alike."""
        return replace(self, queries=Chain.cycle(1), is_query=np.array([True]))

    def with_bucket(self, bucket: int) -> "StationaryModel":
        return replace(self, energy=replace(self.energy, bucket=bucket))

    def size_factors(self, scenario: Scenario, joint_states: int) -> dict[str, int]:
        """`joint_states` under the scenario key that adds most to it, and the token counts."""
        settings = scenario.settings
        sizes = {
            f"channel.{limits.SIZE_KEYS.get(settings.channel.kind, 'kind')}": self.channel.size,
            f"queries.{limits.SIZE_KEYS.get(settings.queries.kind, 'kind')}": self.queries.size,
            _rate_key(scenario): self.energy.period,
        }
        key = max(sizes, key=sizes.__getitem__)
        return {key: joint_states, "energy.bucket": self.energy.bucket + 1}

    def cause_of_high_ages(self, scenario: Scenario) -> tuple[str, str]:
        """The key in the user's file that most raises the age cap, and how to mend it."""
        if self.max_age:
            return "policy.max_age", "set it lower, or use longer slots"
        queries_key = f"queries.{limits.SIZE_KEYS.get(scenario.settings.queries.kind, 'kind')}"
        slots = {
            (queries_key, "query more often"): self.queries.size,
            (_rate_key(scenario), "raise it"): 1 / float(self.energy.rate or 1),
            ("channel.loss", "lower it"): 1 / max(1 - self.mean_loss, 1e-300),
        }
        key, mend = max(slots, key=slots.__getitem__)
        return key, f"{mend}, use longer slots, or set policy.max_age"

    def conditions(self, slots: Ints, channel_draws: Floats, query_draws: Floats) -> Conditions:
        channel, query = self.channel.path(channel_draws), self.queries.path(query_draws)
        return Conditions(channel, query, self.loss[channel], self.is_query[query].astype(float))

    def position(
        self, layout: Layout, channel: int | None, query: int | None, slot: int | None
    ) -> int:
        phases = np.arange(layout.period) if slot is None else np.array([slot % layout.period])
        for name, state, chain, observed_states in (
            ("channel", channel, self.channel, layout.channel_states),
            ("query", query, self.queries, layout.query_states),
        ):
            if state is None and observed_states == 1:
                continue
            if state is None or not 0 <= state < chain.size:
                raise InputError(f"{name}={state}: give a state from 0 to {chain.size - 1}")
            phases = _phases_with(layout, chain, state, phases)
        if len(phases) == 0:
            raise InputError(f"channel={channel}, query={query}, slot={slot} never occur together")
        if len(phases) > 1:
            raise InputError(
                "this policy depends on more than is given; pass channel= and query=, or slot="
            )
        return layout.position(int(phases[0]), channel or 0, query or 0)


def _rate_key(scenario: Scenario) -> str:
    return "energy.rate" if "rate" in scenario.document.get("energy", {}) else "battery.capacity"


def _phases_with(layout: Layout, chain: Chain, state: int, phases: Ints) -> Ints:
    if not chain.is_clocked or layout.period % chain.size:
        return phases
    matching: Ints = phases[(chain.start + phases) % chain.size == state]
    return matching
