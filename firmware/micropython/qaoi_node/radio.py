"""The node's side of any radio: a driver of ours, or the user's file with whichever functions it
has. Each use gives one record, and nothing that the radio raises gets further.
"""

from micropython import const
from qaoi_node.schedule import DELIVERED, LOST, UNKNOWN, UNSENT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from qaoi_node.clock import Clock
    from qaoi_node.interfaces import UserRadio

# A radio that resets the chip rests for this long, and twice as long each time, up to 5.3 h.
_FIRST_REST_S = const(300)
_MOST_DOUBLINGS = const(6)


class Outcome:
    status = UNKNOWN
    pause_s = 0  # For which the network asks it to keep quiet.
    network_ms = 0  # The network's time as the radio returned, or 0 if it heard none.
    received = b""  # A message to the node.


class Radio:
    def __init__(
        self, driver: "UserRadio", clock: "Clock", saved: "Sequence[int]", receives: bool = False
    ) -> None:
        self._driver, self._clock, self._receives = driver, clock, receives
        self.hears_time = hasattr(driver, "unix_time_ms")
        self.can_listen = self.hears_time and hasattr(driver, "listen")
        self.attempts, self.deliveries, self.errors, self._resets = saved or (0, 0, 0, 0)

    def saved(self) -> "tuple[int, ...]":
        return self.attempts, self.deliveries, self.errors, self._resets

    def blame(self) -> int:
        """It hung or browned the board out. Returns the seconds that the battery gets to rest."""
        self._resets += 1
        if self._resets == 1:
            return 0  # Once may be chance.
        self.errors += 1
        return _FIRST_REST_S << min(self._resets - 2, _MOST_DOUBLINGS)

    def beacon(self) -> "tuple[int, int]":
        try:
            channel, query = self._driver.beacon()
            return int(channel), int(query)
        except Exception as error:
            self._failed(error)
            return 0, 0

    def count_attempt(self) -> None:
        """Apart from `send`, so that it can be saved first and no sequence number is used twice."""
        self.attempts += 1

    def send(self, payload: bytes, deadline_ms: int) -> Outcome:
        outcome, driver, clock = Outcome(), self._driver, self._clock
        try:
            is_delivered = driver.send(payload, lambda: deadline_ms - clock.now_ms())
            outcome.status = DELIVERED if is_delivered else LOST
            outcome.pause_s = int(getattr(driver, "pause_s", 0))
        except Exception as error:
            self._failed(error)
            if getattr(error, "is_unsent", False):
                outcome.status = UNSENT
        self.deliveries += outcome.status == DELIVERED
        try:
            if self._receives and hasattr(driver, "received"):
                outcome.received = bytes(driver.received() or b"")
        except Exception as error:
            self._failed(error)
        self._resets = 0  # Not after listening, which draws less.
        return self._with_time(outcome)

    def listen(self, deadline_ms: int) -> Outcome:
        """For the network's time, without a session."""
        try:
            self._driver.listen(lambda: deadline_ms - self._clock.now_ms())
        except Exception as error:
            self._failed(error)
        return self._with_time(Outcome())

    def _with_time(self, outcome: Outcome) -> Outcome:
        try:
            if self.hears_time:
                outcome.network_ms = int(self._driver.unix_time_ms(self._clock.now_ms()) or 0)
        except Exception as error:
            self._failed(error)
        return outcome

    def _failed(self, error: Exception) -> None:
        print("qaoi: the radio failed:", repr(error))
        self.errors += 1
