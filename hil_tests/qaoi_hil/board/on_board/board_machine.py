"""The board's `machine` module: clocks, resets, sleep, watchdog, pins and buses."""

import gc
import time
from errno import ENODEV

import board_time
import host_link
from host_link import request

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET, SOFT_RESET = range(1, 6)
_RTC_MEMORY_BYTES = 2048

last_reset = PWRON_RESET
rtc_memory = b""


def reset_cause() -> int:
    return last_reset


def reset() -> None:
    request(host_link.RESET)


def soft_reset() -> None:
    request(host_link.RESET, 1)


def lightsleep(time_ms: int) -> None:
    request(host_link.LIGHT_SLEEP, time_ms)


def deepsleep(time_ms: int = 0) -> None:
    request(host_link.DEEP_SLEEP, time_ms)


class Timer:
    """As on real ports, its callback also runs at the REPL, and a soft reset cancels it."""

    ONE_SHOT, PERIODIC = range(2)
    _running: "dict[Timer, int]" = {}  # When each is due, in ticks.
    bell_fd = -1

    def __init__(self, id: int = -1, **settings: "Any") -> None:
        if settings:
            self.init(**settings)

    def init(self, mode: int = 1, period: int = 1000, callback: "Any" = None) -> None:
        self._mode, self._period_ms, self._callback = mode, period, callback
        if Timer.bell_fd >= 0:
            __import__("_thread").start_new_thread(_await_bell, (open(Timer.bell_fd, "rb"),))
            Timer.bell_fd = -1
        self._running[self] = board_time.ticks_ms() + period
        _run_timers()

    def deinit(self) -> None:
        self._running.pop(self, None)


def _await_bell(bell: "Any") -> None:
    unheard: "list[object]" = []

    def hear() -> None:
        _run_timers()
        micropython.schedule(unheard.remove, bell)  # After any that the callbacks scheduled.

    while bell.read(1):
        unheard.append(bell)
        micropython.schedule(host_link.between_requests, hear)
        while unheard:
            gc.collect()  # This signals the main thread, which may be waiting for a key.
            time.sleep_ms(10)


def _run_timers() -> None:
    running, now_ms = Timer._running, board_time.ticks_ms()
    due = [timer for timer in running if running[timer] <= now_ms]
    for timer in due:
        running[timer] = now_ms + timer._period_ms
        if timer._mode == Timer.ONE_SHOT:
            timer.deinit()
    request(host_link.TIMER, min(running.values()) - now_ms if running else -1)
    for timer in due:
        if timer._callback:
            timer._callback(timer)


class RTC:
    def datetime(self, fields: "tuple[int, ...] | None" = None) -> "tuple[int, ...] | None":
        if fields is None:
            year, month, day, hour, minute, second, weekday, _ = board_time.gmtime()
            return year, month, day, weekday, hour, minute, second, 0
        seconds = board_time.mktime(fields[:3] + fields[4:])
        request(host_link.SET_RTC, seconds + board_time.epoch_unix_s)
        return None

    def memory(self, data: "bytes | None" = None) -> "bytes | None":
        global rtc_memory
        if data is None:
            return rtc_memory
        if len(data) > _RTC_MEMORY_BYTES:
            raise ValueError("buffer too long")
        rtc_memory = bytes(data)
        request(host_link.SET_RTC_MEMORY, 0, rtc_memory)
        return None


class WDT:
    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        self._timeout_ms = timeout
        self.feed()

    def feed(self) -> None:
        request(host_link.WATCHDOG, self._timeout_ms)


class Pin:
    IN, OUT, OPEN_DRAIN = range(3)

    def __init__(self, id: object, *settings: int, **named: "Any") -> None:
        self._name, self._level, self._mode, self._is_held = str(id).encode(), 0, self.IN, False
        self.init(*settings, **named)

    def init(self, mode: int = -1, *pull: int, value: "int | None" = None, **named: "Any") -> None:
        self._mode = self._mode if mode < 0 else mode
        self._is_held = named.get("hold", self._is_held)
        self.value(value)

    def value(self, level: "int | None" = None) -> int:
        if level is not None:
            self._level = int(bool(level))
            if self._mode != self.IN:
                request(host_link.SET_PIN, self._level + 2 * self._is_held, self._name)
        return self._level


class ADC:
    def __init__(self, pin: object, **named: object) -> None:
        pass

    def read_u16(self) -> int:
        return 0


class I2C:
    pins = ""

    def __init__(self, *bus: object, **named: object) -> None:
        pass

    def __repr__(self) -> str:
        return "I2C(1%s)" % self.pins

    def scan(self) -> "list[int]":
        return [at for at in range(8, 120) if request(host_link.I2C_READ, at, b"\0\0") >= 0]

    def readfrom_mem(self, address: int, register: int, count: int) -> bytes:
        return self._transfer(host_link.I2C_READ, address, bytes((register, count)))

    def writeto_mem(self, address: int, register: int, data: bytes) -> None:
        self._transfer(host_link.I2C_WRITE, address, bytes((register,)) + data)

    def readfrom(self, *transfer: object) -> bytes:
        raise OSError(ENODEV)

    writeto = readfrom

    def _transfer(self, kind: bytes, address: int, data: bytes) -> bytes:
        if (count := request(kind, address, data)) < 0:
            raise OSError(ENODEV)
        return bytes(host_link.reply[9 : 9 + count])


SoftI2C = I2C


class UART:
    def __init__(self, id: object, *settings: object, **named: "Any") -> None:
        self._received = b""
        self.init(**named)

    def init(self, *settings: object, timeout: int = 0, **named: object) -> None:
        self._timeout_ms = timeout

    def any(self) -> int:
        while self._receive(0):
            pass
        return len(self._received)

    def read(self, count: int = 2**16) -> "bytes | None":
        if not self._received:
            self._receive(self._timeout_ms)
        if len(self._received) < count:
            self.any()
        data, self._received = self._received[:count], self._received[count:]
        return data or None

    def write(self, data: "bytes | str") -> int:
        request(host_link.UART_WRITE, 0, data.encode() if isinstance(data, str) else data)
        return len(data)

    def _receive(self, timeout_ms: int) -> int:
        count = request(host_link.UART_READ, timeout_ms)
        self._received += host_link.reply[9 : 9 + count]
        return count
