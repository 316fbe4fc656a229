"""The virtual board's serial port: a pseudo-terminal."""

import os
import select
import tempfile

_HOST_PATIENCE_S = 2.0
CHUNK_BYTES = 65536


class Terminal:
    """The board's end of the port named `path`."""

    def __init__(self) -> None:
        self.path = self._open()

    def _open(self) -> str:
        import tty  # Absent on Windows, where the rest of qaoi must still import.

        # Holding the host's end open too keeps the port alive between connections.
        self._board_end, self._host_end = os.openpty()
        tty.setraw(self._host_end)
        os.set_blocking(self._board_end, False)
        self._host_is_listening = True
        return os.ttyname(self._host_end)

    def fileno(self) -> int:
        return self._board_end

    def read(self) -> bytes:
        return read_waiting(self._board_end)

    def write(self, data: bytes) -> None:
        """Send to the host. As over USB, output that nobody reads is dropped after a wait."""
        while data:
            try:
                data = data[os.write(self._board_end, data) :]
                self._host_is_listening = True
            except BlockingIOError:
                patience_s = _HOST_PATIENCE_S if self._host_is_listening else 0
                if not select.select([], [self._board_end], [], patience_s)[1]:
                    self._host_is_listening = False
                    return

    def drop(self) -> None:
        """The chip sleeps or resets, which a separate USB-serial chip does not notice."""

    def close(self) -> None:
        os.close(self._board_end)
        os.close(self._host_end)


class UsbTerminal(Terminal):
    """The chip's own USB: a program that has the port open loses it at each sleep or reset."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.path = os.path.join(self._folder.name, "port")
        os.symlink(self._open(), self.path)

    def drop(self) -> None:
        os.unlink(self.path)
        super().close()
        os.symlink(self._open(), self.path)

    def close(self) -> None:
        self._folder.cleanup()
        super().close()


def read_waiting(descriptor: int) -> bytes:
    """What a non-blocking descriptor holds now, possibly nothing."""
    try:
        return os.read(descriptor, CHUNK_BYTES)
    except BlockingIOError:
        return b""
