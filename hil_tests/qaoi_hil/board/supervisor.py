"""What hardware does around an interpreter: serial line, resets, sleep, timers and watchdog."""

import math
import os
import re
import select
import signal
import struct
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from qaoi_hil.board.peripherals import Peripherals
from qaoi_hil.board.process import Process
from qaoi_hil.board.storage import ERASED, BlockWrite, Storage
from qaoi_hil.board.terminal import CHUNK_BYTES, Terminal
from qaoi_offline.base.errors import CheckFailed

_CTRL_A, _CTRL_C = b"\x01", b"\x03"
_RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n"
_FRIENDLY_BANNER = b'Type "help()" for more information.\r\n'
_FATAL = b"FATAL: uncaught NLR"
_PROMPT = re.compile(rb"(\n>>> [^\n]*|[\n\x04]>)\Z")
_BARE_NEWLINE = re.compile(rb"(?<!\r)\n")
_REQUEST = struct.Struct("<Bcq")  # Serial number, kind, value: see on_board/host_link.py.
_REPLY = struct.Struct("<Bq39s")  # Serial number, value, data.
_REPLY_DATA_BYTES = 39
_LONGEST_SELECT_MS, _POLL_MS = 3_600_000, 5
_LONGEST_DELAY_S = 0.3  # Of the interpreter's CPU time, by which Ctrl-C is put off.
_CAUSES = {"PWRON": 1, "HARD": 2, "WDT": 3}
STOP, LOOK_AGAIN, BROWN_OUT = b"\0", b"\1", b"\2"


class Reset(IntEnum):
    """Why the interpreter starts, numbered as `machine.reset_cause()` reports it."""

    POWER_ON = 1
    HARD = 2
    WATCHDOG = 3
    DEEP_SLEEP = 4
    SOFT = 5


_ESP32_ROM_CAUSES = {Reset.POWER_ON: 1, Reset.DEEP_SLEEP: 5}


class _Wait(NamedTuple):
    """A request that is answered later."""

    serial_number: int
    kind: bytes
    until_ms: float


class Supervisor:
    """Relays between the port and the interpreter, which it restarts at every reset."""

    def __init__(
        self,
        start_process: Callable[[Mapping[str, object]], Process],
        terminal: Terminal,
        storage: Storage,
        block_bytes: int,
        peripherals: Peripherals,
    ) -> None:
        self._peripherals, self._clock = peripherals, peripherals.clock
        self._start_process = start_process
        self._terminal = terminal
        self._storage = storage
        self._erased_block = ERASED * block_bytes
        self._process: Process | None = None
        self._held_input = b""
        self._recent_output = b""
        self._in_raw_repl = False
        self._alarm: tuple[float, Reset] | None = None
        self._wait: _Wait | None = None
        self._timer_ms = math.inf
        self._is_ringing = self._is_busy = False
        self._interrupt_by_s: float | None = None
        self._cause = Reset.POWER_ON
        self._serves_a_tool = False
        self.booted = threading.Event()

    def run(self, control_fd: int) -> None:
        """Power the board until STOP comes on `control_fd`."""
        try:
            self._reset(Reset.POWER_ON)
            while self._serve(control_fd):
                pass
        finally:
            self._halt()

    @property
    def is_waiting(self) -> bool:
        """Whether the board sleeps, waits, or sits at a prompt with nothing to read."""
        process = self._process
        if self._wait or not process:
            return self.booted.is_set()
        is_at_prompt = _PROMPT.search(self._recent_output) and not self._is_ringing
        return bool(is_at_prompt) and not self._is_busy

    def _serve(self, control_fd: int) -> bool:
        process = self._process
        sources = [control_fd, self._terminal.fileno()]
        if process:
            sources += [process.output, process.requests.fileno()]
        ready = select.select(sources, [], [], self._until_next_event_ms() / 1000)[0]
        if control_fd in ready:
            if (order := os.read(control_fd, 1)) == BROWN_OUT:
                self._reset(Reset.POWER_ON)
            return order != STOP
        if self._terminal.fileno() in ready:
            self._take_input(self._terminal.read())
        if process and process.requests.fileno() in ready:
            self._answer(process)
        elif process and process.output in ready:
            self._take_output(process)
        if self._process:
            self._interrupt_if_safe(self._process)
        self._do_what_is_due()
        return True

    def _until_next_event_ms(self) -> float:
        clock, wait = self._clock, self._wait
        if self._interrupt_by_s is not None:
            return _POLL_MS
        event_ms = min(self._alarm[0] if self._alarm else math.inf, self._timer_ms)
        if wait:
            event_ms = min(event_ms, wait.until_ms)
            if wait.kind == b"u":
                event_ms = min(event_ms, self._peripherals.next_uart_ms)
        is_tool_waiting = self._serves_a_tool and (wait or not self._process)
        if clock.hurries_tools and is_tool_waiting and event_ms < math.inf:
            clock.skip_to(event_ms)
        elif self.is_waiting:
            clock.skip_to(min(event_ms, clock.hurry_until_ms))
        return min(max(event_ms - clock.now_ms, 0), _LONGEST_SELECT_MS)

    def _do_what_is_due(self) -> None:
        now_ms, wait = self._clock.now_ms, self._wait
        if self._alarm and now_ms >= self._alarm[0]:
            self._reset(self._alarm[1])
        elif self._process and now_ms >= self._timer_ms:
            self._timer_ms, self._is_ringing = math.inf, True
            self._process.ring()
            self._end_wait()
        elif wait and (
            now_ms >= wait.until_ms
            or (wait.kind == b"u" and now_ms >= self._peripherals.next_uart_ms)
        ):
            self._end_wait()

    def _end_wait(self) -> None:
        wait, self._wait = self._wait, None
        if wait and self._process:
            self._clock.wake()
            data = self._peripherals.read_uart(_REPLY_DATA_BYTES) if wait.kind == b"u" else b""
            self._reply(self._process, wait.serial_number, data)

    def _take_input(self, data: bytes) -> None:
        if self._process is None or (self._clock.is_asleep and self._peripherals.sleeps_deaf):
            return
        if not self.booted.is_set():
            self._held_input += data
            return
        if _CTRL_C in data and self._is_running_code(self._process):
            if self._interrupt_by_s is None:
                self._interrupt_by_s = (self._process.computing_for_s() or 0) + _LONGEST_DELAY_S
            self._interrupt_if_safe(self._process)
            data = data.rpartition(_CTRL_C)[2]
        self._is_busy |= bool(data)
        self._process.write(data)

    def _interrupt_if_safe(self, process: Process) -> None:
        """The unix port raises wherever the signal finds it, and may not survive that in its
        garbage collector or its filesystem. So Ctrl-C waits a little for it to block.
        """
        if self._interrupt_by_s is None:
            return
        used_s = process.computing_for_s()
        may_be_writing = bool(select.select([process.requests], [], [], 0)[0])
        if not self._is_running_code(process):
            self._interrupt_by_s = None
        elif not may_be_writing if used_s is None else used_s > self._interrupt_by_s:
            self._interrupt_by_s = None
            process.interrupt()
            self._end_wait()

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
        self._recent_output, self._is_busy = seen[-200:], False
        if _PROMPT.search(self._recent_output):
            self._interrupt_by_s = None  # The code has ended by itself.
        # Terminals need a board's CRLF, while the raw REPL may be carrying binary data.
        self._terminal.write(data if self._in_raw_repl else _BARE_NEWLINE.sub(b"\r\n", data))

    def _answer(self, process: Process) -> None:
        request, clock = process.requests.recv(CHUNK_BYTES), self._clock
        serial_number, kind, value = _REQUEST.unpack_from(request)
        data = request[_REQUEST.size :]
        answer: int | bytes = 0
        self._serves_a_tool = self._in_raw_repl
        match kind:
            case b"B":
                self.booted.set()
            case b"P" | b"E":
                if not self._storage.write(BlockWrite(value, data or self._erased_block)):
                    self._reset(Reset.POWER_ON)
            case b"W":
                self._alarm = clock.now_ms + value, Reset.WATCHDOG
            case b"T":
                self._timer_ms = clock.now_ms + value if value >= 0 else math.inf
                self._is_ringing, self._is_busy = False, self._is_ringing
            case b"R":
                own_cause = Reset(_CAUSES[clock.traits.own_reset_cause])
                self._reset(Reset.SOFT if value else own_cause)
            case b"w" | b"u":
                span_ms = value / 1000 if kind == b"w" else value
                self._wait = _Wait(serial_number, kind, clock.now_ms + span_ms)
                if self._is_ringing:
                    self._end_wait()  # The callback cannot run within a wait.
                    return
            case b"s":
                self._terminal.drop()
                self._wait = _Wait(serial_number, kind, clock.fall_asleep(value))
            case b"S":
                self._halt()
                self._terminal.drop()
                self._peripherals.release_pins()
                self._alarm = clock.fall_asleep(value or math.inf, is_deep=True), Reset.DEEP_SLEEP
            case _:
                answer = self._peripherals.answer(kind, value, data)
        if process is self._process and not self._wait:
            self._reply(process, serial_number, answer)
            held, self._held_input = self._held_input, b""
            self._take_input(held)

    def _reply(self, process: Process, serial_number: int, answer: int | bytes) -> None:
        value, data = (len(answer), answer) if isinstance(answer, bytes) else (answer, b"")
        with suppress(ConnectionError):  # A crash, which the end of its output will report.
            process.requests.send(_REPLY.pack(serial_number, value, data))

    def _halt(self) -> bytes:
        """Stop the interpreter, and return the input that it had not read."""
        if self._process is None:
            return b""
        unread, last_output = self._process.end()
        self._process, self._wait, self._timer_ms = None, None, math.inf
        self._is_ringing, self._interrupt_by_s = False, None
        self._show(last_output)
        return unread

    def _reset(self, cause: Reset, run_main: bool = True) -> None:
        self.booted.clear()
        unread = self._halt()
        self._recent_output = b""
        self._clock.wake()
        if cause is Reset.SOFT:
            # The serial line, the REPL's mode and the watchdog all outlast a soft reset.
            self._held_input = (_CTRL_A if self._in_raw_repl else b"") + unread
        else:
            self._held_input, self._in_raw_repl, self._alarm = b"", False, None
            self._peripherals.restart(lost_power=cause is Reset.POWER_ON)
            self._terminal.drop()
        if not (cause is Reset.SOFT and self._clock.traits.soft_reset_keeps_cause):
            self._cause = cause
        self._process = self._start_process(
            {
                "reset_cause": int(self._cause),
                "rtc_memory": self._peripherals.rtc_memory,
                "run_main": run_main and not self._in_raw_repl,
            }
        )
        if cause is Reset.SOFT:
            self._terminal.write(b"MPY: soft reboot\r\n")
        elif self._clock.traits.platform == "esp32":
            self._terminal.write(b"rst:0x%x,boot:0x13\r\n" % _ESP32_ROM_CAUSES.get(cause, 0xC))
