"""The channel and query tables that describe a Markov chain."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from qaoi_offline.site.scenario.channel import Channel, ChannelWithOutages
from qaoi_offline.site.scenario.fields import (
    Distribution,
    PositiveSlots,
    Probability,
    Section,
    Slots,
    Transitions,
)


def _shape(value: Any) -> str:
    return "(list)" if isinstance(value, list) else "(number)"


class ConstantChannel(ChannelWithOutages):
    kind: Literal["constant"]
    loss: Probability


class PeriodicChannel(Channel):
    kind: Literal["periodic"]
    period: PositiveSlots | None = None
    window: PositiveSlots | None = None
    loss: Annotated[
        Annotated[Probability, Tag("(number)")]
        | Annotated[list[Probability], Field(min_length=1), Tag("(list)")],
        Discriminator(_shape),
    ]

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if isinstance(self.loss, list):
            if self.window is not None or self.period not in (None, len(self.loss)):
                raise ValueError("a list in loss gives every phase; remove period and window")
        elif self.period is None or self.window is None:
            raise ValueError("give period and window, or make loss a list with one value a phase")
        elif self.window > self.period:
            raise ValueError(
                f"window ({self.window} slots) is longer than period ({self.period}); shorten it"
            )
        return self


class MarkovChannel(Channel):
    kind: Literal["markov"]
    transitions: Transitions
    loss: list[Probability]

    @model_validator(mode="after")
    def _one_loss_a_state(self) -> Self:
        if len(self.loss) != len(self.transitions):
            raise ValueError(
                f"loss has {len(self.loss)} values but transitions has {len(self.transitions)} "
                "states; give one loss for each state"
            )
        return self


class PeriodicQueries(Section):
    kind: Literal["periodic"]
    period: PositiveSlots
    offset: Slots = 0


class UniformQueries(Section):
    kind: Literal["uniform"]
    shortest: PositiveSlots
    longest: PositiveSlots

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.shortest > self.longest:
            raise ValueError(
                f"shortest ({self.shortest} slots) exceeds longest ({self.longest}); swap them"
            )
        return self


class IntervalQueries(Section):
    kind: Literal["interval"]
    pmf: Distribution


class BernoulliQueries(Section):
    kind: Literal["bernoulli"]
    probability: Probability


class MarkovQueries(Section):
    kind: Literal["markov"]
    transitions: Transitions
    query_states: list[int]

    @model_validator(mode="after")
    def _states_exist(self) -> Self:
        last = len(self.transitions) - 1
        for state in self.query_states:
            if not 0 <= state <= last:
                raise ValueError(f"query_states names state {state}; use states 0 to {last}")
        return self


ChainChannel = ConstantChannel | PeriodicChannel | MarkovChannel
ChainQueries = PeriodicQueries | UniformQueries | IntervalQueries | BernoulliQueries | MarkovQueries
