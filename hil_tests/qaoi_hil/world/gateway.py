"""The gateway's queue of messages to one modem.

Its order and depth are Iridium's. Its expiry is the five days that are commonly given for it.
"""

from collections import deque

_DEPTH = 50
_EXPIRY_MS = 5 * 86_400_000


class Gateway:
    def __init__(self) -> None:
        self._queue: deque[tuple[float, bytes]] = deque()

    def post(self, message: bytes, now_ms: float) -> None:
        """One that finds the queue full is refused."""
        if self.waiting(now_ms) < _DEPTH:
            self._queue.append((now_ms + _EXPIRY_MS, message))

    def waiting(self, now_ms: float) -> int:
        while self._queue and self._queue[0][0] <= now_ms:
            self._queue.popleft()
        return len(self._queue)

    def fetch(self, now_ms: float) -> bytes:
        """The oldest, which the gateway then forgets; empty if none waits."""
        return self._queue.popleft()[1] if self.waiting(now_ms) else b""

    def expire(self) -> None:
        self._queue.clear()
