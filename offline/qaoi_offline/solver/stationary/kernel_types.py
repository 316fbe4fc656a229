"""The records that compiled kernels take."""

from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints


class Dynamics(NamedTuple):
    """The environment, by joint state.

    Group k holds the states from `groups[k]` up to `groups[k + 1]`, and every transition leads
    from one group to the next, cyclically. An aperiodic chain is one group.

    `weight` is the chance that a query reads this slot's age, which it does a latency later.
    """

    groups: Ints
    offsets: Ints
    successors: Ints
    probabilities: Floats
    success: Floats
    arrival: Floats
    weight: Floats
    loss_is_free: bool
    price: float = 0.0
    """What spending a token costs besides the token, in slots of age."""


class Levels(NamedTuple):
    """Joint states sorted so that every transition leads one level on, or back to level 0.

    Level k holds `states[offsets[k]:offsets[k + 1]]`. `level` and `place` say by joint state where
    it is among those.
    """

    states: Ints
    offsets: Ints
    level: Ints
    place: Ints
    widest: int


class Lookup(NamedTuple):
    """A policy's `Rules`, with each joint state's first row. No switch point is above the cap."""

    bucket: int
    first_rows: Ints
    offsets: Ints
    switches: Ints


class Tally(NamedTuple):
    """Collects the slots spent, by `labels[state]` and age; and those that a query reads."""

    labels: Ints
    slots: Floats
    read: Floats
    sends: Floats
    """Attempts, then deliveries."""

    @classmethod
    def none(cls) -> "Tally":
        return cls(np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(2))
