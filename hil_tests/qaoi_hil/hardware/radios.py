"""The radios that the harness plays. Their methods from `radio_send` on are the board's calls."""

import math
from dataclasses import dataclass
from random import Random
from typing import ClassVar, Protocol

from qaoi_hil.hardware.chip import DeviceError, Misbehaviour
from qaoi_hil.hardware.modem import Airwaves, Modem
from qaoi_hil.judging.attempt import Attempt
from qaoi_offline.site.scenario.node import NodeSettings

_POLL_MS = 4_000
_BAUD = 19_200
_LONGEST_LEASE_MS = 60_000
# After a fault a modem may wait a minute for the rest of a message, or be hung for two.
_SETTLING_MS = 300_000


class Surroundings(Airwaves, Protocol):
    def use_radio(self) -> Attempt: ...

    def wait_until(self, unix_ms: float) -> None: ...


@dataclass
class Trouble:
    """What faults do to a radio in one attempt."""

    is_noisy: bool = False
    hang: tuple[bytes, float, bool] | None = None
    """At which command, for how many ms, and whether the answers then come late."""
    restart: tuple[bytes, float] | None = None
    delay_ms: int = 0
    pause_s: int = 0
    tells_time_late: bool = False
    has_odd_status: bool = False


class EmulatedRadio:
    """What the emulator asks of any radio."""

    calls_a_send: ClassVar[int]
    """Of the board, roughly."""
    is_switched_on = has_output = False

    def __init__(self, around: Surroundings, settings: NodeSettings, rng: Random) -> None:
        self._around, self._settings, self._rng = around, settings, rng

    def begin(self, attempt: Attempt, trouble: Trouble) -> None:
        raise NotImplementedError

    def end(self, attempt: Attempt) -> None:
        raise NotImplementedError

    def board_restarts(self, lost_power: bool) -> None:
        pass

    def board_browns_out(self) -> None:
        pass

    def board_sleeps(self, upsets_uart: bool, releases_pins: bool) -> None:
        pass


class CustomRadio(EmulatedRadio):
    """A user's own radio, which also hears beacons and the time."""

    calls_a_send = 7
    _trouble = Trouble()
    _has_time = False
    _received = b""

    def begin(self, attempt: Attempt, trouble: Trouble) -> None:
        self._trouble = trouble
        attempt.is_disturbed = attempt.radio_failed = bool(trouble.hang or trouble.is_noisy)

    def end(self, attempt: Attempt) -> None:
        self._has_time, self._received = False, b""

    def radio_send(self, payload_hex: str) -> None:
        """Without a payload, the node only listens."""
        attempt = self._around.use_radio()
        attempt.saw_network = self._has_time = self._around.has_link() and not self._trouble.hang
        if payload_hex and not self._trouble.hang:
            is_acknowledged = self._around.transmit(bytes.fromhex(payload_hex), 0)
            if is_acknowledged and (download := self._around.download()) and not download.is_lost:
                self._received = download.message

    def radio_received(self) -> str:
        received, self._received = self._received, b""
        return received.hex()

    def radio_wait(self, time_left_ms: int) -> bool | None:
        """Whether the message was acknowledged; None to be asked again."""
        around, trouble = self._around, self._trouble
        span_ms = min(_POLL_MS, max(time_left_ms // 2, 0))
        around.wait_until(around.now_ms + span_ms)
        if trouble.hang and span_ms == _POLL_MS:
            return None
        if trouble.hang or trouble.is_noisy:
            raise DeviceError("no answer" if trouble.hang else "garbled answer")
        return around.use_radio().acknowledged

    def radio_time(self) -> int | None:
        return round(self._around.tell_time_ms(True)) if self._has_time else None


class WiredModem(EmulatedRadio):
    """The wires between the board and an emulated modem."""

    calls_a_send = 34

    def __init__(self, around: Surroundings, settings: NodeSettings, rng: Random) -> None:
        super().__init__(around, settings, rng)
        self._modem = Modem(around, rng, settings.downlink)
        self._unsettled_until_ms = 0.0
        self._pin_is_held = self._began_unsettled = self._uart_works = self._hangs_in_search = False

    @property
    def is_switched_on(self) -> bool:  # type: ignore[override]
        """Never, for a modem without a switch: its current is part of the board's at rest."""
        return self._modem.is_on and self._settings.modem_sleep_pin is not None

    @property
    def has_output(self) -> bool:  # type: ignore[override]
        return self._modem.next_output_ms <= self._around.now_ms

    def begin(self, attempt: Attempt, trouble: Trouble) -> None:
        modem = self._modem
        modem.tells_time_late, modem.has_odd_status = (
            trouble.tells_time_late,
            trouble.has_odd_status,
        )
        self._began_unsettled = self._around.now_ms < self._unsettled_until_ms
        modem.is_noisy = attempt.is_disturbed = trouble.is_noisy
        modem.saw_network = modem.was_ambushed = False
        modem.delay_ms = trouble.delay_ms
        modem.refusal_s = modem.refusal_s or trouble.pause_s
        self._hangs_in_search = bool(trouble.hang and trouble.hang[0] == b"AT-MSSTM")
        self._hangs_in_search &= not (trouble.restart or modem.has_ambush)
        if hang := trouble.hang:
            modem.ambush(hang[0], lambda: modem.hang(*hang[1:]))
        if restart := trouble.restart:
            modem.ambush(restart[0], lambda: modem.restart(restart[1]))

    def end(self, attempt: Attempt) -> None:
        modem, now_ms = self._modem, self._around.now_ms
        attempt.is_disturbed |= modem.was_ambushed
        if attempt.is_disturbed:
            self._unsettled_until_ms = now_ms + _SETTLING_MS
        attempt.is_disturbed |= self._began_unsettled
        attempt.saw_network = modem.saw_network
        # Silent from the search for the network to the end: no one could take that for a loss.
        is_stuck = modem.is_hung and self._hangs_in_search and not modem.is_noisy
        attempt.radio_failed = is_stuck and modem.was_ambushed and not attempt.sessions
        attempt.pause_ms = max(modem.quiet_until_ms - now_ms, 0)
        if modem.holds_message and attempt.report.sends:
            attempt.complaints.append("left its message in the modem's buffer")
        if self.is_switched_on and not attempt.was_cut_short:
            attempt.offences.append("left the modem on")

    def board_restarts(self, lost_power: bool) -> None:
        self._modem.quiet_until_ms = -math.inf  # The node cannot remember it.
        if lost_power:
            self._modem = Modem(self._around, self._rng, self._settings.downlink)

    def board_browns_out(self) -> None:
        # A pin's hold outlasts this reset: see gpio.h and brownout.c in ESP-IDF.
        if self.is_switched_on and self._pin_is_held:
            self._around.use_radio().offences.append(
                "held the modem on through a brown-out, after which a weak battery may not boot it"
            )
        self._modem.restart(0)

    def board_sleeps(self, upsets_uart: bool, releases_pins: bool) -> None:
        self._uart_works &= not upsets_uart
        if releases_pins and self._settings.modem_sleep_pin is not None and not self._pin_is_held:
            self._around.complain("let the modem's sleep pin float in deep sleep")

    def set_pin(self, pin: int | str, level: int, is_held: bool) -> None:
        if pin == self._settings.modem_sleep_pin:
            self._pin_is_held = is_held
            self._modem.power(level != self._settings.modem_sleep_level)

    def uart_init(self, baudrate: int) -> None:
        if baudrate != _BAUD:
            raise Misbehaviour(f"the node set its UART to {baudrate} baud, not {_BAUD}")
        self._uart_works = True

    def uart_write(self, data_hex: str) -> None:
        self._around.use_radio()
        if self._uart_works:
            self._modem.write(bytes.fromhex(data_hex))

    def uart_read(self, timeout_ms: int, mode: str) -> str | tuple[int, int, int]:
        """What came; or a lease, if nothing will for some more such waits."""
        around, modem = self._around, self._modem
        around.wait_until(min(around.now_ms + timeout_ms, modem.next_output_ms))
        data = modem.read()
        silent_ms = min(modem.next_output_ms - around.now_ms - 1, _LONGEST_LEASE_MS)
        if timeout_ms and not data and silent_ms > timeout_ms:
            return int(silent_ms // timeout_ms), timeout_ms, timeout_ms
        return data.hex()


PLAYED: dict[str, type[EmulatedRadio]] = {"custom": CustomRadio, "rockblock": WiredModem}
"""One for each of `qaoi_offline.site.radios.RADIOS`."""
