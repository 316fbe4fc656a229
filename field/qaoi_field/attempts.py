"""A node's attempts: as a logger lists them, or recovered from our messages and their plan."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qaoi_codegen.manifest import PROBE_EVERY
from qaoi_field.delivery import LoggedAttempt
from qaoi_field.message import Message
from qaoi_field.plans import Plan
from qaoi_field.replay import OFF_PLAN, Gap, replay, table_sends
from qaoi_field.traffic import Traffic
from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.base.progress import stage

MAX_ATTEMPTS = 20_000
"""Only the newest are fitted."""
_HISTORIES = 24
_SEQUENCE_MODULUS = 2**16
# A node that keeps failing leaves its plan. Stopping after a set number of failures, whatever
# comes next, leaves the fit unbiased; leaving out the long gaps would not.
_MOST_FAILURES = 6
_MOST_STATES = 5_000_000
_UNPLANNED = {"time_lost", "tables_damaged", "state_lost"}


@dataclass(frozen=True, eq=False)
class Attempts:
    """Rows of attempts. Each run of them is given in `histories` versions, all equally likely.

    A run is what lies between two deliveries. Rows are in order of run, history and time.
    """

    times_s: Floats = field(repr=False)
    delivered: Flags = field(repr=False)
    run: Ints = field(repr=False)
    history: Ints = field(repr=False)
    histories: int

    @classmethod
    def logged(cls, attempts: Sequence[LoggedAttempt]) -> "Attempts":
        newest = attempts[-MAX_ATTEMPTS:]
        delivered = np.array([each.delivered for each in newest])
        times_s = np.array([each.time.timestamp() for each in newest])
        return cls(
            times_s, delivered, np.cumsum(delivered) - delivered, np.zeros(len(newest), int), 1
        )

    @property
    def count(self) -> int:
        return round(len(self.times_s) / self.histories)


@dataclass(frozen=True)
class Recovery:
    attempts: Attempts
    explained: float
    """Of the gaps that were replayed, the share in which the node did just as the plan says."""


def counted(traffic: Traffic) -> tuple[int, int]:
    """The attempts and the deliveries among them, after the first delivery if not logged."""
    if traffic.attempts:
        return len(traffic.attempts), sum(each.delivered for each in traffic.attempts)
    steps = [attempts for _, _, attempts in _steps(traffic)]
    # Sequence numbers count the failed sessions between two of our messages, but no others.
    times = [each.time for each in traffic.ours if each.time]
    failed = sum(
        not (times and each.time and times[0] <= each.time <= times[-1])
        for each in traffic.received
        if each.kind == "failed"
    )
    delivered = len(steps)
    if failed and not times:
        delivered = sum(each.kind in ("foreign", "empty") for each in traffic.received)
        return delivered + failed, delivered
    return sum(steps) + failed, delivered


def recover(traffic: Traffic, plan: Plan) -> Recovery | None:
    """None if no message follows a table that a clock can look up."""
    layout, timeline = plan.policy.layout, plan.scenario.timeline
    if layout.size != layout.period:
        return None
    energy, random = plan.policy.model.energy, np.random.default_rng(0)
    any_tokens = np.full(energy.bucket + 1, 1 / (energy.bucket + 1))
    tokens, previous = any_tokens, None
    rows: list[tuple[Ints, Flags, Ints, Ints]] = []
    explained = []
    steps = list(_steps(traffic))[-MAX_ATTEMPTS:]
    with stage("Recovering the attempts") as report:
        for done, (before, after, attempts) in enumerate(steps):
            report(done, len(steps))
            first, last = (math.floor(timeline.slots_until(m.sampled_at)) for m in (before, after))
            failures = min(attempts - 1, _MOST_FAILURES)
            most_slots = _MOST_STATES // ((failures + 2) * (energy.bucket + 1))
            if not (
                failures < last - first <= most_slots and _is_replayable(plan, before, after, first)
            ):
                continue
            slots = np.arange(first + 1, last + 1)
            gap = Gap(
                _sends(plan, before, slots, failures),
                energy.arrival_probability(slots),
                failures,
                failures == _MOST_FAILURES,
                energy.loss_is_free,
            )
            draws = random.random((_HISTORIES, len(slots) + 1))
            histories, strays, tokens = replay(
                gap, tokens if before is previous else any_tokens, draws
            )
            previous = after
            explained.append(1 - strays.mean())
            history, index = np.nonzero(histories != OFF_PLAN)
            run = np.full(len(index), len(rows))
            rows.append((slots[histories[history, index]], index == failures, run, history))
    if not rows:
        return None
    slots, delivered, run, history = map(np.concatenate, zip(*rows, strict=True))
    times_s = timeline.start.timestamp() + slots * float(timeline.slot_s)
    found = Attempts(times_s, delivered, run, history, _HISTORIES)
    return Recovery(found, float(np.mean(explained)))


def _steps(traffic: Traffic) -> Iterator[tuple[Message, Message, int]]:
    """Successive messages and the attempts that the second took, unless the count began again."""
    timed = [(each.time, each.message) for each in traffic.ours if each.time and each.message]
    for (then, before), (now, after) in pairwise(sorted(timed, key=lambda pair: pair[0])):
        attempts = (after.sequence - before.sequence) % _SEQUENCE_MODULUS
        is_possible = 0 < attempts < min(_SEQUENCE_MODULUS // 2, (now - then).total_seconds() + 61)
        if is_possible and "state_lost" not in after.flags:
            yield before, after, attempts


def _is_replayable(plan: Plan, before: Message, after: Message, first: int) -> bool:
    """Whether the node was following this plan's tables as the gap began, in slot `first`."""
    if _UNPLANNED & {*before.flags} or "time_lost" in after.flags:
        return False
    is_planned = plan.policy.model.covers(np.array([first]))[0]
    if "plan_doubted" in before.flags:
        return "plan_doubted" in after.flags
    return bool(is_planned != ("fallback" in before.flags))


def _sends(plan: Plan, before: Message, slots: Ints, failures: int) -> Flags:
    """By attempts made in the gap, slot and tokens."""
    ages, sequences = slots - slots[0] + 1, before.sequence + np.arange(failures + 1)
    trusts_plan = (sequences % PROBE_EVERY == 0) | ("plan_doubted" not in before.flags)
    is_planned = np.outer(trusts_plan, plan.policy.model.covers(slots))[:, :, None]
    planned = fallback = table_sends(plan.policy.rules, slots % plan.policy.layout.period, ages)
    if not is_planned.all():
        fallback = table_sends(plan.fallback.rules, plan.fallback.rhythm.positions_of(slots), ages)
    return np.where(is_planned, planned, fallback)
