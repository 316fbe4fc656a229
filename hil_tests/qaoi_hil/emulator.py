"""One run of a node: answers the board's calls, lets time pass, and tells the judge."""

import math
from collections.abc import Callable

from qaoi_hil.context import Context
from qaoi_hil.faults.injector import GoesDown, Injector, Interrupt
from qaoi_hil.faults.kinds import Fault
from qaoi_hil.hardware.chip import Chip, DeviceError, Misbehaviour
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.hardware.flash import is_state
from qaoi_hil.hardware.meter import Meter
from qaoi_hil.hardware.radios import PLAYED
from qaoi_hil.judging.attempt import Attempt, Facts
from qaoi_hil.judging.judge import Judge
from qaoi_hil.wire.link import Link
from qaoi_hil.world.draws import Environment

# So that the run's slot 0 is the first to begin after the node's boot window of 20 s.
_HEAD_START_MS = 20_500
_SHORTEST_BOOT_WINDOW_MS, _SHORTEST_WAKE_WINDOW_MS = 15_000, 900
_LONGEST_BOOT_MS = 30_000
_REBOOT_MS = 300
_LONGEST_AT_REPL_MS = 300_000
_MOST_CALLS_WITHOUT_TIME = 1_000
_READING_BYTES = 6
_LEASE_MARGIN = 1.1  # For the slowest clock.


class Emulator:
    def __init__(self, context: Context, env: Environment, meter: Meter) -> None:
        self.env, self._context, self._meter = env, context, meter
        self._chip = Chip(context.traits, env.start_ms - _HEAD_START_MS, context.rng)
        self.judge = Judge(context, env, lambda: self._chip.now_ms)
        self.injector = Injector(context, env, self._chip, self.judge)
        self._radio = PLAYED[context.node.radio](self, context.node, context.rng)
        self._attempt: Attempt | None = None
        self._decided: Facts | None = None
        self._booting_since_ms: float | None = None
        self._down = GoesDown("PWRON")
        self._was_interrupted = self._is_over = self._has_started = False
        self.wake_ups = self.state_writes = 0

    def play(self, link: Link, progress: Callable[[int], None]) -> bool:
        """Serve the board until the run ends; False if the node could not go on."""
        idle_calls = 0
        try:
            while not self._is_over:
                before_ms = self.now_ms
                self._serve_call(link)
                idle_calls = idle_calls + 1 if self.now_ms == before_ms else 0
                if idle_calls > _MOST_CALLS_WITHOUT_TIME:
                    self._on_spin()
                if self._attempt and self.env.slot_at(self.now_ms) > self._attempt.slot + 3:
                    raise Misbehaviour("the node's attempt does not end")
                if not idle_calls:
                    progress(self.slots_played)
        except Misbehaviour as problem:
            said = "".join(f"\n    {line}" for line in link.console)
            self.judge.fail(f"{problem}; it printed:{said}" if said else str(problem))
        return self._is_over

    @property
    def slots_played(self) -> int:
        return self.env.clipped(self.env.slot_at(self._chip.now_ms))

    def ages_at_queries(self, ages: list[int]) -> list[int]:
        return self.env.ages_at_queries(ages[: self.slots_played + 1])

    def _serve_call(self, link: Link) -> None:
        fed, name, arguments = link.receive()
        if fed:
            self._chip.feed_watchdog()
        handler = getattr(self, f"_on_{name}", None) or getattr(self._radio, name, None)
        if handler is None:
            raise Misbehaviour(f"the node used {name}, which this plan's radio does not have")
        outcome, value = "ok", None
        try:
            value = handler(*arguments)
        except DeviceError as error:
            outcome, value = "error", str(error)
        except Interrupt:
            outcome, self._was_interrupted = "interrupt", True
        except GoesDown as down:
            outcome = "reset"
            self._go_down(down)
        if fed is not None:
            env, slot = self.env, self.slots_played
            sensed = env.harvested[slot], env.channel[slot], env.query[slot]
            link.reply(outcome, value, (*self._chip.readings(), *sensed))

    def _go_down(self, down: GoesDown) -> None:
        if self._is_over:
            return
        chip, judge, self._down = self._chip, self.judge, down
        self._end_attempt(was_cut_short=True)
        if down.cause != "DEEPSLEEP":
            judge.goes_down(chip.now_ms)
        chip.restart()
        self._pass_time(chip.now_ms + down.outage_ms + _REBOOT_MS, "awake")
        if down.cause != "DEEPSLEEP":
            self._radio.board_restarts(lost_power=bool(down.outage_ms))
        is_cleared = bool(down.outage_ms) or (chip.traits.reset_clears_rtc and not down.is_soft)
        judge.clock.restarts(loses_a_moment=is_cleared)
        if is_cleared:
            chip.clear_rtc()
            if not down.is_planned:
                ds3231 = self.injector.ds3231
                judge.loses_time(obviously=not (ds3231 and ds3231.seems_sound))

    def _pass_time(self, until_ms: float, mode: str, is_fed: bool = False) -> None:
        span_ms = max(until_ms - self.now_ms, 0)
        self.judge.clock.sleeps(span_ms)
        if self._has_started:  # A node's first boot is no part of its day.
            self._meter.add(span_ms, mode, bool(self._attempt), self._radio.is_switched_on)
        self._chip.run_until(max(until_ms, self.now_ms), mode, is_fed)

    # What the radios see.

    @property
    def now_ms(self) -> float:
        return self._chip.now_ms

    def has_link(self) -> bool:
        return self.env.loss[self.slots_played] < 1

    def tell_time_ms(self) -> float:
        attempt = self.use_radio()
        if not attempt.heard_time:
            attempt.heard_time, attempt.false_time_ms = True, self.injector.false_time_ms()
        return self.now_ms + attempt.false_time_ms

    def use_radio(self) -> Attempt:
        if self._attempt is None:
            raise Misbehaviour("the node used its radio without having decided to send")
        if not self._attempt.used_radio:
            self._attempt.used_radio = True
            if self._attempt.report.sends:
                self.judge.ground.uses_radio(self._attempt, self.judge.clock.is_exact)
        return self._attempt

    def transmit(self, payload: bytes | None, span_ms: float) -> bool:
        attempt, at_ms = self.use_radio(), self.now_ms + span_ms
        attempt.sessions += 1
        self._meter.sending_s["session"] += span_ms / 1000
        if payload and self.env.gets_through[self.slots_played]:
            if message := self.judge.ground.receive(payload, attempt, at_ms):
                self.judge.readings.received(message, len(payload), at_ms)
            attempt.acknowledged = not self.injector.strikes(Fault.LOST_ACK)
        return attempt.acknowledged

    def wait_until(self, unix_ms: float) -> None:
        self._pass_time(math.ceil(unix_ms), "awake")
        if self.injector.resets_while_sending and self._attempt and self._attempt.sessions:
            self.injector.resets_while_sending = False
            raise GoesDown(self._chip.traits.pin_reset_cause)

    def complain(self, problem: str) -> None:
        """Note a rule that the node broke, unless a fault turns out to excuse it."""
        if self._attempt:
            self._attempt.complaints.append(problem)
        elif self._booting_since_ms is None:
            self.judge.complain(problem)

    # The board's calls.

    def _on_boot(self) -> tuple[str, int, str, str, bool, bool, bool]:
        traits, down = self._chip.traits, self._down
        self._chip.restart()
        self._booting_since_ms, self._was_interrupted, self._decided = self.now_ms, False, None
        self.judge.boots(down.cause, down.is_planned, self.injector.flash.damaged_state_files)
        parts = self._context.hears_time, self._context.hears_time, self.env.run.has_energy_file
        return traits.platform, traits.epoch_s, down.cause, self._chip.rtc_memory.hex(), *parts

    def _on_stopped(self) -> None:
        raise Misbehaviour("the node stopped")

    def _on_spin(self) -> None:
        raise Misbehaviour("the node is busy and never sleeps")

    def _on_sense(self) -> None:
        """Every reply carries what the board senses."""

    def _on_left_for_repl(self) -> None:
        if self._chip.is_watched:
            raise Misbehaviour("the node left its watchdog running, to reset the board mid-upload")
        self._end_attempt(was_cut_short=True)
        self.judge.clock.restarts(loses_a_moment=self._chip.traits.rtc_stops_in_sleep)
        if self._context.bundle.manifest.format < 3:
            # That firmware waits for a tool, which ends its visit with a soft reset.
            cause = self._down.cause if self._chip.traits.soft_reset_keeps_cause else "SOFT"
            raise GoesDown(cause, is_planned=True, is_soft=True)
        if self._chip.timer_due_ms > self.now_ms + _LONGEST_AT_REPL_MS:
            raise Misbehaviour("the node stays at the REPL for over five minutes after a Ctrl-C")
        self._pass_time(self._chip.timer_due_ms, "awake")

    def _on_start_timer(self, number: int, period_ms: int) -> None:
        self._chip.start_timer(number, period_ms)

    def _on_kbd_intr(self, character: int) -> None:
        self._chip.hears_ctrl_c = character == 3

    def _on_set_rtc_memory(self, content_hex: str) -> None:
        self._chip.rtc_memory = bytes.fromhex(content_hex)

    def _on_reset(self) -> None:
        if not self._was_interrupted:
            raise Misbehaviour("the node crashed")
        raise GoesDown(self._chip.traits.own_reset_cause, is_planned=True)

    def _on_start_watchdog(self, timeout_ms: int) -> None:
        self._require_boot_window()
        self._chip.start_watchdog(timeout_ms)

    def _on_set_rtc(self, fields: list[int]) -> None:
        self._chip.set_rtc(fields)

    def _on_i2c_read(self, address: int, register: int, count: int) -> str:
        return self._ds3231().read(address, register, count).hex()

    def _on_i2c_write(self, address: int, register: int, data_hex: str) -> None:
        self._ds3231().write(address, register, bytes.fromhex(data_hex))

    def _on_list_files(self) -> list[tuple[str, int]]:
        return [(name, len(content)) for name, content in self.injector.flash.files.items()]

    def _on_remove_file(self, name: str) -> None:
        self.injector.flash.files.pop(name, None)

    def _on_read_file(self, name: str) -> str | None:
        content = self.injector.flash.files.get(name)
        return None if content is None else content.hex()

    def _on_write_file(self, name: str, content_hex: str, appends: bool) -> int:
        self.state_writes += is_state(name)
        self.judge.habits.writes("backlog" if appends else "state")
        try:
            self.injector.write_file(name, bytes.fromhex(content_hex), appends)
        except GoesDown:
            if appends:
                self.judge.readings.write_torn()
            raise
        return len(self.injector.flash.files[name])

    def _on_read_sensor(
        self, own_hex: str | None = None, problem: str = "", span_ms: int = 0
    ) -> str:
        """With arguments, the user's own sensor file has just been read."""
        node, judge, attempt, report = self._context.node, self.judge, self._attempt, self._decided
        if report is None:
            raise Misbehaviour("the node read its sensor without having decided to")
        if attempt:
            attempt.asked_sensor = True
        if self.injector.strikes(Fault.SENSOR_HANG):
            judge.habits.sensor_hangs()
            self._pass_time(self.now_ms + self._chip.until_watchdog_bites_ms, "awake", is_fed=True)
            raise GoesDown("WDT")
        judge.habits.sensor_answers()
        sampled_ms = self.now_ms
        self._pass_time(sampled_ms + span_ms, "awake")
        if problem:
            raise Misbehaviour(f"your sensor file failed with {problem}")
        if self.injector.strikes(Fault.SENSOR_ERROR):
            judge.counters.happens("sensor_errors")
            judge.habits.allow("state")
            raise DeviceError("no sensor")
        size_bytes = node.reading_bytes if node.sample_every else _READING_BYTES
        reading = (
            self._context.rng.randbytes(size_bytes) if own_hex is None else bytes.fromhex(own_hex)
        )
        if attempt:
            attempt.reading = reading
        if report.samples:
            self._meter.samples += 1
            judge.readings.sampled(reading, report, sampled_ms)
        return reading.hex()

    def _on_decided(self, facts: list[int]) -> None:
        self._decided = report = Facts(*facts[:15])  # type: ignore[arg-type]
        self.wake_ups += 1
        is_planned = self.judge.decided(report)
        if report.sends or report.listens:
            self._attempt = Attempt(self.slots_played, report, is_planned)
            self._meter.attempts += report.sends
            self._radio.begin(self._attempt, self.injector.radio_trouble())

    def _on_rests(self, facts: list[int]) -> None:
        self._end_attempt(was_cut_short=False)
        self._require_boot_window()
        self._booting_since_ms, self._decided, self._has_started = None, None, True
        ds3231 = self.injector.ds3231
        report = Facts(*facts[:15])  # type: ignore[arg-type]
        self.judge.rests(report, self._chip.is_watched, bool(ds3231 and ds3231.is_right))

    def _on_sleep(self, span_ms: int, mode: str) -> tuple[int, float, float] | None:
        """Returns a lease: how many more such naps, and what each adds to ticks and RTC."""
        chip, traits = self._chip, self._chip.traits
        self._check_sleep(mode, span_ms)
        is_deep = mode == "deep"
        upsets_uart = mode != "awake" and traits.sleep_upsets_uart
        self._radio.board_sleeps(upsets_uart, is_deep and traits.deep_sleep_releases_pins)
        left_ms: float = chip.actual_sleep_ms(span_ms, mode)
        if self._attempt:
            self._pass_time(chip.end_of_sleep_ms(left_ms, mode), mode)
            return None
        while True:
            wake_ms = min(chip.end_of_sleep_ms(left_ms, mode), self.env.end_ms)
            due_ms, fault = self.injector.next_for_sleeper(mode, self._booting_since_ms is not None)
            if due_ms >= wake_ms:
                break
            left_ms -= chip.counted_ms(max(due_ms, self.now_ms), mode)
            self._pass_time(due_ms, mode)
            self.injector.strike_sleeper(fault)
        self._pass_time(wake_ms, mode)
        if self.now_ms >= self.env.end_ms:
            self.judge.goes_down(self.env.end_ms)
            self._is_over = True
        if self._is_over or is_deep:
            raise GoesDown("DEEPSLEEP")
        naps = int((min(due_ms, self.env.end_ms) - self.now_ms) / (_LEASE_MARGIN * span_ms or 1))
        ticks_ms, rtc_ms = chip.counts_ms(span_ms, mode)
        return (naps, ticks_ms, rtc_ms) if naps > 0 and chip.is_watched else None

    def _on_napped(self, count: int, span_ms: int, mode: str) -> None:
        self._pass_time(self._chip.end_of_sleep_ms(count * span_ms, mode), mode, is_fed=True)

    # Checks.

    def _check_sleep(self, mode: str, span_ms: int) -> None:
        if self.injector.ds3231 and mode == "awake" and span_ms < 1000:
            return  # It waits for a whole second, to set that clock.
        if self._booting_since_ms is None and self._attempt is None:
            self.judge.habits.sleeps(mode)
        elif self._booting_since_ms is not None:
            if mode != "awake":
                self._require_boot_window()
            if self.now_ms - self._booting_since_ms > _LONGEST_BOOT_MS:
                raise Misbehaviour("the node did not get going again after its boot")
            if self._radio.is_switched_on and not self._context.is_format_1:
                self.judge.complain("left the modem on while it booted")
        if mode == "deep" and self._chip.traits.reset_clears_rtc:
            raise Misbehaviour("the node slept deeply, which costs this chip the time")

    def _ds3231(self) -> EmulatedDS3231:
        if self.injector.ds3231 is None:
            raise Misbehaviour("the node used I2C, though it has no node.rtc")
        return self.injector.ds3231

    def _end_attempt(self, was_cut_short: bool) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt:
            attempt.was_cut_short = was_cut_short
            attempt.is_disturbed |= was_cut_short
            self._radio.end(attempt)
            self.judge.attempted(attempt)

    def _require_boot_window(self) -> None:
        since_ms, woke = self._booting_since_ms, self._down.cause == "DEEPSLEEP"
        window_ms = _SHORTEST_WAKE_WINDOW_MS if woke else _SHORTEST_BOOT_WINDOW_MS
        if since_ms is not None and self.now_ms - since_ms < window_ms:
            raise Misbehaviour("the node left no time after its boot for mpremote to get in")
