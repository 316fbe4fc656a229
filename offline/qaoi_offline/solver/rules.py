"""Decisions as the ages at which they change, for stationary and calendar problems alike."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qaoi_offline.base.arrays import Ints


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

    def picked(self, positions: Ints, columns: Ints) -> "Rules":
        """Position p, with b tokens, acts as `positions[p]` does with `columns[b - 1] + 1`."""
        rows = np.add.outer(positions * self.bucket, columns).ravel()
        counts = np.diff(self.offsets)[rows]
        offsets = np.append(0, np.cumsum(counts))
        points = np.repeat(self.offsets[rows] - offsets[:-1], counts) + np.arange(offsets[-1])
        return Rules(len(columns), offsets, self.switches[points])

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
