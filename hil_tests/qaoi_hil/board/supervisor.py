"""What hardware does around an interpreter: serial line, resets, flash, clock and watchdog."""

import os
import re
import select
import signal
import struct
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import IntEnum

from qaoi_hil.board.process import Process
from qaoi_hil.board.storage import ERASED, BlockWrite, Storage
from qaoi_hil.board.terminal import CHUNK_BYTES, Terminal
from qaoi_offline.base.errors import CheckFailed

_CTRL_A, _CTRL_C = b"\x01", b"\x03"
_RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n"
_FRIENDLY_BANNER = b'Type "help()" for more information.\r\n'
_FATAL = b"FATAL: uncaught NLR"
_BARE_NEWLINE = re.compile(rb"(?<!\r)\n")
_REQUEST = struct.Struct("<Bcq")  # Serial number, kind, value: see on_board/host_link.py.
_CLOCK_AT_POWER_ON_UNIX_S = 1_609_459_200  # 2021-01-01, as on an RP2040.


class Reset(IntEnum):
    """Why the interpreter starts, numbered as `machine.reset_cause()` reports it."""

    POWER_ON = 1
    HARD = 2
    WATCHDOG = 3
    DEEP_SLEEP = 4
    SOFT = 5


class Supervisor:
    """Relays between the port and the interpreter, which it restarts at every reset."""

    def __init__(
        self,
        start_process: Callable[[Mapping[str, object]], Process],
        terminal: Terminal,
        storage: Storage,
        block_bytes: int,
    ) -> None:
        self._start_process = start_process
        self._terminal = terminal
        self._storage = storage
        self._erased_block = ERASED * block_bytes
        self._process: Process | None = None
        self._held_input = b""
        self._recent_output = b""
        self._in_raw_repl = False
        self._clock_offset_us = 0
        self._alarm: tuple[float, Reset] | None = None
        self.booted = threading.Event()

    def run(self, stop_fd: int) -> None:
        """Power the board until `stop_fd` becomes readable."""
        try:
            self._reset(Reset.POWER_ON)
            while self._serve(stop_fd):
                pass
        finally:
            self._halt()

    def _serve(self, stop_fd: int) -> bool:
        process = self._process
        sources = [stop_fd, self._terminal.fileno()]
        if process:
            sources += [process.output, process.requests.fileno()]
        timeout_s = max(self._alarm[0] - time.monotonic(), 0) if self._alarm else None
        ready = select.select(sources, [], [], timeout_s)[0]
        if stop_fd in ready:
            return False
        if self._terminal.fileno() in ready:
            self._take_input(self._terminal.read())
        if process and process.requests.fileno() in ready:
            self._answer(process)
        elif process and process.output in ready:
            self._take_output(process)
        if self._alarm and time.monotonic() >= self._alarm[0]:
            self._reset(self._alarm[1])
        return True

    def _take_input(self, data: bytes) -> None:
        if self._process is None:
            return  # Deep sleep.
        if not self.booted.is_set():
            self._held_input += data
            return
        if _CTRL_C in data and self._is_running_code(self._process):
            self._process.interrupt()
            data = data.rpartition(_CTRL_C)[2]
        self._process.write(data)

    def _is_running_code(self, process: Process) -> bool:
        if (catches := process.catches_interrupts()) is not None:
            return catches
        return not self._recent_output.endswith((b">", b">>> "))

    def _take_output(self, process: Process) -> None:
        if data := os.read(process.output, CHUNK_BYTES):
            self._show(data)
        elif not self.booted.is_set():
            said = self._recent_output.decode(errors="replace").strip() or "no message"
            raise CheckFailed(f"the virtual board's interpreter stopped while starting: {said}")
        elif (status := process.wait()) == -signal.SIGINT or _FATAL in self._recent_output:
            # Ctrl-C kills the unix port if it lands just as the code ends, or inside the
            # garbage collector. The host expects the REPL all the same.
            self._reset(Reset.SOFT, run_main=False)
        else:
            # The unix port exits where a board would do a soft reset.
            self._reset(Reset.SOFT if status >= 0 else Reset.HARD)

    def _show(self, data: bytes) -> None:
        seen = self._recent_output + data
        raw_at, friendly_at = seen.rfind(_RAW_BANNER), seen.rfind(_FRIENDLY_BANNER)
        if raw_at != friendly_at:
            self._in_raw_repl = raw_at > friendly_at
        self._recent_output = seen[-200:]
        # Terminals need a board's CRLF, while the raw REPL may be carrying binary data.
        self._terminal.write(data if self._in_raw_repl else _BARE_NEWLINE.sub(b"\r\n", data))

    def _answer(self, process: Process) -> None:
        request = process.requests.recv(CHUNK_BYTES)
        _, kind, value = _REQUEST.unpack_from(request)
        match kind:
            case b"B":
                self.booted.set()
            case b"P" | b"E":
                data = request[_REQUEST.size :] if kind == b"P" else self._erased_block
                if not self._storage.write(BlockWrite(value, data)):
                    self._reset(Reset.POWER_ON)
            case b"C":
                self._clock_offset_us = value
            case b"W":
                self._alarm = time.monotonic() + value / 1000, Reset.WATCHDOG
            case b"R":
                self._reset(Reset(value))
            case b"S":
                self._halt()
                self._alarm = (time.monotonic() + value / 1000, Reset.DEEP_SLEEP) if value else None
        if process is self._process:
            with suppress(ConnectionError):  # A crash, which the end of its output will report.
                process.requests.send(request[:1])
            held, self._held_input = self._held_input, b""
            self._take_input(held)

    def _halt(self) -> bytes:
        """Stop the interpreter, and return the input that it had not read."""
        if self._process is None:
            return b""
        unread, last_output = self._process.end()
        self._process = None
        self._show(last_output)
        return unread

    def _reset(self, cause: Reset, run_main: bool = True) -> None:
        self.booted.clear()
        unread = self._halt()
        self._recent_output = b""
        if cause is Reset.SOFT:
            # The serial line, the REPL's mode and the watchdog all outlast a soft reset.
            self._held_input = (_CTRL_A if self._in_raw_repl else b"") + unread
        else:
            self._held_input, self._in_raw_repl, self._alarm = b"", False, None
        if cause is Reset.POWER_ON:
            self._clock_offset_us = _CLOCK_AT_POWER_ON_UNIX_S * 10**6 - time.time_ns() // 1000
        self._process = self._start_process(
            {
                "reset_cause": int(cause),
                "clock_offset_us": self._clock_offset_us,
                "run_main": run_main and not self._in_raw_repl,
            }
        )
        if cause is Reset.SOFT:
            self._terminal.write(b"MPY: soft reboot\r\n")
