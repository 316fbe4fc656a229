"""The host's end of the serial conversation with on_board/proxy.py."""

import json
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.resources import files
from typing import Any

from mpremote.transport import TransportError

from qaoi_flash.connection import Connection

_CONSOLE_LINES = 12
_LONGEST_READING_S = 120
_END_OF_PROGRAM = b"\x04"
_PROXY_FILES = "host_folder.py", "proxy.py"


class Link:
    def __init__(self, read: Callable[[], bytes], write: Callable[[bytes], object]) -> None:
        """`read` waits for some bytes, and gives none if they do not come."""
        self._read, self._write = read, write
        self._lines: deque[bytes] = deque()
        self._partial = b""
        self.calls = self.boots = 0
        self.console: deque[str] = deque(maxlen=_CONSOLE_LINES)
        """The last lines that the node itself printed."""

    def receive(self) -> tuple[bool | None, str, list[Any]]:
        """Whether the watchdog was fed (None if no reply is wanted), a name and its arguments."""
        while True:
            line = self._line().decode(errors="replace").strip()
            if line.startswith("@["):
                fed, (name, *arguments) = _parse(line)
                self.calls, self.boots = self.calls + 1, self.boots + (name == "boot")
                return fed, name, arguments
            if line.startswith("!["):
                name, *arguments = _parse(line)
                return None, name, arguments
            self.console.append(line)

    def reply(self, outcome: str, value: Any = None, readings: Sequence[int] = ()) -> None:
        self._write(json.dumps([outcome, value, readings], separators=(",", ":")).encode() + b"\n")

    def _line(self) -> bytes:
        while not self._lines:
            data = self._read()
            if not data or _END_OF_PROGRAM in data:
                raise TransportError("the harness's program on the board stopped")
            *whole, self._partial = (self._partial + data).split(b"\n")
            self._lines.extend(whole)
        return self._lines.popleft()


def _parse(line: str) -> Any:
    try:
        return json.loads(line[1:])
    except ValueError:
        raise TransportError(f"garbled line {line!r}") from None


def proxy_source() -> bytes:
    folder = files("qaoi_hil.wire") / "on_board"
    return b"".join((folder / name).read_bytes() for name in _PROXY_FILES)


@contextmanager
def proxy_running(board: Connection, bundle_format: int, sensor_source: str) -> Iterator[Link]:
    # A class at a time, since compiling takes far more heap than running.
    for piece in re.split(rb"(?m)^(?=class )", proxy_source()):
        board.exec(piece)
    board.exec_raw_no_follow(f"serve({bundle_format}, {sensor_source!r})")
    if sensor_source:
        board.serial.timeout = _LONGEST_READING_S
    link = Link(lambda: board.serial.read(board.serial.in_waiting or 1), board.serial.write)
    try:
        yield link
    finally:
        with suppress(OSError):
            link.reply("halt")
            board.serial.timeout = 0.1
            board.read_until(1, _END_OF_PROGRAM + b">", timeout_overall=2)
