"""One life of the interpreter, from a reset to the next."""

import os
import re
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from qaoi_hil.board.storage import Storage
from qaoi_hil.board.terminal import read_waiting

_ON_BOARD = Path(__file__).with_name("on_board")


class ProcessGroup:
    """A group whose members die when this process does, even by SIGKILL.

    Its leader waits for the end of a pipe that only we hold, then kills the group.
    """

    def __init__(self) -> None:
        self._leader = subprocess.Popen(
            ["/bin/sh", "-c", "read line; kill -s KILL 0"], stdin=subprocess.PIPE, process_group=0
        )
        self.id = self._leader.pid

    def close(self) -> None:
        self._leader.communicate()  # Ends the pipe.


class Process:
    """The interpreter, with its REPL on pipes and its hardware behind `requests`.

    Pipes, because on a terminal the unix port discards input whenever code starts or ends.
    """

    def __init__(
        self,
        command: Sequence[str],
        group: ProcessGroup,
        storage: Storage,
        settings: Mapping[str, object],
    ) -> None:
        self.requests, board_end = socket.socketpair(type=socket.SOCK_DGRAM)
        self._unread, self._input = os.pipe()
        self.output, output_end = os.pipe()
        bell_end, self._bell = os.pipe()
        os.set_blocking(self._input, False)
        shared = {
            "link_fd": board_end.fileno(),
            "bell_fd": bell_end,
            "storage_fd": storage.fileno(),
        }
        settings = {**settings, **shared}
        start = (
            f"__import__('sys').path[:] = [{str(_ON_BOARD)!r}]; "
            f"__import__('power_on').start(**{settings!r})"
        )
        with board_end, open(output_end, "wb") as output, open(bell_end, "rb"):
            self._process = subprocess.Popen(
                [*command, "-i", "-c", start],
                stdin=self._unread,
                stdout=output,
                stderr=output,
                pass_fds=tuple(shared.values()),
                # With a HOME, the REPL would keep its history there.
                env={name: value for name, value in os.environ.items() if name != "HOME"},
                process_group=group.id,
            )

    def write(self, data: bytes) -> None:
        """Feed the REPL's input. What a full buffer cannot take is lost, as on a UART."""
        with suppress(BlockingIOError):
            os.write(self._input, data)

    def catches_interrupts(self) -> bool | None:
        """Whether code is running with Ctrl-C enabled, or None where the system does not tell."""
        try:
            status = Path(f"/proc/{self._process.pid}/status").read_text()
        except OSError:
            return None
        caught = re.search(r"SigCgt:\s*(\w+)", status)
        return bool(int(caught[1], 16) >> (signal.SIGINT - 1) & 1) if caught else None

    def computing_for_s(self) -> float | None:
        """The CPU time that it has used, or None if it is blocked or the system does not tell."""
        try:
            fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            return None
        used_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return used_s if fields[0] == "R" else None

    def interrupt(self) -> None:
        self._process.send_signal(signal.SIGINT)

    def ring(self) -> None:
        """Say that a `machine.Timer` is due."""
        with suppress(BrokenPipeError):
            os.write(self._bell, b"\0")

    def wait(self) -> int:
        return self._process.wait()

    def end(self) -> tuple[bytes, bytes]:
        """Stop it dead. Returns the input that it had not read, and its last output."""
        self._process.kill()
        self._process.wait()
        self.requests.close()
        os.close(self._input)
        os.close(self._bell)
        os.set_blocking(self.output, False)
        remains = read_waiting(self._unread), read_waiting(self.output)
        os.close(self._unread)
        os.close(self.output)
        return remains
