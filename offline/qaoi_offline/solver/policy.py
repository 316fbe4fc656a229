"""A transmission policy, for stationary and calendar problems alike."""

from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.errors import InputError, Unbounded
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.model import Layout, Model


@dataclass(frozen=True, eq=False)
class Rules:
    """For each position and number of tokens, the ages at which the decision changes.

    Every row starts by waiting, so a threshold is a row of one switch point. The row of a
    position with b tokens is number `position * bucket + b - 1`, and its switch points are
    `switches[offsets[row]:offsets[row + 1]]`, in rising order.
    """

    bucket: int
    offsets: Ints
    switches: Ints

    @classmethod
    def from_points(cls, bucket: int, positions: int, rows: Ints, ages: Ints) -> "Rules":
        """From switch points in any order."""
        counts = np.bincount(rows, minlength=positions * bucket)
        offsets = np.concatenate(([0], np.cumsum(counts)))
        return cls(bucket, offsets, ages[np.lexsort((ages, rows))])

    @classmethod
    def from_thresholds(cls, thresholds: Ints) -> "Rules":
        """From an array by position and tokens - 1, where 0 means never."""
        sends = thresholds.ravel() > 0
        return cls(thresholds.shape[1], np.append(0, np.cumsum(sends)), thresholds.ravel()[sends])

    @property
    def positions(self) -> int:
        return (len(self.offsets) - 1) // self.bucket

    @property
    def can_send(self) -> NDArray[np.bool_]:
        """By position, whether any age and tokens lead to a send."""
        return np.diff(self.offsets[:: self.bucket]) > 0

    def moved(self, targets: Ints, positions: int) -> "Rules":
        """Position p becomes `targets[p]`. Any other of the `positions` never sends."""
        rows = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
        rows = targets[rows // self.bucket] * self.bucket + rows % self.bucket
        return Rules.from_points(self.bucket, positions, rows, self.switches)

    def up_to_age(self, cap: int | None) -> "Rules":
        """The rules as they act where the age saturates at `cap`, if it does."""
        if cap is None or (kept := self.switches <= cap).all():
            return self
        return Rules(self.bucket, np.append(0, np.cumsum(kept))[self.offsets], self.switches[kept])

    def switch_points(self, position: int, tokens: int) -> list[int]:
        row = position * self.bucket + tokens - 1
        points: list[int] = self.switches[self.offsets[row] : self.offsets[row + 1]].tolist()
        return points

    def sends(self, position: int, age: int, tokens: int) -> bool:
        return tokens > 0 and bisect_right(self.switch_points(position, tokens), age) % 2 == 1


@dataclass(frozen=True)
class Certificate:
    """How far a solve can be from the optimum."""

    gap_slots: float
    """The policy's objective, scaled to a mean age, is within this of the best at that cap."""
    age_cap: int
    """The highest age that the solver told apart: `max_age`, or a cap of its own choice."""


@dataclass(frozen=True, eq=False)
class Policy:
    """When to send. A calendar's positions are its slots; see `Layout` for stationary ones."""

    scenario: Scenario = field(repr=False)
    model: Model = field(repr=False)
    layout: Layout
    rules: Rules = field(repr=False)
    certificate: Certificate | None = None

    def sends(
        self,
        age: int,
        tokens: int,
        channel: int | None = None,
        query: int | None = None,
        slot: int | None = None,
    ) -> bool:
        """Whether to send in this state.

        A calendar needs `slot`. A stationary policy needs `channel` and `query`, unless it does
        not depend on them or `slot` tells them; with steady refill it may need `slot` too.
        """
        if age < 1:
            raise InputError(f"age={age}: an age is at least 1")
        if not 0 <= tokens <= self.rules.bucket:
            raise InputError(f"tokens={tokens}: the bucket holds 0 to {self.rules.bucket}")
        return self.rules.sends(self.model.position(self.layout, channel, query, slot), age, tokens)

    def knowing(self, metrics: Metrics) -> "Policy":
        """For a solver that has already evaluated it."""
        vars(self)["metrics"] = metrics
        return self

    @property
    def age_cap(self) -> int | None:
        return self.model.max_age or (self.certificate.age_cap if self.certificate else None)

    @cached_property
    def metrics(self) -> Metrics:
        """Kept, since a solve, its baselines and a build all ask."""
        with stage("Evaluating"):
            visits = self.model.visits(self)
        if not visits.queries.any():
            raise Unbounded(f"{self.scenario.path}: queries: no query ever comes; add some")
        return Metrics.of(visits, self.age_cap, self.model.latency)


def evaluate(policy: Policy) -> Metrics:
    """The exact metrics of `policy` in its model."""
    return policy.metrics
