"""The joint states of clock, channel and queries, found one by one from the start."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qaoi_offline.solver.chain import Chain
from qaoi_offline.solver.stationary.model import StationaryModel


class JointStates:
    """A row of `parts` is a state's phase, channel state and query state. State 0 is the start."""

    def __init__(self, model: StationaryModel, period: int = 1) -> None:
        """`period` is that of a policy with a clock of its own."""
        self.energy, chains = model.energy, (model.channel, model.queries)
        period = math.lcm(
            period, model.energy.period, *(each.size for each in chains if each.is_clocked)
        )
        states = [(0, model.channel.start, model.queries.start)]
        numbers, edges = {states[0]: 0}, []
        for number, (phase, *observed) in enumerate(states):  # The list grows as it is read.
            moves = itertools.product(*map(_moves, chains, observed))
            for (channel, channel_chance), (query, query_chance) in moves:
                if (successor := ((phase + 1) % period, channel, query)) not in numbers:
                    numbers[successor] = len(states)
                    states.append(successor)
                edges.append((channel_chance * query_chance, number, numbers[successor]))
        chances, sources, targets = zip(*edges, strict=True)
        self.size, self.parts = len(states), np.array(states)
        self.matrix = sparse.csr_matrix((chances, (sources, targets)), (self.size, self.size))

        phases, channels, queries = self.parts.T
        self.success = 1 - model.loss[channels]
        self.arrival = model.energy.arrival_probability(phases)
        self.weight = model.is_query[queries].astype(float)
        for _ in range(model.latency):
            self.weight = self.matrix @ self.weight


def _moves(chain: Chain, state: int) -> Iterator[tuple[int, float]]:
    edges = slice(chain.offsets[state], chain.offsets[state + 1])
    return zip(chain.successors[edges].tolist(), chain.probabilities[edges].tolist(), strict=True)
