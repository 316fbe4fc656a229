"""Counts resets by their cause, and finds the step that causes them.

A sensor can hang, a modem can brown the board out, and on some builds light sleep reboots the
chip. So after a reset each such step is on trial: its next run is marked on flash beforehand, and
a boot that finds the mark knows what to blame.
"""

from micropython import const
from qaoi_node import ports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

# The steps, as bits.
LIGHT_SLEEP, SENSOR, RADIO = 1, 2, 4
_ALL_STEPS = const(7)
# Light sleep is given up after two resets, and tried again after this many attempts.
_LIGHT_SLEEP_STRIKES = const(2)
_LIGHT_SLEEP_RETRY = const(64)


class Resets:
    def __init__(self, saved: "Sequence[int]", cause: str) -> None:
        (
            self.was_planned,  # Whether the last program ended on purpose.
            self.step,  # The one that is marked.
            self._on_trial,
            self._light_sleep_strikes,
            self._light_sleep_ban,
            self.power,
            self.watchdog,
            self.crash,
            self.other,
        ) = saved or (1, 0, _ALL_STEPS, 0, 0, 0, 0, 0, 0)
        self.cause = cause
        self.is_wake = cause == ports.DEEP_SLEEP and not self.was_planned  # From the node's own.
        self.is_unplanned = not (self.was_planned or cause in (ports.DEEP_SLEEP, ports.SOFT))

    def saved(self) -> "tuple[int, ...]":
        trials = self.step, self._on_trial, self._light_sleep_strikes, self._light_sleep_ban
        counts = self.power, self.watchdog, self.crash, self.other
        return (self.was_planned,) + trials + counts

    @property
    def light_sleep_works(self) -> bool:
        return not self._light_sleep_ban

    def count(self) -> int:
        """At a boot. Returns the step that is to blame for it, or 0."""
        cause, culprit = self.cause, self.step
        self.was_planned = self.step = 0
        if not self.is_unplanned:
            return 0
        self.power += cause == ports.POWER
        self.watchdog += cause == ports.WATCHDOG
        self.other += cause == ports.HARD
        if cause == ports.WATCHDOG and not culprit:
            # The sensor is the likeliest to hang, unless it has not been read since the last reset.
            culprit = LIGHT_SLEEP if self._on_trial & SENSOR else SENSOR
        if culprit == LIGHT_SLEEP:
            self._light_sleep_strikes += 1
            if self._light_sleep_strikes >= _LIGHT_SLEEP_STRIKES:
                self.give_up_light_sleep()
        self._on_trial = _ALL_STEPS
        return culprit

    def give_up_light_sleep(self) -> None:
        self._light_sleep_ban = _LIGHT_SLEEP_RETRY

    def begin(self, step: int) -> bool:
        """Whether the step is on trial, and so is now marked and must be saved."""
        self.step = step & self._on_trial
        return bool(self.step)

    def end(self, step: int) -> bool:
        """That step, if any, has passed. Returns whether a mark must be taken off the flash."""
        was_marked, self.step = bool(self.step), 0
        self._on_trial &= ~step
        if step == RADIO and self._light_sleep_ban:
            self._light_sleep_ban -= 1
            self._on_trial |= LIGHT_SLEEP
        elif step == RADIO:
            self._light_sleep_strikes = 0
        return was_marked

    def end_program(self, has_crashed: bool) -> None:
        self.was_planned = True
        self.crash += has_crashed
