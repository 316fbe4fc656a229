"""Passes a run's time, and does to the board what each fault does. It tells the judge so."""

from collections import defaultdict
from dataclasses import dataclass

from qaoi_hil.chip import LARGEST_DRIFT, Chip
from qaoi_hil.faults import Fault
from qaoi_hil.ground import Ground
from qaoi_hil.judge import Judge
from qaoi_hil.trial import Trial
from qaoi_hil.world import World

_REBOOT_MS = 300
_RTC_STEP_MS = 1_000
_JUMP_RANGE_SLOTS = (3, 500)
_OUTAGE_RANGE_SLOTS = (0.1, 30)
_IN_DEEP_SLEEP = (Fault.RESET, Fault.CLOCK_JUMP, Fault.CLOCK_DRIFT, Fault.CORRUPT_STATE)


@dataclass
class Reset(Exception):
    """The board goes down, in the middle of a call."""

    outage_ms: float = 0
    is_planned: bool = False


class Interrupt(Exception):
    """Ctrl-C reaches the node."""


class Hazards:
    def __init__(
        self, trial: Trial, run: int, world: World, chip: Chip, judge: Judge, ground: Ground
    ) -> None:
        self._rng, self._schedule = trial.rng, trial.schedule
        self._world, self._chip, self._judge, self._ground = world, chip, judge, ground
        self.slots_before = sum(trial.run_slots[:run])
        self.files: dict[str, bytes] = {}
        self.struck: dict[int, list[Fault]] = defaultdict(list)
        self.resets_while_sending = False

    def strikes(self, fault: Fault) -> bool:
        """Whether `fault` is due; if so, it counts as having struck."""
        is_due = self._due_ms(fault) <= self._chip.now_ms
        if is_due:
            self._schedule.take(fault)
            self.struck[self._world.clipped(self._world.slot_at(self._chip.now_ms))].append(fault)
        return is_due

    def write_file(self, name: str, content: bytes) -> None:
        if not self.strikes(Fault.POWER_CUT):
            self.files[name] = content
            return
        # FAT keeps a part of the new content, and littlefs all of the old.
        torn = content[: self._rng.randrange(len(content) or 1)]
        self.files[name] = self._rng.choice((torn, self.files.get(name, b"")))
        raise Reset(outage_ms=self._rng.uniform(*_OUTAGE_RANGE_SLOTS) * self._world.slot_ms)

    def sleep(self, span_ms: float, mode: str) -> None:
        """For `span_ms` on the chip's clock, or until the run ends or a fault ends the sleep."""
        chip = self._chip
        possible = _IN_DEEP_SLEEP if mode == "deep" else (*_IN_DEEP_SLEEP, Fault.CTRL_C)
        while True:
            wake_ms = min(chip.now_ms + span_ms / (1 + chip.drift), self._world.end_ms)
            fault = min(possible, key=self._schedule.due_slot)
            if self._due_ms(fault) >= wake_ms:
                self.pass_time(wake_ms, mode)
                return
            span_ms -= self.pass_time(self._due_ms(fault), mode)
            self.strikes(fault)
            self._strike_sleeper(fault)

    def pass_time(self, until_ms: float, mode: str) -> float:
        """Returns how long that took on the chip's clock."""
        chip = self._chip
        span_ms = max(until_ms - chip.now_ms, 0)
        if chip.drift:
            self._unsettle_clock(abs(chip.drift) * span_ms)
        chip.run_until(max(until_ms, chip.now_ms), mode)
        return span_ms * (1 + chip.drift)

    def reboot(self, reset: Reset) -> None:
        chip, judge = self._chip, self._judge
        judge.goes_down(chip.now_ms)
        chip.restart()
        self.pass_time(chip.now_ms + reset.outage_ms + _REBOOT_MS, "awake")
        if reset.outage_ms or chip.traits.reset_clears_rtc:
            chip.clear_rtc()
            if reset.is_planned:
                self._unsettle_clock(_REBOOT_MS + _RTC_STEP_MS)
            else:
                # Resuming at another point of the refill's rhythm may bring one token early.
                self._unsettle_clock(1)
                judge.loses_time(obviously=True)

    def _due_ms(self, fault: Fault) -> float:
        slot = self._schedule.due_slot(fault) - self.slots_before
        return self._world.start_ms + max(slot, 0) * self._world.slot_ms

    def _strike_sleeper(self, fault: Fault) -> None:
        rng, chip, judge = self._rng, self._chip, self._judge
        if fault is Fault.CLOCK_DRIFT:
            chip.drift = rng.uniform(-LARGEST_DRIFT, LARGEST_DRIFT)
            return
        if fault is Fault.RESET and rng.random() < 0.5:
            self.resets_while_sending = True
            return
        judge.goes_down(chip.now_ms)
        if fault is Fault.CTRL_C:
            self._unsettle_clock(2 * _RTC_STEP_MS)
            raise Interrupt
        if fault is Fault.CLOCK_JUMP:
            jump_ms = rng.uniform(*_JUMP_RANGE_SLOTS) * self._world.slot_ms
            chip.rtc_ms += rng.choice((-jump_ms, jump_ms))
            self._unsettle_clock(jump_ms)
            judge.loses_time(obviously=False)
        elif fault is Fault.CORRUPT_STATE:
            self._corrupt_files()
            judge.loses_state()
        raise Reset

    def _corrupt_files(self) -> None:
        rng = self._rng
        names = [name for name, content in self.files.items() if content]
        for name in rng.sample(names, min(len(names), rng.randint(1, 2))):
            content = bytearray(self.files[name])
            content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
            self.files[name] = bytes(content)

    def _unsettle_clock(self, error_ms: float) -> None:
        self._judge.clock_error_ms += error_ms
        # A node that earns its tokens by the clock cannot help what a wrong clock is worth.
        energy = self._world.model.energy
        if energy.steady:
            worth = error_ms / self._world.slot_ms * float(energy.rate)
            self._ground.overdraft += min(worth, energy.bucket)
