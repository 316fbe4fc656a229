"""The virtual board's pins, buses and RTC, and what is wired to them."""

import errno
import math

from qaoi_hil.board.clock import BoardClock
from qaoi_hil.hardware.chip import DeviceError

_HELD = 2
_NO_ANSWER = -1


class Wiring:
    """Nothing at all. A subclass connects parts."""

    def set_pin(self, pin: str, level: int | None) -> None:
        """None means that the chip has stopped driving it."""

    @property
    def next_uart_ms(self) -> float:
        """When `read_uart` will next have something."""
        return math.inf

    def read_uart(self) -> bytes:
        return b""

    def write_uart(self, data: bytes) -> None:
        pass

    def read_i2c(self, address: int, register: int, count: int) -> bytes:
        raise DeviceError(errno.ENODEV)

    def write_i2c(self, address: int, register: int, data: bytes) -> None:
        raise DeviceError(errno.ENODEV)


class Peripherals:
    def __init__(self, clock: BoardClock) -> None:
        self.clock = clock
        self.wiring = Wiring()
        self.rtc_memory = b""
        self.sleeps_deaf = clock.traits.platform == "esp32"
        self._is_held: dict[str, bool] = {}
        self._received = b""

    @property
    def next_uart_ms(self) -> float:
        return self.clock.now_ms - 1000 if self._received else self.wiring.next_uart_ms

    def read_uart(self, most_bytes: int) -> bytes:
        received = self._received + self.wiring.read_uart()
        self._received = received[most_bytes:]
        return received[:most_bytes]

    def answer(self, kind: bytes, value: int, data: bytes) -> int | bytes:
        """Do a request that takes no time: see on_board/host_link.py."""
        try:
            match kind:
                case b"t":
                    return int(self.clock.ticks_ms * 1000)
                case b"c":
                    return int(self.clock.rtc_ms * 1000)
                case b"C":
                    self.clock.set_rtc(value)
                case b"M":
                    self.rtc_memory = data
                case b"G":
                    self._is_held[data.decode()] = value >= _HELD
                    self.wiring.set_pin(data.decode(), value % _HELD)
                case b"U":
                    self.wiring.write_uart(data)
                case b"i":
                    return self.wiring.read_i2c(value, *data)
                case b"I":
                    self.wiring.write_i2c(value, data[0], data[1:])
        except DeviceError:
            return _NO_ANSWER
        return 0

    def release_pins(self) -> None:
        for pin, is_held in self._is_held.items():
            if not is_held:
                self.wiring.set_pin(pin, None)

    def restart(self, lost_power: bool) -> None:
        self.clock.restart(lost_power)
        self._received = b""
        if lost_power:
            self.rtc_memory, self._is_held = b"", dict.fromkeys(self._is_held, False)
        self.release_pins()
