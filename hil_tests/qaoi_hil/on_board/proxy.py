"""Runs the flashed node with the host in place of its hardware, its user's files and its state.

Each call goes up the serial port as a line of JSON: "@" asks for a reply, "!" only tells.
Time passes only during a call, and every reply says what the node's sensors now read.
"""

import gc
import json
import sys
import time as real_time
from binascii import hexlify, unhexlify
from errno import ENOENT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TICKS_PERIOD = 1 << 30  # As on a 32-bit board.
_UNIX_S_AT_2000 = 946_684_800
_ANY_CAUSE = 4


class _Reset(BaseException):
    pass


class _Host:
    def __init__(self) -> None:
        self.is_down = self.is_halted = self.fed = False
        self.notes = ""
        self.ticks_ms = self.rtc_ms = self.harvested = self.channel = self.query = 0

    def tell(self, *words: object) -> None:
        self.notes += "!" + json.dumps(words) + "\n"

    def call(self, *words: object) -> "Any":
        # A real reset runs no `finally` block.
        if self.is_down:
            raise _Reset
        sys.stdout.write(self.notes + "@" + json.dumps((self.fed, words)) + "\n")
        self.notes, self.fed = "", False
        try:
            outcome, value, readings = json.loads(sys.stdin.readline())
        except KeyboardInterrupt:
            outcome = "halt"
        if outcome == "halt":
            self.is_down = self.is_halted = True
            raise _Reset
        self.ticks_ms, self.rtc_ms, self.harvested, self.channel, self.query = readings
        if outcome == "reset":
            self.is_down = True
            raise _Reset
        if outcome == "interrupt":
            raise KeyboardInterrupt
        if outcome == "error":
            raise OSError(value)
        return value


host = _Host()


class _Time:
    def __init__(self, epoch_s: int) -> None:
        real_epoch_s = _UNIX_S_AT_2000 if real_time.gmtime(0)[0] == 2000 else 0
        self._epoch_shift_s = epoch_s - real_epoch_s
        self._epoch_year = 2000 if epoch_s else 1970

    def gmtime(self, seconds: int) -> "tuple[int, ...]":
        return real_time.gmtime(seconds + self._epoch_shift_s) if seconds else (self._epoch_year,)

    def time_ns(self) -> int:
        return host.rtc_ms * 1_000_000

    def ticks_ms(self) -> int:
        return host.ticks_ms

    def ticks_diff(self, end: int, start: int) -> int:
        return (end - start + _TICKS_PERIOD // 2) % _TICKS_PERIOD - _TICKS_PERIOD // 2

    def sleep_ms(self, span_ms: int) -> None:
        host.call("sleep", span_ms, "awake")


class _Machine:
    """The node asks only whether the cause of its reset was deep sleep."""

    def __init__(self, woke_from_deep_sleep: bool) -> None:
        if woke_from_deep_sleep:
            self.DEEPSLEEP_RESET = _ANY_CAUSE

    def reset_cause(self) -> int:
        return _ANY_CAUSE

    def reset(self) -> None:
        host.call("reset")

    def lightsleep(self, span_ms: int) -> None:
        host.call("sleep", span_ms, "light")

    def deepsleep(self, span_ms: int) -> None:
        host.call("sleep", span_ms, "deep")

    class RTC:
        def datetime(self, fields: "tuple[int, ...]") -> None:
            host.call("set_rtc", fields)

    class WDT:
        def __init__(self, timeout: int) -> None:
            host.call("start_watchdog", timeout)

        def feed(self) -> None:
            host.fed = True

    class Pin:
        OUT = 1

        def __init__(
            self, pin: "int | str", mode: int = 0, value: int = 0, hold: bool = False
        ) -> None:
            if mode == self.OUT:
                host.tell("set_pin", pin, value, hold)

    class UART:
        def __init__(self, number: int, baudrate: int, timeout: int, **wiring: object) -> None:
            self.init(baudrate, timeout)

        def init(self, baudrate: int, timeout: int, **wiring: object) -> None:
            self._timeout_ms = timeout
            self._received = b""

        def write(self, data: bytes) -> None:
            host.tell("uart_write", hexlify(data).decode())

        def any(self) -> int:
            self._received += unhexlify(host.call("uart_read", 0))
            return len(self._received)

        def read(self, count: int) -> "bytes | None":
            received = self._received or unhexlify(host.call("uart_read", self._timeout_ms))
            self._received = received[count:]
            return received[:count] or None


class _UserFiles:
    """Stands for qaoi_radio, qaoi_sensor and qaoi_energy, and for esp32, which must import."""

    def send(self, payload: bytes, time_left_ms: "Any") -> "Any":
        host.tell("radio_send", hexlify(payload).decode())
        while (delivered := host.call("radio_wait", time_left_ms())) is None:
            pass
        return delivered

    def unix_time_ms(self, near_ms: int) -> "Any":
        return host.call("radio_time")

    def beacon(self) -> "tuple[int, int]":
        return host.channel, host.query

    def read(self) -> "bytes | None":
        return unhexlify(host.call("read_sensor"))

    def harvested(self) -> int:
        return host.harvested


class _StateFile:
    """Kept by the host, so that a test neither wears the flash nor spends the node's tokens."""

    def __init__(self, name: str, mode: str) -> None:
        self._name = name

    def __enter__(self) -> "_StateFile":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def read(self, count: int) -> "bytes | None":
        content = host.call("read_file", self._name)
        if content is None:
            raise OSError(ENOENT)
        return unhexlify(content)[:count]

    def write(self, content: bytes) -> None:
        host.call("write_file", self._name, hexlify(content).decode())


def _reported(method: "Any", name: str) -> "Any":
    def report(self: "Any") -> "Any":
        result = method(self)
        host.tell(name, self.slot, self.age, self.tokens, self.time_lost, self.on_fallback, result)
        return result

    return report


def _boot() -> None:
    for name in list(sys.modules):
        if name.startswith("qaoi_node"):
            del sys.modules[name]
    gc.collect()
    host.is_down = False
    platform, epoch_s, woke_from_deep_sleep = host.call("boot")
    modules: "Any" = sys.modules
    modules["time"] = _Time(epoch_s)
    modules["machine"] = _Machine(woke_from_deep_sleep)
    for name in ("qaoi_radio", "qaoi_sensor", "qaoi_energy", "esp32"):
        modules[name] = _UserFiles()

    from qaoi_node import app

    modules["qaoi_node.ports"].platform = platform
    modules["qaoi_node.state"].open = _StateFile
    scheduler = modules["qaoi_node.scheduler"].Scheduler
    scheduler.decide = _reported(scheduler.decide, "decided")
    scheduler.next_chance = _reported(scheduler.next_chance, "rests")
    app.main()


def serve() -> None:
    while not host.is_halted:
        try:
            _boot()
            host.tell("stopped")
        except _Reset:
            pass
        except KeyboardInterrupt:
            host.tell("left_for_repl")
        except Exception as error:
            sys.print_exception(error)
            host.tell("stopped")
