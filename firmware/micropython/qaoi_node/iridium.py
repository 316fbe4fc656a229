"""A driver for Iridium SBD modems (9602 and 9603, as in the RockBLOCK) on three wires.

Each `send` makes one attempt at most: retrying is the scheduler's decision.
"""

import time

from micropython import const
from qaoi_node import ports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_BAUD = const(19_200)
_BYTE_TIMEOUT_MS = const(500)
_PROBE_TIMEOUT_MS = const(1_000)
_COMMAND_TIMEOUT_MS = const(5_000)
_LONGEST_PREPARATION_MS = const(40_000)
_SHORTEST_SESSION_MS = const(12_000)
_LONGEST_SESSION_S = const(60)
_SHUTDOWN_MS = const(2_000)
_LEAST_OFF_MS = const(2_100)
_LONGEST_LINE = const(80)

# Network time counts 90 ms from one of these moments (Unix seconds), and does not say which.
_ERAS_S = (1_399_818_235, 1_739_556_857)
_NETWORK_TICK_MS = const(90)

_LAST_SUCCESS = const(4)
# Failures that a later attempt may not meet. Statuses in neither table are reserved failures.
_LOSSES = {
    10: "the call overran",
    11: "gateway queue full",
    13: "exchange unfinished",
    17: "gateway silent",
    18: "link dropped",
    19: "link protocol error",
    32: "no network",
    35: "modem busy",
    36: "too soon after registering",
    37: "service suspended",
    38: "traffic management",
}
# Failures that need a person.
_FAULTS = {
    12: "too many segments",
    14: "bad segment size",
    15: "access denied",
    16: "modem locked",
    33: "antenna fault",
    34: "radio disabled",
    64: "band violation",
    65: "hardware fault",
}


class ModemError(Exception):
    """The modem did not answer as it should, or reported a fault."""


class RockBlock:
    def __init__(self, settings: "Any") -> None:
        """`settings` has the [node] keys in upper case, as the plan module does."""
        from machine import UART, Pin

        self._settings = settings
        self._uart_options: "Any" = {"timeout": _BYTE_TIMEOUT_MS, "rxbuf": 512}
        if settings.TX_PIN is not None:
            self._uart_options.update(tx=Pin(settings.TX_PIN), rx=Pin(settings.RX_PIN))
        self._uart = UART(settings.UART, _BAUD, **self._uart_options)
        self._heard: "tuple[int, Any] | None" = None
        self._switched_ticks = time.ticks_ms()
        self._power(False)

    def send(self, payload: bytes, time_left_ms: "Callable[[], int]") -> bool:
        """Whether the gateway took the message. Returns before `time_left_ms()` reaches 0."""
        self._time_left_ms = time_left_ms
        self._heard = None
        # A light sleep resets an RP2040's clocks, and the baud rate depends on them.
        self._uart.init(_BAUD, **self._uart_options)
        self._power(True)
        try:
            status = self._session() if self._prepare(payload) else 32
        finally:
            self._shut_down()
        if status in _FAULTS:
            raise ModemError(_FAULTS[status])
        if status > _LAST_SUCCESS:
            print("qaoi: not delivered:", status, _LOSSES.get(status, "reserved"))
        return status <= _LAST_SUCCESS

    def unix_time_ms(self, near_ms: int) -> "int | None":
        """The time, if the last `send` heard it, in the era that brings it closest to `near_ms`."""
        if self._heard is None:
            return None
        count, ticks = self._heard
        since_era_ms = count * _NETWORK_TICK_MS + time.ticks_diff(time.ticks_ms(), ticks)
        times_ms = [era_s * 1000 + since_era_ms for era_s in _ERAS_S]
        return min(times_ms, key=lambda unix_ms: abs(unix_ms - near_ms))

    def _prepare(self, payload: bytes) -> bool:
        """Load the message and wait for the network; False if there is none."""
        give_up_at_ms = max(
            self._time_left_ms() - _LONGEST_PREPARATION_MS, _SHORTEST_SESSION_MS + _SHUTDOWN_MS
        )
        is_loaded = False
        failure = ModemError("no time left in the slot")
        while self._time_left_ms() > give_up_at_ms:
            try:
                if not is_loaded:
                    self._load(payload)
                    is_loaded = True
                # Firmware before TA13001 must have the time before it starts a session.
                if self._hear_time():
                    return True
            except ModemError as error:
                failure = error
            self._wait_for_quiet()
        if is_loaded:
            return False
        raise failure

    def _load(self, payload: bytes) -> None:
        self._command(b"AT", _PROBE_TIMEOUT_MS)
        # A modem that was busy answers every probe at once, and perhaps an earlier session.
        self._wait_for_quiet()
        self._command(b"AT&K0")
        self._command(b"AT&D0")
        self._write(b"AT+SBDWB=%d" % len(payload))
        self._expect((b"READY",), _COMMAND_TIMEOUT_MS)
        self._uart.write(payload + (sum(payload) & 0xFFFF).to_bytes(2, "big"))
        result = self._expect((b"0", b"1", b"2", b"3"), _COMMAND_TIMEOUT_MS)
        if result != b"0":
            raise ModemError("the message was not stored", result)
        self._expect((b"OK",), _COMMAND_TIMEOUT_MS)

    def _hear_time(self) -> bool:
        # Replies have no checksum, so the time counts only if two of them agree.
        first = self._network_count()
        second = first and self._network_count()
        if first and second and 0 <= second - first <= 2 * _PROBE_TIMEOUT_MS // _NETWORK_TICK_MS:
            self._heard = second, time.ticks_ms()
        return self._heard is not None

    def _network_count(self) -> "int | None":
        self._write(b"AT-MSSTM")
        reply = self._expect((b"-MSSTM:",), _PROBE_TIMEOUT_MS)
        self._expect((b"OK",), _PROBE_TIMEOUT_MS)
        return None if b"no network" in reply else _numbers(reply, 1, 16)[0]

    def _session(self) -> int:
        # The modem gives up before the host does, so its answer cannot arrive in a later slot.
        spare_ms = self._time_left_ms() - 2 * _SHUTDOWN_MS
        limit_s = max(1, min(_LONGEST_SESSION_S, spare_ms // 1000))
        self._command(b"AT+SBDST=%d" % limit_s)
        self._write(b"AT+SBDIX")
        status = _numbers(self._expect((b"+SBDIX:",), limit_s * 1000 + _SHUTDOWN_MS), 6, 10)[0]
        self._wait_for_quiet()
        return status

    def _shut_down(self) -> None:
        try:
            # A sent message stays in the buffer, and any later session would send it again.
            self._command(b"AT+SBDD2", _PROBE_TIMEOUT_MS)
            if self._settings.MODEM_SLEEP_PIN is not None:
                self._command(b"AT*F")
        except ModemError as error:
            print("qaoi: the modem did not shut down cleanly:", repr(error))
        self._power(False)

    def _power(self, is_on: bool) -> None:
        settings = self._settings
        if settings.MODEM_SLEEP_PIN is None:
            return
        if is_on and 0 <= time.ticks_diff(time.ticks_ms(), self._switched_ticks) < _LEAST_OFF_MS:
            time.sleep_ms(_LEAST_OFF_MS)
        ports.held_output(settings.MODEM_SLEEP_PIN, settings.MODEM_SLEEP_LEVEL ^ is_on)
        self._switched_ticks = time.ticks_ms()

    def _command(self, command: bytes, timeout_ms: int = _COMMAND_TIMEOUT_MS) -> None:
        self._write(command)
        self._expect((b"OK",), timeout_ms)

    def _write(self, command: bytes) -> None:
        if waiting := self._uart.any():
            self._uart.read(waiting)
        self._uart.write(command + b"\r")

    def _expect(self, starts: "tuple[bytes, ...]", timeout_ms: int) -> bytes:
        """The next line with one of `starts`. Others are skipped, so echo may be on or off."""
        give_up_at_ms = max(self._time_left_ms() - timeout_ms, _BYTE_TIMEOUT_MS)
        line = b""
        while self._time_left_ms() > give_up_at_ms:
            byte = self._uart.read(1) or b""
            if byte not in (b"\r", b"\n"):
                line = (line + byte)[:_LONGEST_LINE]
                continue
            if line == b"ERROR":
                break
            for start in starts:
                if line.startswith(start):
                    return line
            line = b""
        raise ModemError("no reply like", starts[0])

    def _wait_for_quiet(self) -> None:
        give_up_at_ms = max(self._time_left_ms() - _COMMAND_TIMEOUT_MS, _BYTE_TIMEOUT_MS)
        while self._time_left_ms() > give_up_at_ms and self._uart.read(1):
            pass


def _numbers(reply: bytes, count: int, base: int) -> "list[int]":
    try:
        numbers = [int(field.decode(), base) for field in reply.split(b":", 1)[1].split(b",")]
    except ValueError:
        numbers = []
    if len(numbers) != count or min(numbers) < 0:
        raise ModemError("garbled reply", reply)
    return numbers
