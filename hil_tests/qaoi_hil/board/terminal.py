"""The virtual board's serial port: a pseudo-terminal."""

import os
import select

_HOST_PATIENCE_S = 2.0
CHUNK_BYTES = 65536


class Terminal:
    """The board's end of the port named `path`."""

    def __init__(self) -> None:
        import tty  # Absent on Windows, where the rest of qaoi must still import.

        # Holding the host's end open too keeps the port alive between connections.
        self._board_end, self._host_end = os.openpty()
        tty.setraw(self._host_end)
        os.set_blocking(self._board_end, False)
        self.path = os.ttyname(self._host_end)
        self._host_is_listening = True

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

    def close(self) -> None:
        os.close(self._board_end)
        os.close(self._host_end)


def read_waiting(descriptor: int) -> bytes:
    """What a non-blocking descriptor holds now, possibly nothing."""
    try:
        return os.read(descriptor, CHUNK_BYTES)
    except BlockingIOError:
        return b""
