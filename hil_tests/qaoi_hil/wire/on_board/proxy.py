"""Runs the flashed node with the host in place of its hardware, its user's files and its state.

Each call goes up the serial port as a line of JSON: "@" asks for a reply, "!" only tells.
Time passes only during a call or a leased nap. docs/internals/protocol.md lists every line.
"""

import gc
import json
import os
import sys
import time as real_time
from binascii import hexlify, unhexlify

import machine as real_machine
import vfs

import micropython as real_micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from host_folder import HostFolder

_TICKS_PERIOD = 1 << 30  # As on a 32-bit board.
_UNIX_S_AT_2000 = 946_684_800
_ANY_CAUSE = 4
_MOST_LOOKS_AT_THE_CLOCK = 20_000
_MOUNT = "/qaoi_hil"


class _Reset(BaseException):
    pass


class _Host:
    def __init__(self) -> None:
        self.is_down = self.is_halted = self.fed = self.senses_are_stale = False
        self.notes = ""
        self.ticks_ms = self.rtc_ms = self.harvested = self.channel = self.query = 0
        self.has_input = False
        self.lease: "Any" = None
        self.napped = self.looks = 0
        self.on_timer: "Any" = None

    def tell(self, *words: object) -> None:
        self._end_lease()
        if not self.is_down:
            self.notes += "!" + json.dumps(words) + "\n"

    def call(self, *words: object) -> "Any":
        # A real reset runs no `finally` block.
        if self.is_down:
            raise _Reset
        self._end_lease()
        sys.stdout.write(self.notes + "@" + json.dumps((self.fed, words)) + "\n")
        self.notes, self.fed, self.looks = "", False, 0
        try:
            outcome, value, readings = json.loads(sys.stdin.readline())
        except KeyboardInterrupt:
            outcome = "halt"
        if outcome == "halt":
            self.is_down = self.is_halted = True
            raise _Reset
        self.ticks_ms, self.rtc_ms, self.harvested, self.channel, self.query = readings[:5]
        self.has_input = readings[5]
        self.senses_are_stale = False
        if outcome == "reset":
            self.is_down = True
            raise _Reset
        if outcome == "interrupt":
            raise KeyboardInterrupt
        if outcome == "error":
            raise OSError(value)
        return value

    def wait(self, name: str, span_ms: int, mode: str) -> "Any":
        # A watchdog cuts a year into millions of equal naps, so the host leases them in bulk.
        lease = self.lease
        if lease and self.fed and self.napped < lease[3] and (span_ms, mode, name) == lease[:3]:
            self.napped, self.fed, self.looks = self.napped + 1, False, 0
            self.ticks_ms = (self.ticks_ms + lease[4]) % _TICKS_PERIOD
            self.rtc_ms += lease[5]
            self.senses_are_stale = True
            return ""
        value = self.call(name, span_ms, mode)
        if isinstance(value, list):
            self.lease = (span_ms, mode, name) + tuple(value)
            return ""
        return value

    def sense(self) -> "_Host":
        # A note ends a lease too, but brings no reply with new readings.
        if self.senses_are_stale:
            self.call("sense")
        return self

    def _end_lease(self) -> None:
        if self.napped:
            self.notes += "!" + json.dumps(("napped", self.napped) + self.lease[:2]) + "\n"
        self.lease, self.napped = None, 0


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
        host.looks += 1
        if host.looks > _MOST_LOOKS_AT_THE_CLOCK:
            host.call("spin")
        return host.ticks_ms

    def ticks_diff(self, end: int, start: int) -> int:
        return (end - start + _TICKS_PERIOD // 2) % _TICKS_PERIOD - _TICKS_PERIOD // 2

    def sleep_ms(self, span_ms: int) -> None:
        host.wait("sleep", span_ms, "awake")


class _MicroPython:
    def kbd_intr(self, character: int) -> None:
        host.tell("kbd_intr", character)

    def schedule(self, function: "Any", argument: object) -> None:
        function(argument)  # The real one would swallow a reset.

    def __getattr__(self, name: str) -> "Any":
        return getattr(real_micropython, name)


class _Rtc:
    def datetime(self, fields: "tuple[int, ...]") -> None:
        host.call("set_rtc", fields)


class _Esp32Rtc(_Rtc):
    content = b""

    def memory(self, content: "bytes | None" = None) -> bytes:
        if content is not None:
            _Esp32Rtc.content = bytes(content)
            host.tell("set_rtc_memory", hexlify(content).decode())
        return _Esp32Rtc.content


class _Machine:
    def __init__(self, cause: str, platform: str) -> None:
        setattr(self, cause + "_RESET", _ANY_CAUSE)
        self.SoftI2C = self.I2C
        self.RTC = _Esp32Rtc if platform == "esp32" else _Rtc

    def reset_cause(self) -> int:
        return _ANY_CAUSE

    def reset(self) -> None:
        host.call("reset")

    def lightsleep(self, span_ms: int) -> None:
        host.wait("sleep", span_ms, "light")

    def deepsleep(self, span_ms: int) -> None:
        host.wait("sleep", span_ms, "deep")

    class Timer:
        ONE_SHOT = 0

        def __init__(self, number: int = -1) -> None:
            self._number = number

        def init(self, mode: int, period: int, callback: "Any") -> None:
            host.tell("start_timer", self._number, period)
            host.on_timer = lambda: callback(self)

    class WDT:
        def __init__(self, timeout: int) -> None:
            host.tell("start_watchdog", timeout)

        def feed(self) -> None:
            host.fed = True

    class Pin:
        OUT = 1

        def __init__(
            self, pin: "int | str", mode: int = 0, value: int = 0, hold: bool = False
        ) -> None:
            if mode == self.OUT:
                host.tell("set_pin", pin, value, hold)

    class I2C:
        def __init__(self, *bus: int, **pins: object) -> None:
            pass

        def readfrom_mem(self, address: int, register: int, count: int) -> bytes:
            return unhexlify(host.call("i2c_read", address, register, count))

        def writeto_mem(self, address: int, register: int, data: bytes) -> None:
            host.call("i2c_write", address, register, hexlify(data).decode())

    class UART:
        def __init__(self, number: int, baudrate: int, timeout: int, **wiring: object) -> None:
            self.init(baudrate, timeout)

        def init(self, baudrate: int, timeout: int, **wiring: object) -> None:
            host.tell("uart_init", baudrate)
            self._timeout_ms = timeout
            self._received = b""

        def write(self, data: bytes) -> None:
            host.tell("uart_write", hexlify(data).decode())

        def any(self) -> int:
            if host.has_input or host.senses_are_stale:
                self._received += self._listen(0)
            return len(self._received)

        def _listen(self, timeout_ms: int) -> bytes:
            return unhexlify(host.wait("uart_read", timeout_ms, "awake"))

        def read(self, count: int) -> "bytes | None":
            received = self._received or self._listen(self._timeout_ms)
            self._received = received[count:]
            return received[:count] or None


class _UserFiles:
    """Stands for qaoi_radio, qaoi_sensor and qaoi_energy, and for esp32, which must import."""

    def __init__(self, hears_time: bool, listens: bool, receives: bool, sensor_source: str) -> None:
        self._sensor_source = sensor_source
        self._sensor: "Any" = None
        if hears_time:
            self.unix_time_ms = lambda near_ms: host.call("radio_time")
        if listens:
            self.listen = lambda time_left_ms: self.send(b"", time_left_ms)
        if receives:
            self.received = lambda: unhexlify(host.call("radio_received")) or None

    def send(self, payload: bytes, time_left_ms: "Any") -> "Any":
        host.tell("radio_send", hexlify(payload).decode())
        while (delivered := host.call("radio_wait", time_left_ms())) is None:
            pass
        return delivered

    def beacon(self) -> "tuple[int, int]":
        return host.sense().channel, host.query

    def harvested(self) -> int:
        return host.sense().harvested

    def read(self) -> "bytes | None":
        return unhexlify(host.call("read_sensor", *self._read_own()))

    def _read_own(self) -> "tuple[object, ...]":
        # The user's file gets the real hardware and real time, and the host learns the outcome.
        if not self._sensor_source:
            return ()
        modules: "Any" = sys.modules
        played = modules["time"], modules["machine"]
        modules["time"], modules["machine"] = real_time, real_machine
        began, reading, problem = real_time.ticks_ms(), "", ""
        try:
            if not self._sensor:
                names: "Any" = {"__name__": "qaoi_sensor"}
                exec(self._sensor_source, names)
                self._sensor = names["read"]
            value = self._sensor()
            reading = hexlify(value.encode() if isinstance(value, str) else value).decode()
        except (Exception, SystemExit) as error:
            problem = repr(error)
        modules["time"], modules["machine"] = played
        return reading, problem, real_time.ticks_diff(real_time.ticks_ms(), began)


def _observe_format_1() -> None:
    # That firmware has no hook. It will never change, so it is safe to patch.
    modules: "Any" = sys.modules
    node_class, scheduler = modules["qaoi_node.node"].Node, modules["qaoi_node.scheduler"].Scheduler
    run, nodes = node_class.run, []

    def noted_run(node: "Any") -> None:
        nodes.append(node)
        run(node)

    def observed(method: "Any", event: str) -> "Any":
        def observe(at: "Any") -> "Any":
            value, saved = method(at), nodes[0].state
            facts = value, at.slot, at.age, at.tokens, at.time_lost, at.on_fallback
            counters = saved.attempts, saved.deliveries, saved.sensor_errors, saved.radio_errors
            host.tell(event, facts + (nodes[0]._clock._now_ms, False) + counters)
            return value

        return observe

    node_class.run = noted_run
    scheduler.decide = observed(scheduler.decide, "decided")
    scheduler.next_chance = observed(scheduler.next_chance, "rests")


def _boot(bundle_format: int, sensor_source: str) -> None:
    for name in list(sys.modules):
        if name.startswith("qaoi_node"):
            del sys.modules[name]
    gc.collect()
    host.is_down = False
    platform, epoch_s, cause, memory, parts = host.call("boot")
    hears_time, listens, has_energy_file, has_own_sensor, has_downlink = parts
    _Esp32Rtc.content = unhexlify(memory)
    modules: "Any" = sys.modules
    modules["time"], modules["machine"] = _Time(epoch_s), _Machine(cause, platform)
    modules["micropython"] = _MicroPython()
    for name in ("qaoi_radio", "qaoi_sensor", "qaoi_energy", "esp32"):
        modules[name] = _UserFiles(
            hears_time, listens, has_downlink, sensor_source * has_own_sensor
        )
    if not has_energy_file:
        modules["qaoi_energy"] = None
    if has_downlink:  # A plan that it has built in the host's folder then comes first.
        __import__("qaoi_boot").activate()

    from qaoi_node import app

    modules["qaoi_node.ports"].platform = platform
    try:
        if bundle_format == 1:
            _observe_format_1()
            app.main()
        else:
            app.main(observer=host.tell)
    except KeyboardInterrupt:
        host.call("left_for_repl")  # Returns when the node's timer fires.
        host.on_timer()


def serve(bundle_format: int, sensor_source: str) -> None:
    home = os.getcwd()
    path = [folder or home for folder in sys.path]
    flash: "Any" = HostFolder(host.call)
    vfs.mount(flash, _MOUNT)
    os.chdir(_MOUNT)
    while not host.is_halted:
        sys.path[:], flash.sizes = path, None
        try:
            _boot(bundle_format, sensor_source)
            host.tell("stopped")
        except _Reset:
            pass
        except (Exception, KeyboardInterrupt) as error:
            sys.print_exception(error)
            host.tell("stopped")
    sys.path[:] = path
    os.chdir(home)
    vfs.umount(_MOUNT)
