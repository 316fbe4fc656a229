"""A connection to a board's raw REPL, through mpremote, on which nothing waits for ever."""

import errno
import io
import re
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress

from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport
from serial import SerialException, SerialTimeoutException

from qaoi_flash.ports import find_port, why_closed
from qaoi_offline.base.errors import CheckFailed, InputError

ANSWER_TIMEOUT_S = 10.0
OWN_WATCHDOG = (
    "its boot.py starts a watchdog, which can cut an update short and which the node does not "
    "feed while it boots; remove it there, since the node runs its own"
)

_CTRL_A, _CTRL_C, _CTRL_D = b"\x01", b"\x03", b"\x04"
_RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n"
_SOFT_REBOOT = b"soft reboot\r\n"
_KNOCK_INTERVAL_S = 0.1
_LEAST_PATIENCE_S = 0.5  # The program that had the port may be just closing it.
_UNPLUGGED = (errno.EIO, errno.ENXIO, errno.ENODEV)
_BOARD_ERRORS = {
    r"OSError: (28$|.*ENOSPC)": "the board's filesystem is full; remove logs or other files",
    r"OSError: (30$|.*EROFS)": "the board's filesystem is read-only; check its boot.py",
    "MemoryError": "the board ran out of heap; prefer .mpy to source, and check its boot.py",
    r"incompatible \.mpy": "this MicroPython cannot import these .mpy files; --source avoids them",
}


class BoardLost(CheckFailed):
    """A board whose port was open has stopped answering, or has vanished."""


class Connection(SerialTransport):  # type: ignore[misc]
    """mpremote's transport, with a deadline on every read and write."""

    def __init__(self, port: str) -> None:
        super().__init__(port)
        self.port = port
        self.own_watchdog: str | None = None
        """The name of one that the board's boot.py starts; "" if it has no name."""

    def take_over(self, deadline_s: float) -> bool:
        """Stop the running program and soft-reset into the raw REPL; False if nothing answers."""
        self.serial.timeout = self.serial.write_timeout = ANSWER_TIMEOUT_S
        if not self._knock(deadline_s):
            return False
        self.in_raw_repl = True
        self.serial.write(_CTRL_D)
        self._expect(_SOFT_REBOOT)
        self._expect(_RAW_BANNER)
        return True

    def _knock(self, deadline_s: float) -> bool:
        """Ask again and again, where mpremote asks once.

        Opening the port resets some boards, and one in deep sleep listens only as it wakes.
        """
        heard = b""
        while time.monotonic() < deadline_s:
            self.serial.write(b"\r" + _CTRL_C + b"\r" + _CTRL_A)
            next_knock_s = time.monotonic() + _KNOCK_INTERVAL_S
            while time.monotonic() < next_knock_s:
                heard = heard[-len(_RAW_BANNER) :] + self.serial.read(self.serial.in_waiting)
                if _RAW_BANNER in heard:
                    return True
                time.sleep(0.002)
        return False

    def regain(self, deadline_s: float) -> bool:
        """Reach the raw REPL without a soft reset, opening the port again whenever it is lost."""
        while time.monotonic() < deadline_s:
            try:
                if not self.serial.is_open:
                    super().__init__(self.port)
                self.serial.timeout = self.serial.write_timeout = ANSWER_TIMEOUT_S
                if self._knock(deadline_s):
                    self.in_raw_repl = True
                    # Answers to later knocks may still be on their way.
                    self.serial.write(b"print(end='in step')" + _CTRL_D)
                    self._expect(b"in step" + 2 * _CTRL_D)
                    return True
            except (OSError, TransportError):
                self.close()
                time.sleep(_KNOCK_INTERVAL_S)
        return False

    def interrupt(self) -> None:
        self.serial.write(_CTRL_C)

    def listen_for(self, endings: tuple[bytes, ...], deadline_s: float) -> bytes:
        """The first of `endings` that the board prints, or nothing at the deadline."""
        heard, longest = b"", max(map(len, endings))
        while time.monotonic() < deadline_s:
            if not self.serial.in_waiting:
                time.sleep(0.01)
                continue
            heard = heard[-longest:] + self.serial.read(1)
            for ending in endings:
                if heard.endswith(ending):
                    return ending
        return b""

    def _expect(self, ending: bytes) -> None:
        if not self.read_until(1, ending).endswith(ending):
            raise TransportError(f"no {ending!r} from the board")

    def read_until(
        self,
        min_num_bytes: int,
        ending: bytes,
        timeout: float | None = None,
        data_consumer: Callable[[bytes], None] | None = None,
        timeout_overall: float | None = None,
    ) -> bytes:
        # mpremote looks at its clock only in a silence, so a chatty program would hold it for ever.
        deadline_s = time.monotonic() + (timeout_overall or ANSWER_TIMEOUT_S)
        data = bytearray()
        while not data.endswith(ending) and time.monotonic() < deadline_s:
            data += self.serial.read(1)
        if data_consumer:
            data_consumer(bytes(data))
        return bytes(data)

    def exec_raw_no_follow(self, command: str | bytes) -> None:
        if self.own_watchdog:
            feed = f"{self.own_watchdog}.feed()\n".encode()
            command = feed + (command.encode() if isinstance(command, str) else command)
        # mpremote prints what it cannot understand, which would spoil --json.
        with redirect_stdout(io.StringIO()):
            try:
                super().exec_raw_no_follow(command)
            except struct.error:
                raise TransportError("the answer broke off") from None

    def hand_back(self) -> None:
        """Start main.py again, by a soft reset: a hard one would cost an RP2040 its clock."""
        self.serial.write(b"\r" + _CTRL_C)
        self.exit_raw_repl()
        self.serial.write(_CTRL_D)
        # Closing the port too early can drop those bytes.
        self.serial.timeout = 0.1
        self.read_until(1, _SOFT_REBOOT, timeout_overall=2.0)

    def close(self) -> None:
        # mpremote lowers RTS before DTR so as not to reset an ESP32. That fails once unplugged.
        with suppress(OSError):
            super().close()
        self.serial.close()


@contextmanager
def connect(port: str | None = None, wait_s: float = 0.0) -> Iterator[Connection]:
    """Hold a board in its raw REPL, freshly soft-reset; it runs its main.py again afterwards.

    Without `port`, the only board plugged in is used. `wait_s` is how long to keep trying for a
    board that is absent or asleep. Every failure of the port or the board is a `CheckFailed`.
    """
    board = _reach(port, wait_s)
    try:
        with plain_failures(board.port):
            yield board
    except CheckFailed as failure:
        is_lost = any(isinstance(each, BoardLost) for each in (failure, failure.__cause__))
        if is_lost and board.own_watchdog is not None:
            raise BoardLost(f"{board.port}: the board was reset, as {OWN_WATCHDOG}") from failure
        raise
    finally:
        # Also after a failure: a node left in its REPL would never send again.
        with suppress(OSError):
            board.hand_back()
        board.close()


def _reach(port: str | None, wait_s: float) -> Connection:
    started_s = time.monotonic()
    patience_s = max(wait_s, _LEAST_PATIENCE_S)
    while True:
        try:
            return _enter(port or find_port())
        except CheckFailed as failure:
            if isinstance(failure, BoardLost):
                # Ctrl-C makes a node reset, to stop its watchdog, and a USB port then comes back.
                patience_s = max(patience_s, ANSWER_TIMEOUT_S)
            if time.monotonic() - started_s >= patience_s:
                raise
            time.sleep(_KNOCK_INTERVAL_S)


def _enter(port: str) -> Connection:
    try:
        board = Connection(port)
    except TransportError:
        raise CheckFailed(f"{port}: {why_closed(port)}") from None
    except ValueError as error:
        raise InputError(f"--port {port}: {error}; name a serial port") from None
    try:
        with plain_failures(port):
            if not board.take_over(time.monotonic() + ANSWER_TIMEOUT_S):
                raise CheckFailed(
                    f"{port}: no MicroPython answered in {ANSWER_TIMEOUT_S:g} s; check that this "
                    "is the board's port, and if the node is asleep, reset it or use --wait"
                )
    except BaseException:
        board.close()
        raise
    return board


@contextmanager
def plain_failures(port: str) -> Iterator[None]:
    """Turn what mpremote and pyserial raise into one message for the user."""
    try:
        yield
    except TransportExecError as error:
        raise CheckFailed(f"{port}: {explain(error)}") from error
    except (TransportError, SerialTimeoutException) as error:
        raise BoardLost(
            f"{port}: the board stopped answering; it may have been reset, so check its power "
            "and try again"
        ) from error
    except OSError as error:
        # mpremote raises a board's OSError as the host's own.
        if isinstance(error.__context__, TransportExecError):
            raise CheckFailed(f"{port}: {explain(error.__context__)}") from error
        if not isinstance(error, SerialException) and error.errno not in _UNPLUGGED:
            raise
        raise BoardLost(
            f"{port}: the board was unplugged, or another program took the port; "
            "check the cable and try again"
        ) from error


def explain(error: TransportExecError) -> str:
    """An exception on the board, in a few words."""
    raised = error.error_output.strip().rpartition("\n")[2]
    meanings = (meaning for sign, meaning in _BOARD_ERRORS.items() if re.search(sign, raised))
    return next(meanings, f"the board raised {raised}")
