# Run in the REPL by `qaoi check`. Each probe tries one part with the node's own code, and puts
# what it saw in `seen`. The host judges that.

import sys
import time

import machine

import micropython
from qaoi_node import app, ports, store
from qaoi_node.table import load_plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_LEAST_OFF_MS = 2_500  # The modem's developer guide asks for 2 s.
_MODEM_START_MS = 15_000
_SIGNAL_MS = 12_000
_MOST_REPLIES = 12

plan: "Any" = load_plan()
if plan.MODEM_SLEEP_PIN is not None:
    ports.drive(plan.MODEM_SLEEP_PIN, plan.MODEM_SLEEP_LEVEL)
keeper: "Any" = app.recall(plan)[2]
seen: "dict[str, Any]" = {}
_timer: "Any" = None


def run(probe: "Any", limit_ms: int, idle_ms: int, *arguments: object) -> None:
    seen.clear()
    restart_after(limit_ms + idle_ms)
    try:
        try:
            time.sleep_ms(100)  # A sleep would hold back the REPL's answer to this command.
            probe(*arguments)
        finally:
            micropython.kbd_intr(-1)
    except KeyboardInterrupt:
        seen["was_stopped"] = True
    except (Exception, SystemExit) as error:
        seen["error"] = repr(error)
    restart_after(idle_ms)
    app.hand_over(keeper, False)
    print("qaoi check: done")


def restart_after(span_ms: int) -> None:
    # So that the node runs again if the host is gone. Its soft reset cancels this.
    global _timer
    if _timer:
        _timer.deinit()
    _timer = ports.one_shot_timer(span_ms, lambda _: micropython.schedule(_restart, 0))


def _restart(_: object) -> None:
    try:
        app.hand_over(keeper, True)
    finally:
        machine.reset()


def chip() -> "dict[str, object]":
    port = keeper.clock.port
    has_watchdog = port and plan.WATCHDOG
    return {
        "has_sleep_modes": bool(port),
        "sleeps_deeply": bool(
            port and not port.reset_clears_rtc and (port.watchdog_is_soft or not has_watchdog)
        ),
        "watchdog_ms": port.watchdog_ms if has_watchdog else None,
    }


def light_sleep(span_ms: int) -> None:
    clock = keeper.clock
    clock.sleep_until(clock.now_ms() + span_ms, "light")
    seen["was_refused"] = not clock.has_light_sleep


def deep_sleep(span_ms: int) -> None:
    app.hand_over(keeper, False)
    machine.deepsleep(span_ms)


def room() -> None:
    saved = store.Store()
    if saved.condition == store.OK:
        saved.save({})
    seen["saves"] = saved.is_on_flash
    if plan.SAMPLE_EVERY:
        from qaoi_node.backlog import Backlog

        backlog = Backlog(plan.BACKLOG, plan.MESSAGE_BYTES)
        seen["backlog_files"] = backlog._most_files - (backlog._high - backlog._low)


class _Machine:
    # For a sensor that feeds the node's watchdog. A real one could not be stopped again.
    fed: "Any" = 0

    def __getattr__(self, name: str) -> object:
        return getattr(machine, name)

    def WDT(self, *id: int, **timeout: int) -> "_Machine":
        self.feed()
        return self

    def feed(self) -> None:
        now = time.ticks_ms()
        seen["unfed_ms"] = max(seen.get("unfed_ms", 0), time.ticks_diff(now, _Machine.fed))
        _Machine.fed = now


def _import_sensor() -> "Any":
    for path in ("qaoi_sensor.py", "qaoi_sensor.mpy", "lib/qaoi_sensor.py", "lib/qaoi_sensor.mpy"):
        try:
            with open(path, "rb") as file:
                if any(b"WDT" in line for line in file):
                    modules: "Any" = sys.modules
                    modules["machine"] = _Machine()
        except OSError:
            pass
    try:
        return __import__("qaoi_sensor")
    except ImportError as error:
        seen["is_missing"] = "'qaoi_sensor'" in str(error)
        raise


def sensor() -> None:
    began = _Machine.fed = time.ticks_ms()
    value = _import_sensor().read()
    _Machine().feed()
    seen["took_ms"] = time.ticks_diff(time.ticks_ms(), began)
    seen["type"] = type(value).__name__
    seen["size"] = len(value.encode() if isinstance(value, str) else bytes(memoryview(value)))


def ds3231() -> None:
    from qaoi_node.ds3231 import DS3231

    reference = DS3231(plan)
    seen["before"] = reference.bus().readfrom_mem(0x68, 0, 16)
    time.sleep_ms(1_500)
    seen["after"] = reference.bus().readfrom_mem(0x68, 0, 16)
    unix_s = reference.unix_s()
    seen["ahead_ms"] = unix_s and unix_s * 1000 + 500 - keeper.clock.now_ms()


class _Tap:
    # Stands between the driver and its UART, and notes what the modem really says.

    def __init__(self, uart: "Any") -> None:
        self._uart, self._line = uart, b""
        self.init, self.any, self.write = uart.init, uart.any, uart.write
        seen.update({"bytes": 0, "echoes": 0, "answers": 0, "replies": []})

    def read(self, count: int) -> "Any":
        data = self._uart.read(count)
        for byte in data or b"":
            seen["bytes"] += 1
            if byte not in (10, 13):
                self._line = self._line[:79] + bytes((byte,))
                continue
            line, self._line = self._line, b""
            seen["echoes"] += line == b"AT"
            seen["answers"] += line == b"OK"
            if line.startswith(b"+"):
                seen["replies"] = seen["replies"][-_MOST_REPLIES:] + [line]
        return data

    def answers(self, command: bytes, wait_ms: int, tries: int = 1) -> bool:
        self.read(self.any() or 1)
        before = seen["answers"]
        for _ in range(tries):
            self.write(command + b"\r")
            began = time.ticks_ms()
            while time.ticks_diff(time.ticks_ms(), began) < wait_ms:
                self.read(1)
                if seen["answers"] > before:
                    return True
        return False


def _radio(naps_lightly: bool) -> "Any":
    keeper.clock.allow_light_sleep(naps_lightly)
    driver: "Any" = app.radio_of(plan, keeper.clock)
    seen["can"] = [name for name in ("send", "listen", "unix_time_ms") if hasattr(driver, name)]
    seen["is_missing"] = driver is None
    if plan.DRIVER:
        driver._uart = _Tap(driver._uart)
    return driver


def listen(span_ms: int, naps_lightly: bool) -> None:
    driver, clock = _radio(naps_lightly), keeper.clock
    if not (hasattr(driver, "listen") and hasattr(driver, "unix_time_ms")):
        return
    began_ms = clock.now_ms()
    try:
        driver.listen(lambda: began_ms + span_ms - clock.now_ms())
    except Exception as error:
        seen["failure"] = repr(error)
    seen["took_ms"] = clock.now_ms() - began_ms
    network_ms = driver.unix_time_ms(clock.now_ms())
    seen["ahead_ms"] = network_ms - clock.now_ms() if network_ms else None
    if plan.DRIVER:
        _switch(driver._uart, not network_ms)


def _switch(uart: _Tap, asks_signal: bool) -> None:
    pin, off_level = plan.MODEM_SLEEP_PIN, plan.MODEM_SLEEP_LEVEL
    seen["answers_on"] = answers_on = seen["answers"] > 0
    start_tries = _MODEM_START_MS // 1000
    if pin is not None:
        time.sleep_ms(_LEAST_OFF_MS)
        # One that is wired the other way round is only starting now.
        seen["answers_off"] = uart.answers(b"AT", 1000, 2 if answers_on else start_tries)
    if answers_on and asks_signal:
        try:
            if pin is not None:
                ports.drive(pin, 1 - off_level, False)
            if uart.answers(b"AT", 1000, start_tries):
                time.sleep_ms(5_000)  # To find a satellite.
                uart.answers(b"AT+CSQ", _SIGNAL_MS)
        finally:
            if pin is not None:
                ports.drive(pin, off_level)


def send(naps_lightly: bool, reads_sensor: bool) -> None:
    # As the node does it, so that the token, the age and the counters stay true.
    global keeper
    from qaoi_node.node import Node

    saved, boot, keeper = app.recall(plan)
    node: "Any" = Node(plan, saved, boot, keeper, _radio(naps_lightly), app.user_energy(plan))
    # Up to a slot is only the node's rule of one attempt in each.
    if node.schedule.wait_s > plan.SLOT_S:
        seen["wait_s"] = node.schedule.wait_s
        return
    before = node.radio.deliveries
    reading = node.sensor.read(_import_sensor(), keeper.clock, 255) if reads_sensor else None
    if node.backlog:
        node.backlog.keep_guesses()  # As at any boot: an earlier guess is not this clock's.
    node._save()
    try:
        node._attempt(reading, keeper.clock.now_ms() // 1000)
    finally:
        node._save()
    seen["is_delivered"] = node.radio.deliveries > before
    seen["tokens"] = node.schedule.tokens
