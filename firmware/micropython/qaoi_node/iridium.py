"""A driver for Iridium SBD modems (9602 and 9603, as in the RockBLOCK) on three wires.

Each `send` makes one attempt at most: retrying is the scheduler's decision. Commands and statuses
are those of the RockBLOCK's AT reference, docs.rockblock.rock7.com.
"""

import time

import machine

from micropython import const
from qaoi_node import ports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from qaoi_node.clock import Clock
    from qaoi_node.interfaces import PlanModule

_BAUD = const(19_200)
_BYTE_TIMEOUT_MS = const(500)
_PROBE_TIMEOUT_MS = const(1_000)
_COMMAND_TIMEOUT_MS = const(5_000)  # As in the vendor's own driver.
_SIGNAL_TIMEOUT_MS = const(12_000)  # +CSQ takes 10 s at worst.
_NAP_MS = const(1_500)
# Of the search, which naps after each.
_FIRST_SIGNAL_ROUND = const(5)
_SIGNAL_ROUNDS = const(8)
_LONGEST_PREPARATION_MS = const(300_000)  # A cold start takes 30 s; the rest finds the network.
_SHORTEST_SESSION_MS = const(8_000)  # A short message takes about 5 s.
_LONGEST_SESSION_S = const(60)
_SHUTDOWN_MS = const(2_000)
_LEAST_OFF_MS = const(2_300)  # The 9602's guide asks for 2 s, and the sleep clock may be fast.
_LONGEST_LINE = const(80)

# Network time counts 90 ms from one of these moments (Unix seconds), and does not say which.
_ERAS_S = (1_399_818_235, 1_739_556_857)
_NETWORK_TICK_MS = const(90)

_LAST_SUCCESS = const(4)
_NO_NETWORK = const(32)
_MAILBOX_FAILED = const(2)  # The MT status of a session that failed.
_TOO_SOON = const(36)
_TRAFFIC_MANAGEMENT = const(38)
_PAUSE_S = const(180)
# Failures that need a person. A later attempt may not meet the others.
_FAULTS = (12, 14, 15, 16, 33, 34, 64, 65)


class ModemError(Exception):
    """The modem did not answer as it should, or reported a fault."""

    is_unsent = False  # Whether it is certain that nothing left, and so that nothing is billed.


class RockBlock:
    def __init__(self, plan: "PlanModule", clock: "Clock") -> None:
        self._plan, self._clock = plan, clock
        self._uart_options: "Any" = {"timeout": _BYTE_TIMEOUT_MS, "rxbuf": 512}
        if plan.TX_PIN is not None and plan.RX_PIN is not None:
            self._uart_options.update(tx=machine.Pin(plan.TX_PIN), rx=machine.Pin(plan.RX_PIN))
        self._uart = machine.UART(plan.UART, _BAUD, **self._uart_options)
        self._heard: "tuple[int, int] | None" = None
        self.pause_s = 0
        self._power(False)

    def send(self, payload: bytes, time_left_ms: "Callable[[], int]") -> bool:
        """Whether the gateway took the message. Returns before `time_left_ms()` reaches 0."""
        self._start(time_left_ms)
        try:
            status = self._session() if self._prepare(payload) else _NO_NETWORK
            if status in _FAULTS:
                self._is_unsent = True
                raise ModemError("a fault that needs a person: status", status)
        except ModemError as error:
            error.is_unsent = self._is_unsent
            raise
        finally:
            self._shut_down()
        if status > _LAST_SUCCESS:
            print("qaoi: not delivered: status", status)
        return status <= _LAST_SUCCESS

    def listen(self, time_left_ms: "Callable[[], int]") -> None:
        """Only get the time, which the network broadcasts. This starts no session."""
        self._start(time_left_ms)
        try:
            self._prepare(None)
        finally:
            self._shut_down()

    def unix_time_ms(self, near_ms: int) -> "int | None":
        """The time, if its last use heard it, in the era that brings it closest to `near_ms`."""
        if self._heard is None:
            return None
        count, heard_ms = self._heard
        since_era_ms = count * _NETWORK_TICK_MS + self._clock.now_ms() - heard_ms
        times_ms = [era_s * 1000 + since_era_ms for era_s in _ERAS_S]
        return min(times_ms, key=lambda unix_ms: abs(unix_ms - near_ms))

    def _start(self, time_left_ms: "Callable[[], int]") -> None:
        self._time_left_ms = time_left_ms
        self._heard, self.pause_s, self._is_unsent = None, 0, True
        # By ticks, since the clock may have been set meanwhile.
        off_ms = time.ticks_diff(time.ticks_ms(), self._switched_ticks)
        must_rest = self._plan.MODEM_SLEEP_PIN is not None and 0 <= off_ms < _LEAST_OFF_MS
        self._nap(_LEAST_OFF_MS - off_ms if must_rest else 0)
        self._power(True)

    def _prepare(self, payload: "bytes | None") -> bool:
        """Wait for the network and load any message; False if a sound modem finds none."""
        give_up_at_ms = max(
            self._time_left_ms() - _LONGEST_PREPARATION_MS,
            _SHUTDOWN_MS + _SHORTEST_SESSION_MS * bool(payload),
        )
        failure: "ModemError | None" = ModemError("no time left in the slot")
        rounds = 0
        while self._time_left_ms() > give_up_at_ms:
            try:
                if failure:
                    self._greet()
                    failure = None
                rounds += 1
                if self._finds_network(rounds) if payload else self._hears_time():
                    if payload:  # Last, since a modem that restarts meanwhile forgets it.
                        self._load(payload)
                    return True
            except ModemError as error:
                failure = error
            self._nap(_NAP_MS)
        if failure:
            raise failure
        return False

    def _greet(self) -> None:
        self._ask(b"AT", b"OK", _PROBE_TIMEOUT_MS)
        # A modem that was busy answers every probe at once, and perhaps an earlier session.
        give_up_at_ms = max(self._time_left_ms() - _COMMAND_TIMEOUT_MS, _BYTE_TIMEOUT_MS)
        while self._time_left_ms() > give_up_at_ms and self._uart.read(1):
            pass
        self._set_up()

    def _set_up(self) -> None:
        # Three wires have no flow control and no DTR.
        self._ask(b"AT&K0")
        self._ask(b"AT&D0")

    def _finds_network(self, rounds: int) -> bool:
        # A modem that is never switched off keeps the time, so there only its signal tells.
        is_always_on = self._plan.MODEM_SLEEP_PIN is None
        bars = self._bars() if is_always_on else None
        if bars == 0:
            return False
        # Firmware before TA13001 must have the time before it starts a session. But no log shows
        # that every modem tells the time so early, so after a while its signal is enough.
        if self._hears_time():
            return True
        return rounds % _SIGNAL_ROUNDS == _FIRST_SIGNAL_ROUND and (bars or self._bars()) != 0

    def _bars(self) -> "int | None":
        """None from a modem that will not say."""
        reply = self._numbers(b"AT+CSQ", 1, _SIGNAL_TIMEOUT_MS)
        return reply[0] if reply else None

    def _hears_time(self) -> bool:
        # Replies have no checksum, so the time counts only if two of them agree.
        first = self._numbers(b"AT-MSSTM", 1, _PROBE_TIMEOUT_MS)
        second = first and self._numbers(b"AT-MSSTM", 1, _PROBE_TIMEOUT_MS)
        if second and 0 <= second[0] - first[0] <= 2 * _PROBE_TIMEOUT_MS // _NETWORK_TICK_MS:
            self._heard = second[0], self._clock.now_ms()
            return True
        return False

    def _load(self, payload: bytes) -> None:
        # The modem gives up before the host does, so its answer cannot arrive in a later slot.
        spare_s = (self._time_left_ms() - 2 * _SHUTDOWN_MS) // 1000
        self._limit_s = max(1, min(_LONGEST_SESSION_S, spare_s))
        self._set_up()  # Again, in case it has restarted unnoticed.
        self._ask(b"AT+SBDST=%d" % self._limit_s)
        self._ask(b"AT+SBDWB=%d" % len(payload), b"READY")
        self._uart.write(payload + (sum(payload) & 0xFFFF).to_bytes(2, "big"))
        if self._expect((b"0", b"1", b"2", b"3"), _COMMAND_TIMEOUT_MS) != b"0":
            raise ModemError("the message was not stored")
        self._expect((b"OK",), _COMMAND_TIMEOUT_MS)
        self._loaded = self._buffer() or self._buffer()
        if self._loaded and not self._loaded[0] and not self._has_kept_running():
            raise ModemError("the message was not stored")

    def _buffer(self) -> "list[int]":
        """Whether it holds a message, and the number that the next one to leave will get."""
        return self._numbers(b"AT+SBDS", 4, _PROBE_TIMEOUT_MS)[:2]

    def _session(self) -> int:
        self._is_unsent = False
        reply = self._numbers(b"AT+SBDIX", 6, self._limit_s * 1000 + _SHUTDOWN_MS)
        if not reply:
            raise ModemError("the session was refused")
        status = reply[0]
        if status <= _LAST_SUCCESS and self._loaded and not self._has_left(reply):
            raise ModemError("the message did not leave")
        if status <= _LAST_SUCCESS and not self._heard:
            try:
                self._hears_time()
            except ModemError:
                pass
        if status in (_TOO_SOON, _TRAFFIC_MANAGEMENT):
            self.pause_s = _PAUSE_S
        if status == _TRAFFIC_MANAGEMENT:
            try:
                self.pause_s = self._numbers(b"AT+SBDLOE", 2, _PROBE_TIMEOUT_MS)[1]
            except (ModemError, IndexError):
                pass
        return status

    def _has_left(self, reply: "list[int]") -> bool:
        # An empty session also gives status 0, and a garbled 32 may read 2. After a true
        # delivery the buffer is still full, and the modem has counted one more message.
        for _ in range(3):
            try:
                if self._buffer() == [1, self._loaded[1] + 1 & 0xFFFF]:
                    return True
            except ModemError:
                pass
        # No log confirms that, so a clean success from a modem that has not restarted also counts.
        return reply[0] == 0 and reply[2] != _MAILBOX_FAILED and self._has_kept_running()

    def _has_kept_running(self) -> bool:
        """A restart, which empties the buffer, also undoes the limit on sessions."""
        try:
            return self._numbers(b"AT+SBDST?", 1, _PROBE_TIMEOUT_MS) == [self._limit_s]
        except ModemError:
            return False

    def _shut_down(self) -> None:
        try:
            # A sent message stays in the buffer, and any later session would send it again.
            self._ask(b"AT+SBDD2", b"OK", _PROBE_TIMEOUT_MS)
            if self._plan.MODEM_SLEEP_PIN is not None:
                self._ask(b"AT*F")
        except ModemError as error:
            print("qaoi: the modem did not shut down cleanly:", repr(error))
        finally:
            self._power(False)

    def _power(self, is_on: bool) -> None:
        self._is_on = is_on
        # Not held while on, so that a brown-out under the modem's load switches it off.
        self._drive_pin(not is_on)
        self._switched_ticks = time.ticks_ms()

    def _drive_pin(self, is_held: bool) -> None:
        plan = self._plan
        if plan.MODEM_SLEEP_PIN is not None:
            ports.drive(plan.MODEM_SLEEP_PIN, plan.MODEM_SLEEP_LEVEL ^ self._is_on, is_held)

    def _nap(self, span_ms: int) -> None:
        clock = self._clock
        span_ms = min(span_ms, self._time_left_ms() - _SHUTDOWN_MS)
        mode = "awake" if self._plan.SLEEP == "awake" else "light"
        if span_ms > 0:
            self._drive_pin(True)  # On some ESP32s a pin that is not held floats in light sleep.
            clock.sleep_until(clock.now_ms() + span_ms, mode)
            self._drive_pin(not self._is_on)
        # A light sleep resets an RP2040's clocks, and the baud rate depends on them.
        self._uart.init(_BAUD, **self._uart_options)

    def _ask(
        self, command: bytes, start: bytes = b"OK", within_ms: int = _COMMAND_TIMEOUT_MS
    ) -> bytes:
        if waiting := self._uart.any():
            self._uart.read(waiting)
        self._uart.write(command + b"\r")
        return self._expect((start,), within_ms)

    def _numbers(self, command: bytes, count: int, timeout_ms: int) -> "list[int]":
        """Those of the command's reply; none if the modem has no network, or no such command."""
        try:
            reply = self._ask(command, command[2:].rstrip(b"?") + b":", timeout_ms)
        except ModemError as error:
            if error.args[1] == b"ERROR":
                return []
            raise
        self._expect((b"OK",), _PROBE_TIMEOUT_MS)
        if b"no network" in reply:
            return []
        base = 16 if command == b"AT-MSSTM" else 10
        try:
            numbers = [int(field.decode(), base) for field in reply.split(b":", 1)[1].split(b",")]
        except ValueError:
            numbers = []
        if len(numbers) != count or numbers[0] < 0:
            raise ModemError("garbled reply", reply)
        return numbers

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
        raise ModemError("no reply like " + starts[0].decode(), line)
