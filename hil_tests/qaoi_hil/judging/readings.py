"""Follows each reading on the timer, until it arrives with its right time or may be dropped."""

from dataclasses import dataclass, replace

from qaoi_field.message import Message, Reading
from qaoi_hil.context import Context
from qaoi_hil.judging.attempt import Attempt, Boot, Complain, Facts
from qaoi_hil.judging.totals import Total, Totals
from qaoi_hil.world.draws import Environment
from qaoi_offline.site.messages import LONGEST_GROUP_HEAD_BYTES
from qaoi_offline.site.scenario.node import NodeSettings

_GUESS_DRIFT = 0.15


@dataclass
class _Sample:
    number: int
    reading: bytes
    report: Facts
    true_ms: float
    may_be_lost: bool = False


class ReadingJudge:
    def __init__(
        self, context: Context, env: Environment, totals: Totals, complain: Complain
    ) -> None:
        self._totals, self._complain = totals, complain
        self._waiting: list[_Sample] = []
        self._arrived: dict[bytes, list[_Sample]] = {}
        self.was_misled = self._may_repeat = self._has_new = False
        self.taken = self.arrived = self.dropped = 0
        self.follow(context, env)

    def follow(self, context: Context, env: Environment) -> None:
        for sample in self._waiting:  # A longer backlog brings none back.
            sample.may_be_lost = self._is_droppable(sample)
        self._policy, self._env = context.bundle.policy, env
        self._node: NodeSettings = context.node
        self._step_ms = (self._node.sample_every or 0) * env.slot_ms
        self._sizes = self._node.message_sizes(env.model.timeline.slot_s)
        self._last_tick: int | None = None
        self._longest_bytes = 0

    def boots(self, boot: Boot) -> None:
        # A sample that a reset cut short may be taken again, late, or not at all.
        self._totals.allow(Total.SAMPLES_OFF_TIMER, 2 * bool(self._step_ms and not boot.is_wake_up))

    def reported(self, report: Facts, leap_ms: float) -> None:
        """A clock that leaps may skip a step, or go through one again."""
        if self._step_ms and self._tick(report.slot) != self._tick_at(report.clock_ms - leap_ms):
            self._totals.allow(Total.SAMPLES_OFF_TIMER, 2 * (abs(leap_ms) > 1))

    def decided(self, report: Facts) -> None:
        """The timer must fire once in each step of Unix time, in the first slot that it can."""
        if not self._step_ms:
            return
        tick, last = self._tick(report.slot), self._last_tick
        is_due = last is None or tick > last
        is_late = last is not None and is_due and self._tick(report.slot - 1) != last
        self._totals.add(Total.SAMPLES_OFF_TIMER, is_late or is_due != report.samples)
        self._last_tick = tick if report.samples or is_due else last

    def sampled(self, reading: bytes, report: Facts, now_ms: float) -> None:
        self.taken += 1
        if len(reading) > self._longest_bytes:
            self._longest_bytes = len(reading)
            self._check_size(len(reading))
        if len(reading) > self._sizes.longest_kept_bytes:
            self.dropped += 1
        else:
            self._waiting.append(_Sample(self.taken, reading, report, now_ms))

    def ends(self) -> None:
        self._drop(sum(each.number <= self.taken - self._node.backlog for each in self._waiting))

    def _check_size(self, size_bytes: int) -> None:
        """Readings may be dropped only as far as `qaoi build` could warn of it."""
        node, sizes = self._node, replace(self._sizes, reading_bytes=size_bytes)
        if size_bytes <= min(node.reading_bytes, sizes.longest_kept_bytes):
            return
        carried = sizes.readings_that_fit * self._policy.metrics.delivery_rate
        if carried * self._step_ms < self._env.slot_ms:
            self._complain(
                f"must drop readings: the sensor's have {size_bytes} bytes, and a message has room "
                f"for {sizes.readings_that_fit} beside the fresh one; shorten them, or set "
                f"node.reading_bytes = {size_bytes}, raise node.credits and build again"
            )

    def _drop(self, count: int) -> None:
        """The oldest will never arrive. That is right for those which newer ones pushed out."""
        allowed = sum(map(self._is_droppable, self._waiting[:count]))
        self._totals.add(Total.READINGS_DROPPED, count, allowed)
        self.dropped += count
        del self._waiting[:count]

    def attempted(self, attempt: Attempt) -> None:
        if self._has_new:
            # Once repeats are due, they may take several messages.
            self._may_repeat |= attempt.is_disturbed or not attempt.acknowledged
        self._has_new = False

    def write_fails(self) -> None:
        """The backlog misses a record: of a reading, or that some have been acknowledged."""
        if self._waiting:
            self._waiting[-1].may_be_lost = True
        self._may_repeat = True
        self._totals.allow(Total.SAMPLES_OFF_TIMER)
        self._totals.allow(Total.BACKLOG_WRITES)

    def received(self, message: Message, size_bytes: int, now_ms: float) -> None:
        room_bytes = self._sizes.allowed_bytes
        self._has_new = True
        for reading in message.backlog:
            self._place(reading, now_ms)
        if message.backlog and size_bytes > room_bytes:
            self._complain(f"sent {size_bytes} bytes, more than node.credits pays for")
        due = next((each for each in self._waiting if not self._is_droppable(each)), None)
        if due and size_bytes + len(due.reading) + LONGEST_GROUP_HEAD_BYTES <= room_bytes:
            self._complain("left readings behind that its message had room for")

    def _place(self, reading: Reading, now_ms: float) -> None:
        def is_it(sample: _Sample) -> bool:
            return sample.reading == reading.reading and self._is_timed(sample, reading, now_ms)

        sample = next(filter(is_it, self._waiting), None)
        # After a lost acknowledgement, readings come again.
        if sample is None:
            if not any(map(is_it, self._arrived.get(reading.reading, ()))):
                self._complain(f"sent a reading that it did not take at {reading.sampled_at}")
            elif not self._may_repeat:
                self._complain("sent a reading again that had been acknowledged")
            return
        self._drop(self._waiting.index(sample))
        self._arrived.setdefault(sample.reading, []).append(self._waiting.pop(0))
        self.arrived += 1

    def _is_timed(self, sample: _Sample, reading: Reading, now_ms: float) -> bool:
        told_ms = reading.sampled_at.timestamp() * 1000
        if reading.time_guessed or not sample.report.time_lost:
            is_flagged_rightly = reading.time_guessed == bool(sample.report.time_lost)
            return is_flagged_rightly and 0 <= sample.report.clock_ms - told_ms < 1000
        # A guess that was put right afterwards.
        slack_ms = 3_000 + _GUESS_DRIFT * (now_ms - sample.true_ms)
        return self.was_misled or abs(told_ms - sample.true_ms) <= slack_ms

    def _is_droppable(self, sample: _Sample) -> bool:
        return sample.may_be_lost or sample.number <= self.taken - self._node.backlog

    def _tick(self, slot: int) -> int:
        env = self._env
        return (env.start_ms + (slot - env.first_slot) * env.slot_ms) // self._step_ms

    def _tick_at(self, unix_ms: float) -> int:
        return self._tick(self._env.first_slot + self._env.slot_at(unix_ms))
