"""An Iridium 9603 as its serial port shows it. It also notes each rule that a driver breaks."""

import math
import re
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from random import Random
from typing import Protocol

_COLD_START_MS = 10_000
_LEAST_OFF_MS = 2_000
_REPLY_MS = 20
_SESSION_RANGE_MS = (5_000, 20_000)
_BINARY_TIMEOUT_MS = 60_000
_LONGEST_MESSAGE = 340
_NOISY_REPLY_CHANCE = 0.15

_ERA_2_MS, _ERA_3_MS = 1_399_818_235_000, 1_739_556_857_000
_ERA_3_IN_USE_MS = datetime(2026, 1, 14, tzinfo=UTC).timestamp() * 1000
_SUCCESSES = (0, 0, 0, 1, 2, 3, 4)
_FAILURES = (5, 8, 10, 13, 17, 18, 19, 32, 35, 38)
_GATEWAY_SILENT, _NO_NETWORK = 17, 32


class Sky(Protocol):
    """What lies beyond a radio's antenna."""

    @property
    def now_ms(self) -> float: ...

    def has_link(self) -> bool: ...

    def transmit(self, payload: bytes) -> bool:
        """Whether an acknowledgement comes back."""


class Modem:
    def __init__(self, sky: Sky, rng: Random, complain: Callable[[str], None]) -> None:
        self._sky = sky
        self._rng = rng
        self._complain = complain
        self._echoes = rng.random() < 0.5
        self._sequence = rng.randrange(2**16)
        self._output: deque[tuple[float, bytes]] = deque()
        self._off_since_ms = -math.inf
        self.is_on = False
        self.is_noisy = False
        self.told_time = False
        self.hang(0, 0, False)
        self.power(True)

    def power(self, is_on: bool) -> None:
        now_ms = self._sky.now_ms
        if is_on and not self.is_on:
            if now_ms - self._off_since_ms < _LEAST_OFF_MS:
                self._complain("switched the modem on within 2 s of switching it off")
            self._ready_ms = now_ms + _COLD_START_MS
            self._input = self._message = b""
            self._awaited_bytes = 0
            self._settings: set[bytes] = set()
            self._session_limit_ms = math.inf
            self._has_time = self._needs_flush = False
        elif self.is_on and not is_on:
            if self._needs_flush:
                self._complain("switched the modem off without AT*F")
            self._off_since_ms = now_ms
            self._output.clear()
        self.is_on = is_on

    def hang(self, after_replies: int, span_ms: float, answers_late: bool) -> None:
        """Fall silent for a while. What it had to say meanwhile comes late, or never."""
        self._replies_to_hang, self._hang_ms, self._answers_late = (
            after_replies,
            span_ms,
            answers_late,
        )
        self._hung_until_ms = -math.inf

    @property
    def may_hang(self) -> bool:
        return self._hang_ms > 0 or self._sky.now_ms < self._hung_until_ms

    @property
    def holds_message(self) -> bool:
        return self.is_on and bool(self._message)

    @property
    def next_output_ms(self) -> float:
        return self._output[0][0] if self._output else math.inf

    def read(self) -> bytes:
        data = b""
        while self.next_output_ms <= self._sky.now_ms:
            data += self._output.popleft()[1]
        return data

    def write(self, data: bytes) -> None:
        now_ms = self._sky.now_ms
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
                self._emit(command + b"\r", 0)
            self._execute(command.strip())

    def _execute(self, command: bytes) -> None:
        if command in (b"AT", b"AT&K0", b"AT&D0"):
            self._settings.add(command)
            self._say(b"OK")
        elif not self._settings >= {b"AT&K0", b"AT&D0"}:
            return  # On three wires it waits for handshake lines that never come.
        elif match := re.fullmatch(rb"AT\+SBDWB=(\d+)", command):
            self._await_message(int(match[1]))
        elif match := re.fullmatch(rb"AT\+SBDST=(\d+)", command):
            self._session_limit_ms = int(match[1]) * 1000 or math.inf
            self._say(b"OK")
        elif command == b"AT-MSSTM":
            self._tell_time()
        elif command == b"AT+SBDIX":
            self._session()
        elif command in (b"AT+SBDD0", b"AT+SBDD2"):
            self._message = b""
            self._say(b"0", b"OK")
        elif command == b"AT*F":
            self._needs_flush = False
            self._say(b"OK")
        else:
            self._say(b"ERROR")

    def _await_message(self, size: int) -> None:
        if not 1 <= size <= _LONGEST_MESSAGE:
            self._say(b"3", b"OK")
            return
        self._awaited_bytes = size + 2
        self._binary_deadline_ms = self._sky.now_ms + _BINARY_TIMEOUT_MS
        self._say(b"READY")

    def _store(self) -> None:
        size, self._awaited_bytes = self._awaited_bytes, 0
        message, checksum = self._input[: size - 2], self._input[size - 2 : size]
        self._input = self._input[size:]
        is_whole = sum(message) % 2**16 == int.from_bytes(checksum, "big")
        if is_whole:
            self._message = message
        self._say(b"0" if is_whole else b"2", b"OK")

    def _tell_time(self) -> None:
        now_ms = self._sky.now_ms
        self._has_time |= self._sky.has_link()
        self.told_time |= self._has_time
        era_ms = _ERA_3_MS if now_ms >= _ERA_3_IN_USE_MS else _ERA_2_MS
        count = b"%x" % (int(now_ms - era_ms) // 90 % 2**32)
        self._say(b"-MSSTM: " + (count if self._has_time else b"no network service"), b"OK")

    def _session(self) -> None:
        for is_broken, rule in (
            (not self._has_time, "started a session before the modem had the network's time"),
            (not self._message, "started a session, which costs a credit, with no message"),
            (self._session_limit_ms == math.inf, "started a session with no time limit"),
        ):
            if is_broken:
                self._complain(rule)
        rng = self._rng
        self._needs_flush = True
        span_ms = min(rng.uniform(*_SESSION_RANGE_MS), self._session_limit_ms)
        if self._message and self._sky.transmit(self._message):
            status = rng.choice(_SUCCESSES)
            self._sequence = (self._sequence + 1) % 2**16
        else:
            status = rng.choice(_FAILURES) if self._sky.has_link() else _NO_NETWORK
        if status == _GATEWAY_SILENT:
            span_ms = min(self._session_limit_ms, _BINARY_TIMEOUT_MS)
        downlink = rng.choice(((0, 0, 0, 0), (1, 7, 270, 2), (2, 0, 0, 0)))
        fields = rng.choice((", ", ",")).join(map(str, (status, self._sequence, *downlink)))
        self._say(b"+SBDIX: " + fields.encode(), b"OK", after_ms=span_ms)

    def _say(self, *lines: bytes, after_ms: float = _REPLY_MS) -> None:
        self._replies_to_hang -= 1
        if self._hang_ms and self._replies_to_hang < 0:
            self._hung_until_ms, self._hang_ms = self._sky.now_ms + self._hang_ms, 0
        self._emit(self._garbled(b"".join(b"\r\n" + line + b"\r\n" for line in lines)), after_ms)

    def _emit(self, data: bytes, after_ms: float) -> None:
        at_ms = max(self._sky.now_ms + after_ms, self._output[-1][0] if self._output else 0)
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
