"""The two radios that the harness plays. Their public methods are the board's calls."""

from random import Random
from typing import Protocol

from qaoi_hil.ground import Attempt
from qaoi_hil.modem import Modem, Sky
from qaoi_offline.scenario.node import NodeSettings

_POLL_MS = 4_000
_HANG_RANGE_MS = (2_000, 120_000)
_REPLIES_IN_AN_ATTEMPT = 10
# After a fault a modem may wait a minute for the rest of a message, or be hung for two.
_SETTLING_MS = 300_000


class Surroundings(Sky, Protocol):
    def use_radio(self) -> Attempt: ...

    def wait_until(self, unix_ms: float) -> None: ...

    def complain(self, problem: str) -> None: ...


class DeviceError(Exception):
    """Reaches the node as an OSError."""


class CustomRadio:
    """A user's own radio, which also hears beacons and the time."""

    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._hangs = self._is_noisy = self._has_time = False

    def begin(self, attempt: Attempt, hangs: bool, is_noisy: bool) -> None:
        self._hangs, self._is_noisy = hangs, is_noisy

    def end(self, attempt: Attempt) -> None:
        self._has_time = False

    def power_cut(self) -> None:
        self._has_time = False

    def release_pins(self) -> None:
        """It has no pins."""

    def radio_send(self, payload_hex: str) -> None:
        attempt = self._around.use_radio()
        attempt.heard_time = self._has_time = self._around.has_link() and not self._hangs
        if not self._hangs:
            self._around.transmit(bytes.fromhex(payload_hex))

    def radio_wait(self, time_left_ms: int) -> bool | None:
        """Whether the message was acknowledged; None to be asked again."""
        around = self._around
        span_ms = min(_POLL_MS, max(time_left_ms // 2, 0))
        around.wait_until(around.now_ms + span_ms)
        if self._hangs and span_ms == _POLL_MS:
            return None
        if self._hangs or self._is_noisy:
            raise DeviceError("no answer" if self._hangs else "garbled answer")
        return around.use_radio().acknowledged

    def radio_time(self) -> int | None:
        return round(self._around.now_ms) if self._has_time else None


class RockBlock:
    """The wires between the board and an emulated modem."""

    def __init__(self, around: Surroundings, settings: NodeSettings, rng: Random) -> None:
        self._around, self._settings, self._rng = around, settings, rng
        self._modem = Modem(around, rng, around.complain)
        self._unsettled_until_ms = 0.0
        self._pin_is_held = self._began_unsettled = False

    def begin(self, attempt: Attempt, hangs: bool, is_noisy: bool) -> None:
        modem, rng = self._modem, self._rng
        self._began_unsettled = self._around.now_ms < self._unsettled_until_ms
        modem.is_noisy, modem.told_time = is_noisy, False
        if hangs:
            after_replies = rng.randrange(_REPLIES_IN_AN_ATTEMPT)
            modem.hang(after_replies, rng.uniform(*_HANG_RANGE_MS), rng.random() < 0.5)
        attempt.is_disturbed |= modem.may_hang

    def end(self, attempt: Attempt) -> None:
        if attempt.is_disturbed:
            self._unsettled_until_ms = self._around.now_ms + _SETTLING_MS
        attempt.is_disturbed |= self._began_unsettled
        attempt.heard_time = self._modem.told_time
        if self._modem.holds_message:
            attempt.complaints.append("left its message in the modem's buffer")
        if self._modem.is_on and self._settings.modem_sleep_pin is not None:
            attempt.complaints.append("left the modem on")

    def power_cut(self) -> None:
        self._modem = Modem(self._around, self._rng, self._around.complain)

    def release_pins(self) -> None:
        if self._settings.modem_sleep_pin is not None and not self._pin_is_held:
            self._around.complain("let the modem's sleep pin float in deep sleep")

    def set_pin(self, pin: int | str, level: int, is_held: bool) -> None:
        if pin == self._settings.modem_sleep_pin:
            self._pin_is_held = is_held
            self._modem.power(level != self._settings.modem_sleep_level)

    def uart_write(self, data_hex: str) -> None:
        self._around.use_radio()
        self._modem.write(bytes.fromhex(data_hex))

    def uart_read(self, timeout_ms: int) -> str:
        around = self._around
        around.wait_until(min(around.now_ms + timeout_ms, self._modem.next_output_ms))
        return self._modem.read().hex()
