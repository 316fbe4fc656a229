"""Follows each reading on the timer, until it arrives with its right time or may be dropped."""

from dataclasses import dataclass
from fractions import Fraction

from qaoi_field.message import Message, Reading
from qaoi_hil.judging.attempt import Attempt, Complain, Facts
from qaoi_hil.world.draws import Environment
from qaoi_offline.site.messages import LONGEST_GROUP_HEAD_BYTES
from qaoi_offline.site.scenario.node import NodeSettings

_GUESS_DRIFT = 0.1


@dataclass
class _Sample:
    number: int
    reading: bytes
    report: Facts
    true_ms: float
    may_be_lost: bool = False


class ReadingJudge:
    def __init__(self, node: NodeSettings, env: Environment, complain: Complain) -> None:
        self._node, self._env, self._complain = node, env, complain
        self._sizes = node.message_sizes(Fraction(env.slot_ms, 1000))
        self._step_ms = (node.sample_every or 0) * env.slot_ms
        self._waiting: list[_Sample] = []
        self._arrived: dict[bytes, list[_Sample]] = {}
        self._last_tick: int | None = None
        self._rested_slot: int | None = None
        self._doubtful_tick: int | None = None
        self.was_misled = self._may_repeat = self._has_new = False
        self.taken = self.arrived = self.dropped = 0

    def decided(self, report: Facts, clock_is_exact: bool) -> None:
        """The timer must fire once in each step of Unix time, in the first slot that it can."""
        if not self._step_ms:
            return
        tick = self._tick(report.slot)
        is_due = self._last_tick is None or tick > self._last_tick
        rested = self._rested_slot
        # Whether a step began in a slot that it slept through.
        overslept = rested is not None and self._tick(rested) < self._tick(report.slot - 1)
        if (
            clock_is_exact
            and tick != self._doubtful_tick
            and (overslept or is_due != report.samples)
        ):
            self._complain("sampled off its timer" if report.samples else "missed its timer")
        if report.samples:
            self._last_tick = self._doubtful_tick = tick

    def rests(self, report: Facts, has_booted: bool) -> None:
        # A sample that a reset cut short may be taken again.
        self._doubtful_tick = self._doubtful_tick if has_booted else None
        self._rested_slot = report.slot

    def sampled(self, reading: bytes, report: Facts, now_ms: float) -> None:
        self.taken += 1
        if len(reading) > self._sizes.longest_kept_bytes:
            self.dropped += 1
        else:
            self._waiting.append(_Sample(self.taken, reading, report, now_ms))

    def attempted(self, attempt: Attempt) -> None:
        if self._has_new:
            # Once repeats are due, they may take several messages.
            self._may_repeat |= attempt.is_disturbed or not attempt.acknowledged
        self._has_new = False

    def write_torn(self) -> None:
        if self._waiting:
            self._waiting[-1].may_be_lost = True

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
        index = self._waiting.index(sample)
        if not all(map(self._is_droppable, self._waiting[:index])):
            self._complain("lost a reading that its backlog had room for")
        self._arrived.setdefault(sample.reading, []).append(sample)
        self.arrived, self.dropped = self.arrived + 1, self.dropped + index
        del self._waiting[: index + 1]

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
