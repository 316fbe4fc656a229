"""The Iridium driver of a node with a downlink. Every session also fetches one waiting message."""

from micropython import const
from qaoi_node.iridium import RockBlock

_LONGEST_MESSAGE = const(270)
_REPLY_TIMEOUT_MS = const(1_000)


class RockBlockMailbox(RockBlock):
    _message: "bytes | None" = None

    def received(self) -> "bytes | None":
        message, self._message = self._message, None
        return message

    def _session(self) -> int:
        try:
            return super()._session()
        finally:
            # Whatever the reply said, since a garbled one may hide a message. It stays in the
            # modem until it is cleared, so a bad read can be repeated.
            for _ in range(3):
                if self._message is None:
                    self._message = self._read_buffer()

    def _read_buffer(self) -> "bytes | None":
        """Empty if there is no message; None if the reply is cut or damaged."""
        if waiting := self._uart.any():
            self._uart.read(waiting)
        self._uart.write(b"AT+SBDRB\r")
        give_up_at_ms = max(self._time_left_ms() - _REPLY_TIMEOUT_MS, _REPLY_TIMEOUT_MS)
        data = b""
        # The length's first byte is 0 or 1, which no echo or line end can be.
        while self._time_left_ms() > give_up_at_ms:
            byte = self._uart.read(1)
            if byte and (data or byte[0] <= _LONGEST_MESSAGE >> 8):
                data += byte
                if len(data) == int.from_bytes(data[:2], "big") + 4:
                    # An OK may still be on its way, and must not pass for the next command's.
                    byte = b""
                    while self._time_left_ms() > give_up_at_ms and byte not in (None, b"K"):
                        byte = self._uart.read(1)
                    is_intact = sum(data[2:-2]) & 0xFFFF == int.from_bytes(data[-2:], "big")
                    return data[2:-2] if is_intact else None
        return None
