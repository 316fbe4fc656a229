"""The paper's analytical example: T slots, one query in the last, and a price for each send.

In slot t = 1 ... T the node knows the age d = Δ(t-1). Then Δ(t) is 1 if it sends and the message
arrives, else d + 1. Besides the price of its sends it pays, by objective:

    "aoi"   Δ(t) in every slot (the paper's PQ)
    "qaoi"  Δ(T) (the paper's QAPA)
    "eaoi"  Δ(T) if it sends in slot T, because the answer then waits; else Δ(T-1)

The best policy is a threshold on d in each slot (the paper's theorem 1).
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError

Objective = Literal["aoi", "qaoi", "eaoi"]

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Outcome:
    """Exact distributions under the best policy, each indexed by its value."""

    aoi_pmf: Floats
    """Of the age in a slot drawn evenly from 1 to T."""
    qaoi_pmf: Floats
    """Of Δ(T)."""
    sends_pmf: Floats
    """Of the number of sends."""


@dataclass(frozen=True)
class Episode:
    slots: int
    loss: float
    send_cost: float
    objective: Objective

    def __post_init__(self) -> None:
        if self.objective not in get_args(Objective):
            known = ", ".join(get_args(Objective))
            raise InputError(f"objective={self.objective!r}: use one of {known}")
        if self.slots < 1:
            raise InputError(f"slots={self.slots}: an episode has at least 1")
        if not 0 <= self.loss <= 1:
            raise InputError(f"loss={self.loss}: give a probability from 0 to 1")
        if not 0 <= self.send_cost < math.inf:
            raise InputError(f"send_cost={self.send_cost}: give a number from 0")

    def thresholds(self, highest_age: int) -> Floats:
        """For slots 1 to T, the least Δ(t-1) at which to send; infinity if over `highest_age`."""
        # Each step back loses the top age, whose successor is unknown, so no age is truncated.
        ages = np.arange(1.0, highest_age + self.slots + 1)
        later, thresholds = np.zeros(len(ages)), np.empty(self.slots)
        for slot in range(self.slots, 0, -1):
            is_last = slot == self.slots
            arriving_at = (
                later + ages[: len(later)] if is_last or self.objective == "aoi" else later
            )
            fresh, wait = arriving_at[0], arriving_at[1:]
            send = self.send_cost + (1 - self.loss) * fresh + self.loss * wait
            if is_last and self.objective == "eaoi":
                wait = wait - 1
            pays = np.flatnonzero((send < wait * (1 - _ROUNDING))[:highest_age])
            thresholds[slot - 1] = pays[0] + 1 if len(pays) else math.inf
            later = np.minimum(send, wait)
        return thresholds

    def outcome(self, initial_age_pmf: Floats) -> Outcome:
        """`initial_age_pmf[a]` is the probability that Δ(0) is a, for a from 1."""
        ages = np.arange(len(initial_age_pmf) + self.slots)
        by_sends_and_age = np.zeros((self.slots + 1, len(ages)))
        by_sends_and_age[0, : len(initial_age_pmf)] = initial_age_pmf
        aoi_pmf = np.zeros(len(ages))
        for threshold in self.thresholds(len(ages)):
            sending = by_sends_and_age * (ages >= threshold)
            sent = np.roll(sending, 1, axis=0)
            by_sends_and_age = np.roll(by_sends_and_age - sending + self.loss * sent, 1, axis=1)
            by_sends_and_age[:, 1] += (1 - self.loss) * sent.sum(axis=1)
            aoi_pmf += by_sends_and_age.sum(axis=0) / self.slots
        return Outcome(aoi_pmf, by_sends_and_age.sum(axis=0), by_sends_and_age.sum(axis=1))
