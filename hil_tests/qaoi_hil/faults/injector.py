"""What each fault does to the board, and what the judge may then excuse."""

import math
from collections import defaultdict
from dataclasses import dataclass

from qaoi_hil.context import Context
from qaoi_hil.faults.kinds import Fault
from qaoi_hil.hardware.chip import Chip
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.hardware.flash import Flash
from qaoi_hil.hardware.modem import REGISTRATION_PAUSE_S
from qaoi_hil.hardware.radios import Trouble
from qaoi_hil.judging.judge import Judge
from qaoi_hil.world.draws import Environment

_LARGEST_DRIFT, _WANDER = 0.005, 0.002
_JUMP_RANGE_SLOTS = (3, 500)
_OUTAGE_RANGE_SLOTS = (0.1, 30)
_HANG_RANGE_MS = (2_000, 120_000)
_PAUSE_RANGE_S = (200, 600)
# A slow modem leaves this much of the slot, and takes no longer than that.
_SLOW_MODEM_LEAVES_MS, _SLOWEST_MODEM_MS = 22_000, 280_000
# Successive strikes take these in turn.
_HANGS_AT = (b"AT+SBDD2", b"AT+SBDWB", b"AT+SBDIX", b"AT-MSSTM", b"AT")
_RESTARTS_AT = ((b"AT+SBDIX", 0), (b"AT-MSSTM", 0), (b"AT+SBDS\r", 0), (b"AT+SBDWB", 5_000))
_IN_DEEP_SLEEP = (
    Fault.RESET,
    Fault.CLOCK_JUMP,
    Fault.CLOCK_DRIFT,
    Fault.CORRUPT_STATE,
    Fault.RTC_FAILURE,
)


@dataclass
class GoesDown(Exception):
    """The board restarts, in the middle of a call."""

    cause: str
    """As `machine.reset_cause()` will name it."""
    outage_ms: float = 0
    is_planned: bool = False
    is_soft: bool = False


class Interrupt(Exception):
    """Ctrl-C reaches the node."""


class Injector:
    def __init__(self, context: Context, env: Environment, chip: Chip, judge: Judge) -> None:
        self._rng, self._schedule = context.rng, env.run.schedule
        self._env, self._chip, self._judge = env, chip, judge
        self.flash = Flash(context.rng)
        self.ds3231 = EmulatedDS3231(chip) if context.node.rtc else None
        self.struck: dict[int, list[Fault]] = defaultdict(list)
        self.resets_while_sending = False
        self._drift_by(env.run.drift, env.run.wander)

    def strikes(self, fault: Fault) -> int:
        """0 unless `fault` is due. If it is, it has now struck, and this is for which time."""
        if self._due_ms(fault) > self._chip.now_ms:
            return 0
        self._schedule.take(fault)
        self.struck[self._env.clipped(self._env.slot_at(self._chip.now_ms))].append(fault)
        return self._schedule.strikes[fault]

    def write_file(self, name: str, content: bytes, appends: bool) -> None:
        if not self.strikes(Fault.POWER_CUT):
            self.flash.write(name, content, appends)
            return
        self.flash.tear(name, content, appends)
        raise GoesDown("PWRON", self._slots_ms(_OUTAGE_RANGE_SLOTS))

    def radio_trouble(self) -> Trouble:
        rng, trouble = self._rng, Trouble(is_noisy=bool(self.strikes(Fault.SERIAL_NOISE)))
        if turn := self.strikes(Fault.MODEM_HANG):
            span_ms = _HANG_RANGE_MS[1] if turn <= 2 else rng.uniform(*_HANG_RANGE_MS)
            trouble.hang = _HANGS_AT[(turn - 1) % len(_HANGS_AT)], span_ms, rng.random() < 0.5
        if turn := self.strikes(Fault.MODEM_RESTART):
            trouble.restart = _RESTARTS_AT[(turn - 1) % len(_RESTARTS_AT)]
        if self.strikes(Fault.SLOW_MODEM):
            trouble.delay_ms = min(self._env.slot_ms - _SLOW_MODEM_LEAVES_MS, _SLOWEST_MODEM_MS)
        if turn := self.strikes(Fault.MODEM_BUSY):
            trouble.pause_s = REGISTRATION_PAUSE_S if turn % 2 else rng.randint(*_PAUSE_RANGE_S)
        return trouble

    def false_time_ms(self) -> float:
        """How wrong the network's time is throughout the present attempt."""
        return self._jump_ms() if self.strikes(Fault.FALSE_TIME) else 0

    def next_for_sleeper(self, mode: str, is_booting: bool) -> tuple[float, Fault]:
        """The next fault that can strike in such a sleep, and when."""
        # Every other Ctrl-C waits until the watchdog runs.
        is_deaf = mode == "deep" or (is_booting and self._schedule.strikes[Fault.CTRL_C] % 2 == 0)
        possible = _IN_DEEP_SLEEP if is_deaf else (*_IN_DEEP_SLEEP, Fault.CTRL_C)
        fault = min(possible, key=self._schedule.due_slot)
        return self._due_ms(fault), fault

    def strike_sleeper(self, fault: Fault) -> None:
        """Returns only if the node sleeps on."""
        rng, chip, judge = self._rng, self._chip, self._judge
        turn = self.strikes(fault)
        if fault is Fault.CLOCK_DRIFT:
            # On top of a drift that the test asks for, only the day's swing.
            drift = self._env.run.drift or rng.uniform(-_LARGEST_DRIFT, _LARGEST_DRIFT)
            self._drift_by(drift, max(self._env.run.wander, _WANDER))
            judge.clock.is_steady = False
        elif fault is Fault.RTC_FAILURE and self.ds3231:
            fail = self.ds3231.stop_for if turn % 2 else self.ds3231.unplug_for
            fail(self._slots_ms(_JUMP_RANGE_SLOTS))
            judge.clock.loses_reference()
        elif fault is Fault.RESET and turn % 2:
            self.resets_while_sending = True
        else:
            judge.goes_down(chip.now_ms)
            if fault is Fault.CTRL_C:
                raise Interrupt
            if fault is Fault.CLOCK_JUMP:
                chip.rtc_ms += self._jump_ms()
                judge.loses_time(obviously=False)
            elif fault is Fault.CORRUPT_STATE:
                self.flash.corrupt_state(1 + turn % 2)
            raise GoesDown(chip.traits.pin_reset_cause)

    def _drift_by(self, drift: float, wander: float) -> None:
        self._chip.drift, self._chip.wander = drift, wander
        self._judge.clock.drifts(drift, wander)

    def _jump_ms(self) -> float:
        return self._rng.choice((-1, 1)) * self._slots_ms(_JUMP_RANGE_SLOTS)

    def _slots_ms(self, range_slots: tuple[float, float]) -> float:
        return self._rng.uniform(*range_slots) * self._env.slot_ms

    def _due_ms(self, fault: Fault) -> float:
        slot = max(self._schedule.due_slot(fault) - self._env.run.slots_before, 0)
        return slot if slot == math.inf else self._env.start_ms + round(slot * self._env.slot_ms)
