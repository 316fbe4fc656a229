"""An Iridium 9603 as its serial port shows it. It also notes each rule that a driver breaks.

Commands, replies and statuses are those of the RockBLOCK's AT reference, docs.rockblock.rock7.com.
"""

import math
import re
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from random import Random
from typing import NamedTuple, Protocol

from qaoi_offline.site.radios import ROCKBLOCK

# The vendor gives about 10 s for a start, and 5 to 20 s for a session.
_START_RANGE_MS, _SEARCH_RANGE_MS = (6_000, 11_000), (0, 3_000)
_SESSION_RANGE_MS = (5_000, 20_000)
MEAN_START_S = sum(_START_RANGE_MS + _SEARCH_RANGE_MS) / 2000
MEAN_SESSION_S = sum(_SESSION_RANGE_MS) / 2000
_LEAST_OFF_MS = 2_000
_REPLY_MS, _SIGNAL_MS = 20, 2_000
_BINARY_TIMEOUT_MS = 60_000
_NOISY_REPLY_CHANCE = 0.15
_BYTE_MS = 10_000 / 19_200
DOWNLOAD_MS = 2_000
"""What a message to the modem adds to a session, by Iridium's figures for its latency."""

_ERA_2_MS, _ERA_3_MS = 1_399_818_235_000, 1_739_556_857_000
_ERA_3_IN_USE_MS = datetime(2026, 1, 14, tzinfo=UTC).timestamp() * 1000
_SUCCESSES = (0, 0, 0, 1, 2, 3, 4)
_FAILURES = (5, 8, 10, 13, 17, 18, 18, 19, 32, 35)
_GATEWAY_SILENT, _NO_NETWORK, _TOO_SOON, _TRAFFIC_MANAGEMENT = 17, 32, 36, 38
REGISTRATION_PAUSE_S = 180


class Download(NamedTuple):
    message: bytes
    queued: int
    """Those that still wait at the gateway."""
    is_lost: bool = False
    """Whether it is gone from the radio before the node can read it."""


class Airwaves(Protocol):
    """What lies beyond a radio's antenna."""

    @property
    def now_ms(self) -> float: ...

    def has_link(self) -> bool: ...

    def tell_time_ms(self, is_usable: bool) -> float:
        """The network's time, which a fault may falsify; and whether the node can use it now."""

    def transmit(self, payload: bytes | None, span_ms: float) -> bool:
        """Hold a session, with `payload` if there is one. Returns whether it is acknowledged."""

    def download(self) -> Download | None:
        """What a session that has succeeded brings back."""

    def complain(self, problem: str) -> None: ...


class Modem:
    def __init__(self, air: Airwaves, rng: Random, has_mailbox: bool) -> None:
        """Without a mailbox, sessions tell of messages at random, which a driver must ignore."""
        self._air, self._rng, self._has_mailbox = air, rng, has_mailbox
        self._download_number = 0
        self._echoes = rng.random() < 0.5
        self._sequence = rng.randrange(2**16)
        self._output: deque[tuple[float, bytes]] = deque()
        self._off_since_ms = self._hung_until_ms = self.quiet_until_ms = -math.inf
        self._told_at_ms = -math.inf
        self._ambushes: list[tuple[bytes, Callable[[], None]]] = []
        self._answers_late = False
        self.is_on = self.is_noisy = self.saw_network = self.was_ambushed = False
        self.tells_time_late = self.has_odd_status = False
        """Two things that no log of a real modem rules out: that -MSSTM has no time until after a
        session, and that after a send +SBDS shows no message and the same number."""
        self.refusal_s = self.delay_ms = 0
        """A pause to ask for at the next session; and how long the next start and search take."""
        self.power(True)

    def power(self, is_on: bool) -> None:
        if is_on and not self.is_on:
            if self._air.now_ms - self._off_since_ms < _LEAST_OFF_MS:
                self._air.complain("switched the modem on within 2 s of switching it off")
            self.restart(self._rng.uniform(*_START_RANGE_MS))
        elif self.is_on and not is_on:
            if self._needs_flush:
                self._air.complain("switched the modem off without AT*F")
            elif self._has_mailbox and self._air.now_ms < self._flushed_ms:
                self._air.complain("switched the modem off before it had answered AT*F")
            self._off_since_ms = self._air.now_ms
            self._output.clear()
        self.is_on = is_on

    def restart(self, span_ms: float) -> None:
        self._ready_ms = self._air.now_ms + span_ms
        self._network_from_ms = self._ready_ms + (span_ms and self._rng.uniform(*_SEARCH_RANGE_MS))
        self._input = self._message = self._received = b""
        self._flushed_ms = -math.inf
        self._awaited_bytes = 0
        self._settings: set[bytes] = set()
        self._session_limit_ms = math.inf
        self._has_time = span_ms == 0
        self._needs_flush = self._has_sent = self._had_session = False

    def hang(self, span_ms: float, answers_late: bool) -> None:
        """Fall silent for a while. What it had to say meanwhile comes late, or never."""
        self._hung_until_ms, self._answers_late = self._air.now_ms + span_ms, answers_late

    def ambush(self, command: bytes, mishap: Callable[[], None]) -> None:
        """Let `mishap` happen just as the next command that starts so comes in."""
        self._ambushes.append((command, mishap))

    @property
    def has_ambush(self) -> bool:
        return bool(self._ambushes)

    @property
    def is_hung(self) -> bool:
        return self._air.now_ms < self._hung_until_ms

    @property
    def holds_message(self) -> bool:
        return self.is_on and bool(self._message)

    @property
    def next_output_ms(self) -> float:
        return self._output[0][0] if self._output else math.inf

    def read(self) -> bytes:
        data = b""
        while self.next_output_ms <= self._air.now_ms:
            data += self._output.popleft()[1]
        return data

    def write(self, data: bytes) -> None:
        now_ms = self._air.now_ms
        if self.delay_ms and self.is_on:
            self._ready_ms = max(self._ready_ms, now_ms + self.delay_ms * 0.7)
            self._network_from_ms, self.delay_ms = now_ms + self.delay_ms, 0
        if self._ambushes and data.startswith(self._ambushes[0][0]):
            self.was_ambushed = True
            self._ambushes.pop(0)[1]()
        if not self.is_on or now_ms < self._ready_ms:
            return
        if self._awaited_bytes and now_ms > self._binary_deadline_ms:
            self._awaited_bytes, self._input = 0, b""
            self._say(b"1")  # The only result that no OK follows.
        self._input += self._garbled(data)
        while True:
            if self._awaited_bytes:
                if len(self._input) < self._awaited_bytes:
                    return
                self._store()
            command, ended, rest = self._input.partition(b"\r")
            if not ended:
                return
            self._input = rest
            if self._echoes:
                self._emit(command + b"\r", _REPLY_MS)
            self._execute(command.strip())

    def _execute(self, command: bytes) -> None:
        if command in (b"AT", b"AT&K0", b"AT&D0"):
            self._settings.add(command)
            self._say(b"OK")
        elif match := re.fullmatch(rb"AT\+SBDWB=(\d+)", command):
            self._await_message(int(match[1]))
        elif match := re.fullmatch(rb"AT\+SBDST=(\d+)", command):
            self._session_limit_ms = int(match[1]) * 1000 or math.inf
            self._say(b"OK")
        elif command == b"AT+SBDST?":
            limit_ms = self._session_limit_ms
            self._say(b"+SBDST:%d" % (0 if limit_ms == math.inf else limit_ms // 1000), b"OK")
        elif command == b"AT+CSQ":
            bars = self._rng.randint(1, 5) * self._looks_for_network()
            self._say(b"+CSQ:%d" % bars, b"OK", after_ms=_SIGNAL_MS)
        elif command == b"AT-MSSTM":
            self._tell_time()
        elif command == b"AT+SBDIX":
            self._session()
        elif command == b"AT+SBDS":
            is_odd = self.has_odd_status and self._has_sent
            fields = bool(self._message) and not is_odd, (self._sequence - is_odd) % 2**16
            received = (1, self._download_number) if self._received else (0, -1)
            self._say(b"+SBDS: %d, %d, %d, %d" % (*fields, *received), b"OK")
        elif command == b"AT+SBDRB":
            self._give_received()
        elif command == b"AT+SBDLOE":
            left_s = math.ceil(max(self.quiet_until_ms - self._air.now_ms, 0) / 1000)
            self._say(b"+SBDLOE:0,%d" % left_s, b"OK")
        elif command in (b"AT+SBDD0", b"AT+SBDD1", b"AT+SBDD2"):
            self._message *= command.endswith(b"1")
            self._received *= command.endswith(b"0")
            self._say(b"0", b"OK")
        elif command == b"AT*F":
            self._needs_flush, self._flushed_ms = False, self._air.now_ms + _REPLY_MS
            self._say(b"OK")
        else:
            self._say(b"ERROR")

    def _await_message(self, size: int) -> None:
        if not self._settings >= {b"AT&K0", b"AT&D0"}:
            self._air.complain("sent data on three wires without AT&K0 and AT&D0")
        if not 1 <= size <= ROCKBLOCK.longest_message_bytes:
            self._say(b"3", b"OK")
            return
        self._awaited_bytes = size + 2
        self._binary_deadline_ms = self._air.now_ms + _BINARY_TIMEOUT_MS
        self._say(b"READY")

    def _store(self) -> None:
        size, self._awaited_bytes = self._awaited_bytes, 0
        message, checksum = self._input[: size - 2], self._input[size - 2 : size]
        self._input = self._input[size:]
        is_whole = sum(message) % 2**16 == int.from_bytes(checksum, "big")
        if is_whole:
            self._message, self._has_sent = message, False
        self._say(b"0" if is_whole else b"2", b"OK")

    def _give_received(self) -> None:
        message = self._received
        data = len(message).to_bytes(2, "big") + message + (sum(message) % 2**16).to_bytes(2, "big")
        after_ms = _REPLY_MS + len(data) * _BYTE_MS
        self._emit(self._garbled(data), after_ms)
        if self._rng.random() < 0.7:  # The reference promises no OK here, and drivers expect one.
            self._say(b"OK", after_ms=after_ms + 6 * _BYTE_MS)

    def _check_mailbox(self, has_succeeded: bool) -> tuple[int, int, int, int]:
        """The MT status, number, length and queue of a session, which empties the buffer first."""
        self._received = b""
        if not (has_succeeded and (download := self._air.download())):
            return 0 if has_succeeded else 2, self._download_number, 0, 0
        self._received = b"" if download.is_lost else download.message
        self._download_number = (self._download_number + 1) % 2**16
        return 1, self._download_number, len(download.message), download.queued

    def _looks_for_network(self) -> bool:
        is_found = self._air.has_link() and self._air.now_ms >= self._network_from_ms
        self._has_time |= is_found
        self.saw_network |= is_found
        return is_found

    def _tell_time(self) -> None:
        # Once it has the time, it keeps it until it is switched off.
        self._looks_for_network()
        count = b"no network service"
        if self._has_time and (self._had_session or not self.tells_time_late):
            # Replies have no checksum, so a driver may want two that agree.
            told_ms = self._air.tell_time_ms(self._air.now_ms - self._told_at_ms < 1_000)
            self._told_at_ms = self._air.now_ms
            era_ms = _ERA_3_MS if told_ms >= _ERA_3_IN_USE_MS else _ERA_2_MS
            count = b"%x" % (int(told_ms - era_ms) // 90 % 2**32)
        self._say(b"-MSSTM: " + count, b"OK")

    def _session(self) -> None:
        air, rng = self._air, self._rng
        for is_broken, rule in (
            (not self._has_time, "started a session before the modem had the network's time"),
            (not self._message, "started a session, which costs a credit, with no message"),
            (self._session_limit_ms == math.inf, "started a session with no time limit"),
            (air.now_ms < self.quiet_until_ms, "started a session in a pause that was asked for"),
        ):
            if is_broken:
                air.complain(rule)
        self._needs_flush = self._had_session = True
        span_ms = min(rng.uniform(*_SESSION_RANGE_MS), self._session_limit_ms)
        status = rng.choice(_FAILURES) if air.has_link() else _NO_NETWORK
        if self.refusal_s:
            status = _TOO_SOON if self.refusal_s == REGISTRATION_PAUSE_S else _TRAFFIC_MANAGEMENT
            self.quiet_until_ms = air.now_ms + span_ms + self.refusal_s * 1000
            self.refusal_s = 0
            air.transmit(None, span_ms)
        elif air.transmit(self._message or None, span_ms) or not self._message:
            status, self._has_sent = rng.choice(_SUCCESSES), True
        number = self._sequence
        self._sequence = (number + (status in _SUCCESSES)) % 2**16
        if status == _GATEWAY_SILENT:
            span_ms = min(self._session_limit_ms, _BINARY_TIMEOUT_MS)
        if self._has_mailbox:
            downlink = self._check_mailbox(status in _SUCCESSES)
            span_ms = min(span_ms + DOWNLOAD_MS * (downlink[0] == 1), self._session_limit_ms)
        else:
            downlink = rng.choice(((0, 0, 0, 0), (1, 7, 270, 2), (2, 0, 0, 0)))
        # Without +SBDS to confirm it, only the plainest success is sure.
        self.was_ambushed |= self.has_odd_status and (status > 0 or downlink[0] == 2)
        fields = rng.choice((", ", ",")).join(map(str, (status, number, *downlink)))
        self._say(b"+SBDIX: " + fields.encode(), b"OK", after_ms=span_ms)

    def _say(self, *lines: bytes, after_ms: float = _REPLY_MS) -> None:
        self._emit(self._garbled(b"".join(b"\r\n" + line + b"\r\n" for line in lines)), after_ms)

    def _emit(self, data: bytes, after_ms: float) -> None:
        at_ms = max(self._air.now_ms + after_ms, self._output[-1][0] if self._output else 0)
        if at_ms >= self._hung_until_ms or self._answers_late:
            self._output.append((max(at_ms, self._hung_until_ms), data))

    def _garbled(self, data: bytes) -> bytes:
        """While the line is noisy, a byte may be lost, changed or added."""
        rng = self._rng
        if not self.is_noisy or rng.random() > _NOISY_REPLY_CHANCE:
            return data
        index = rng.randrange(len(data))
        flipped = bytes([data[index] ^ 1 << rng.randrange(8)])
        instead = rng.choice((b"", flipped, rng.randbytes(1) + data[index : index + 1]))
        return data[:index] + instead + data[index + 1 :]
