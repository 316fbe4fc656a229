"""What each fault does to the board, and what the judge may then excuse."""

import errno
import math
from dataclasses import dataclass

from qaoi_hil.context import Context
from qaoi_hil.faults.kinds import Fault
from qaoi_hil.hardware.chip import Chip, DeviceError
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.hardware.flash import INLINE_BYTES, Flash, is_state
from qaoi_hil.hardware.modem import REGISTRATION_PAUSE_S
from qaoi_hil.hardware.radios import Trouble
from qaoi_hil.judging.judge import Judge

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
# A light sleep that is broken hangs this long, and then a watchdog of the chip's own resets it.
BROKEN_SLEEP_MS = 9_000  # MicroPython's issue 19396, of the ESP32-C6.


@dataclass
class GoesDown(Exception):
    """The board restarts, in the middle of a call."""

    cause: str
    """As `machine.reset_cause()` will name it."""
    outage_ms: float = 0
    is_planned: bool = False
    is_soft: bool = False
    is_by_pin: bool = False


class Interrupt(Exception):
    """Ctrl-C reaches the node."""


class Injector:
    def __init__(self, context: Context, chip: Chip, judge: Judge) -> None:
        env = judge.stage.env  # Faults keep to the first plan's slots.
        self._rng, self._schedule = context.rng, env.run.schedule
        self._env, self._chip, self._judge = env, chip, judge
        self.flash = Flash(context.rng)
        self.ds3231 = EmulatedDS3231(chip) if context.node.rtc else None
        self.resets_while_sending = self.state_is_unsaved = False
        self._stray_bytes_left = 0
        self._spells_begun: set[Fault] = set()
        self._drift_by(env.run.drift, env.run.wander)

    def strikes(self, fault: Fault) -> int:
        """0 unless `fault` is due. If it is, it has now struck, and this is for which time."""
        if self._due_ms(fault) > self._chip.now_ms:
            return 0
        self._schedule.take(fault)
        self._note(fault)
        return self._schedule.strikes[fault]

    def lasts(self, fault: Fault) -> bool:
        """Whether a lasting fault holds now. It counts as a strike when it first matters."""
        if fault not in self._schedule.spells:
            return False
        first, last = self._schedule.spells[fault]
        slot = max(self._env.slot_at(self._chip.now_ms), 0) + self._env.run.slots_before
        if first <= slot < last and fault not in self._spells_begun:
            self._spells_begun.add(fault)
            self._schedule.strikes[fault] += 1
            self._note(fault)
            if fault in (Fault.DEAD_ANTENNA, Fault.BROWN_OUT):
                # Nothing arrives meanwhile. A radio that rests may do so as long again.
                self._judge.setbacks.add(silent_ms=(last - slot) * self._env.slot_ms)
        return first <= slot < last

    def _note(self, fault: Fault) -> None:
        stage = self._judge.stage
        stage.struck[stage.env.clipped(stage.env.slot_at(self._chip.now_ms))].append(fault)
        stage.setbacks.add()

    def write_file(self, name: str, content: bytes, appends: bool) -> None:
        size = len(self.flash.files.get(name, b"")) * appends + len(content)
        error = errno.ENOSPC * (self.lasts(Fault.FULL_DISK) and size > INLINE_BYTES)
        error = errno.EIO if self.lasts(Fault.DEAD_FLASH) else error
        if is_state(name):
            if error and not self.state_is_unsaved:
                self._judge.flash_fails()
            self.state_is_unsaved = bool(error)
        if error:
            raise DeviceError(error)
        if self.strikes(Fault.POWER_CUT):
            self.flash.tear(name, content, appends)
            raise GoesDown("PWRON", self._slots_ms(_OUTAGE_RANGE_SLOTS))
        self.flash.write(name, content, appends)

    def reach_ds3231(self) -> EmulatedDS3231 | None:
        """As it is by now."""
        if ds3231 := self.ds3231:
            ds3231.is_blank = self.lasts(Fault.BLANK_RTC)
            if is_frozen := self.lasts(Fault.FROZEN_RTC):
                ds3231.freeze()
            if (is_frozen or ds3231.is_blank) and self._judge.clock.has_reference:
                self._judge.clock.loses_reference()
        return ds3231

    def radio_trouble(self, sends: bool) -> Trouble:
        rng, trouble = self._rng, Trouble()
        trouble.tells_time_late = self.lasts(Fault.NO_EARLY_TIME)
        trouble.has_odd_status = self.lasts(Fault.ODD_MODEM_STATUS)
        if not sends:
            return trouble  # The others wait for an attempt to send, where they cost more.
        trouble.is_noisy = bool(self.strikes(Fault.SERIAL_NOISE))
        if turn := self.strikes(Fault.MODEM_HANG):
            span_ms = _HANG_RANGE_MS[1] if turn <= 2 else rng.uniform(*_HANG_RANGE_MS)
            trouble.hang = _HANGS_AT[(turn - 1) % len(_HANGS_AT)], span_ms, rng.random() < 0.5
        if turn := self.strikes(Fault.MODEM_RESTART):
            trouble.restart = _RESTARTS_AT[(turn - 1) % len(_RESTARTS_AT)]
        if self.strikes(Fault.SLOW_MODEM):
            slot_ms = self._judge.stage.env.slot_ms
            trouble.delay_ms = min(slot_ms - _SLOW_MODEM_LEAVES_MS, _SLOWEST_MODEM_MS)
        if turn := self.strikes(Fault.MODEM_BUSY):
            trouble.pause_s = REGISTRATION_PAUSE_S if turn % 2 else rng.randint(*_PAUSE_RANGE_S)
        return trouble

    def false_time_ms(self) -> float:
        """How wrong the network's time is throughout the present attempt."""
        return self._jump_ms() if self.strikes(Fault.FALSE_TIME) else 0

    def next_for_sleeper(self, mode: str, is_booting: bool) -> tuple[float, Fault]:
        """The next fault that can strike in such a sleep, and when."""
        if self._stray_bytes_left and is_booting:
            return self._chip.now_ms, Fault.STRAY_BYTES
        faults = [*_IN_DEEP_SLEEP, Fault.SLEEP_JUMP if mode == "deep" else Fault.STRAY_BYTES]
        # Every other Ctrl-C waits until the watchdog runs.
        if mode != "deep" and not (is_booting and self._schedule.strikes[Fault.CTRL_C] % 2 == 0):
            faults.append(Fault.CTRL_C)
        fault = min(faults, key=self._schedule.due_slot)
        return self._due_ms(fault), fault

    def strike_sleeper(self, fault: Fault) -> None:
        """Returns only if the node sleeps on."""
        rng, chip, judge = self._rng, self._chip, self._judge
        if fault is Fault.STRAY_BYTES and self._stray_bytes_left:
            self._stray_bytes_left -= 1
            raise Interrupt
        turn = self.strikes(fault)
        if fault is Fault.CLOCK_DRIFT:
            # On top of a drift that the test asks for, only the day's swing.
            drift = self._env.run.drift or rng.uniform(-_LARGEST_DRIFT, _LARGEST_DRIFT)
            self._drift_by(drift, max(self._env.run.wander, _WANDER))
            judge.clock.must_learn = False
        elif fault is Fault.RTC_FAILURE and self.ds3231:
            fail = self.ds3231.stop_for if turn % 2 else self.ds3231.unplug_for
            fail(self._slots_ms(_JUMP_RANGE_SLOTS))
            judge.clock.loses_reference()
        elif fault is Fault.RESET and turn % 2:
            self.resets_while_sending = True
        elif fault is Fault.RESET:
            raise GoesDown(chip.traits.pin_reset_cause, is_by_pin=True)
        elif fault in (Fault.CTRL_C, Fault.STRAY_BYTES):
            self._stray_bytes_left = fault is Fault.STRAY_BYTES
            raise Interrupt
        elif fault is Fault.CORRUPT_STATE:
            self.flash.corrupt_state(1 + turn % 2)
            raise GoesDown(chip.traits.upset_cause)
        else:
            chip.rtc_ms += (jump_ms := self._jump_ms())
            judge.time_leaps(abs(jump_ms))
            if fault is Fault.CLOCK_JUMP:
                raise GoesDown(chip.traits.upset_cause)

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
