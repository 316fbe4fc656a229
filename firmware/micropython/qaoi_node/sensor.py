"""Reads the user's sensor, so that nothing it does can silence the node."""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from qaoi_node.clock import Clock
    from qaoi_node.interfaces import UserSensor

# What the sensor has shown since it last failed.
_UNPROVEN = const(0)
_SLOW = const(1)
_QUICK = const(2)
_MOST_HANGS = const(5)  # After which it is left out of 16 messages.


class Sensor:
    def __init__(self, saved: "Sequence[int]") -> None:
        self.errors, self._state, self._hangs, self._messages_to_skip = saved or (0, 0, 0, 0)

    def saved(self) -> "tuple[int, ...]":
        return self.errors, self._state, self._hangs, self._messages_to_skip

    def blame(self) -> None:
        """It hung or reset the chip. Leave it out of the next messages: more, each time."""
        self.errors += 1
        self._hangs = min(self._hangs + 1, _MOST_HANGS)
        self._messages_to_skip = 1 << self._hangs - 1

    def is_left_out(self, of_message: bool) -> bool:
        # A hang on the timer costs no message, so there the sensor gets a second chance at once.
        return bool(self._messages_to_skip and (of_message or self._hangs > 1))

    def read(self, source: "UserSensor | None", clock: "Clock", most_bytes: int) -> "bytes | None":
        """None if it failed. Without `source`, it is the file qaoi_sensor."""
        # Until it has proved quick, it gets all the time that the watchdog can give.
        clock.stretch_watchdog(self._state != _QUICK)
        began_ms, reading = clock.now_ms(), None
        try:
            # Imported at each reading until that works, so no error in the file is final.
            value = (source or __import__("qaoi_sensor")).read()
            value = value.encode() if isinstance(value, str) else bytes(memoryview(value))
            if len(value) > most_bytes:
                raise ValueError("the reading is too long for a message")
            is_quick = clock.now_ms() - began_ms < clock.slot_ms // 4
            reading, self._state, self._hangs = value, _QUICK if is_quick else _SLOW, 0
        except (Exception, SystemExit) as error:
            print("qaoi: the sensor failed:", repr(error))
            self.errors += 1
        clock.stretch_watchdog(False)
        return reading

    def delivered(self, reading: "bytes | None") -> bool:
        """Whether that counts as fresh. A sensor's first failure is worth another message."""
        if reading is not None:
            return True
        did_work, self._state = self._state != _UNPROVEN, _UNPROVEN
        self._messages_to_skip = max(self._messages_to_skip - 1, 0)
        return not did_work
