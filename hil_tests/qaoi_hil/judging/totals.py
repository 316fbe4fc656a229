"""Totals and their bounds.

What a fault may cost the node is added to a bound as the fault happens. So each excuse has a
size, and the bounds hold under any mix of drift and faults.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from enum import StrEnum

from qaoi_hil.judging.attempt import Complain


class Total(StrEnum):
    """In lower case, the names are keys of the verdict."""

    STATE_WRITES = "writes of its state to flash"
    BACKLOG_WRITES = "writes of its backlog to flash"
    UPDATE_WRITES = "writes of an update to flash"
    WAKE_UPS = "wake-ups"
    LATE_WAKE_UPS = "late wake-ups"
    DEEP_SLEEPS = "deep sleeps"
    AWAKE_S = "seconds awake in place of sleep"
    LIGHT_SLEEP_S = "seconds of light sleep in place of deep"
    RESETS = "resets by light sleep or the modem's load"
    LISTENS = "listens for the time"
    SENDS_OFF_PLAN = "sends off the plan"
    SENDS_WITHOUT_SENSOR = "messages without a look at the sensor"
    SAMPLES_OFF_TIMER = "samples missed or off the timer"
    READINGS_DROPPED = "readings dropped"


class Totals:
    def __init__(self, complain: Complain) -> None:
        self._complain = complain
        self.counts: dict[Total, float] = defaultdict(float)
        self.bounds: dict[Total, float] = defaultdict(float)
        self._exceeded: set[Total] = set()

    def add(self, total: Total, count: float = 1, allowed: float = 0) -> None:
        self.counts[total] += count
        self.bounds[total] += allowed

    def allow(self, total: Total, count: float = 1) -> None:
        self.bounds[total] += count

    def check(self) -> None:
        for total, count in self.counts.items():
            if count > (bound := self.bounds[total]) and total not in self._exceeded:
                self._exceeded.add(total)
                self._complain(
                    f"has too many {total}: {math.ceil(count):,}, where {int(bound):,} would do"
                )


@dataclass
class LeakyBucket:
    """A debt in seconds, which wears off by `speed` seconds each second."""

    speed: float
    _debt_s: float = 0
    _at_ms: float = 0

    def debt_s(self, now_ms: float) -> float:
        return max(self._debt_s - self.speed * (now_ms - self._at_ms) / 1000, 0)

    def add(self, seconds: float, now_ms: float) -> None:
        self._debt_s, self._at_ms = max(self.debt_s(now_ms) + seconds, 0), now_ms


class Budget:
    """A promise to use the radio once in `step_s`, or `limit_s` ahead of that at most.

    The node counts by its own clock, which may be a seventh slow or fast. So between the two
    answers it may do either.
    """

    def __init__(self, step_s: float, limit_s: float) -> None:
        self._least, self._most = LeakyBucket(1.15), LeakyBucket(0.85)
        self.promise(step_s, limit_s)

    def promise(self, step_s: float, limit_s: float) -> None:
        """What is owed stays."""
        self._step_s, self._limit_s = step_s, limit_s

    def spend(self, now_ms: float, is_sure: bool = True) -> None:
        self._least.add(self._step_s * is_sure, now_ms)
        self._most.add(self._step_s, now_ms)

    def blur(self, seconds: float, now_ms: float) -> None:
        """The node may have counted this much time more, or less, than has passed."""
        self._least.add(-seconds, now_ms)
        self._most.add(min(seconds, self._most.debt_s(now_ms - seconds * 1000)), now_ms)

    def is_spent(self, now_ms: float) -> bool:
        return self._step_s > 0 and self._least.debt_s(now_ms) > self._limit_s + self._step_s

    def may_be_spent(self, now_ms: float) -> bool:
        return self._step_s > 0 and self._most.debt_s(now_ms) > self._limit_s - self._step_s
