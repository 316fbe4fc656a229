"""One run of a node: answers the board's calls, lets time pass, and tells the judge."""

import math
from collections.abc import Callable
from typing import Any

from qaoi_field.downlink.keys import KEY_BYTES
from qaoi_hil.context import Context
from qaoi_hil.faults.injector import BROKEN_SLEEP_MS, GoesDown, Injector, Interrupt
from qaoi_hil.faults.kinds import Fault
from qaoi_hil.faults.mail import Mail
from qaoi_hil.hardware.chip import Chip, DeviceError, Misbehaviour
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.hardware.flash import BLOCK_BYTES, FREE_BLOCKS, is_backlog, is_state
from qaoi_hil.hardware.meter import Meter
from qaoi_hil.hardware.modem import DOWNLOAD_MS, Download
from qaoi_hil.hardware.radios import PLAYED
from qaoi_hil.judging.attempt import Attempt, Boot, Facts
from qaoi_hil.judging.judge import Judge
from qaoi_hil.judging.totals import Total
from qaoi_hil.judging.updates import UpdateJudge
from qaoi_hil.wire.link import Link
from qaoi_hil.world.draws import Environment
from qaoi_hil.world.owner import Owner

# So that the run's slot 0 is the first to begin after the node's boot window of 20 s.
_HEAD_START_MS = 20_500
_SHORTEST_BOOT_WINDOW_MS, _SHORTEST_WAKE_WINDOW_MS = 15_000, 900
_LONGEST_BOOT_MS = 30_000
_REBOOT_MS = 300
_LONGEST_AT_REPL_MS = 300_000
_MOST_CALLS_WITHOUT_TIME, _MOST_CALLS_TO_BUILD_A_PLAN = 1_000, 100_000
_READING_BYTES = 6
_LEASE_MARGIN = 1.1  # For the slowest clock.


class Emulator:
    def __init__(self, context: Context, env: Environment, meter: Meter) -> None:
        self.env, self._context, self._meter = env, context, meter
        self._flashed, self._first_env = context, env
        self._chip = Chip(context.traits, env.start_ms - _HEAD_START_MS, context.rng)
        self.judge = Judge(context, env, lambda: self._chip.now_ms)
        self.injector = Injector(context, self._chip, self.judge)
        self.owner: Owner | None = None
        self.updates: UpdateJudge | None = None
        if context.node.downlink:
            self._prepare_downlink()
        self._mail = Mail(self.owner, self.injector, context.rng)
        self._harvested_before, self._plan_is_dead = 0, False
        self._radio = PLAYED[context.node.radio](self, context.node, context.rng)
        self._attempt: Attempt | None = None
        self._decided: Facts | None = None
        self._decided_ms = 0.0
        self._booting_since_ms: float | None = None
        self._down = GoesDown("PWRON")
        self._was_interrupted = self._is_over = self._has_started = False
        self._browns_out = self._is_recovering = self._interrupts_again = False
        self._is_last_rest = self._is_resting = False
        self.read_own_sensor = False
        self._sensor_s = 0.0

    def _prepare_downlink(self) -> None:
        context, judge, flash = self._context, self.judge, self.injector.flash
        flash.prepare_for_updates(key := context.rng.randbytes(KEY_BYTES))
        if context.update and not self.env.run.drill:
            self.owner = Owner(context.bundle, context.update.bundle, key, self.env.start_ms)
        self.updates = UpdateJudge(context, self.owner, flash, judge.totals, judge.complain)

    def play(self, link: Link, goes_on: Callable[[int, float], bool]) -> bool:
        """Serve the board until the run ends; False if the node could not go on.

        `goes_on` is told the slots played and the real seconds spent in the user's sensor file.
        It may end the run at the node's next rest.
        """
        idle_calls = 0
        try:
            while not self._is_over:
                before_ms = self.now_ms
                self._serve_call(link)
                idle_calls = idle_calls + 1 if self.now_ms == before_ms else 0
                builds = self.owner and self._booting_since_ms is not None
                if idle_calls > (
                    _MOST_CALLS_TO_BUILD_A_PLAN if builds else _MOST_CALLS_WITHOUT_TIME
                ):
                    self._on_spin()
                if self._attempt and self.env.slot_at(self.now_ms) > self._attempt.slot + 3:
                    raise Misbehaviour("the node's attempt does not end")
                if not idle_calls:
                    slots = self._first_env.clipped(self._first_env.slot_at(self.now_ms))
                    self._is_last_rest = not goes_on(slots, self._sensor_s)
        except Misbehaviour as problem:
            said = "".join(f"\n    {line}" for line in link.console)
            self.judge.fail(f"{problem}; it printed:{said}" if said else str(problem))
        self.judge.stage.slots_played = self.slots_played
        return self._is_over

    @property
    def slots_played(self) -> int:
        return self.env.clipped(self.env.slot_at(self._chip.now_ms))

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
            outcome, value = "error", error.args[0]
        except Interrupt:
            # Tools send Ctrl-C twice, so another comes while the node writes down its time.
            self._interrupts_again = self._context.format >= 3 and not self._was_interrupted
            outcome, self._was_interrupted, self._is_resting = "interrupt", True, False
        except GoesDown as down:
            outcome = "reset"
            self._go_down(down)
        if fed is not None:
            env, slot = self.env, self.slots_played
            sensed = (
                self._harvested_before + env.harvested[slot],
                env.channel[slot],
                env.query[slot],
            )
            has_input = int(self._radio.has_output)
            link.reply(outcome, value, (*self._chip.readings(), *sensed, has_input))

    def _go_down(self, down: GoesDown) -> None:
        if self._is_over:
            return
        chip, judge, self._down = self._chip, self.judge, down
        self._end_attempt(was_cut_short=True)
        chip.restart()
        if down.cause != "DEEPSLEEP":
            self._is_recovering = True
        if down.outage_ms:
            judge.setbacks.add(silent_ms=down.outage_ms)
            self._pass_time(chip.now_ms + down.outage_ms, "off")
        self._pass_time(chip.now_ms + _REBOOT_MS, "awake")
        if down.cause != "DEEPSLEEP":
            self._radio.board_restarts(lost_power=bool(down.outage_ms))
        traits = chip.traits
        is_cleared = bool(down.outage_ms) or (traits.reset_clears_rtc and not down.is_soft)
        is_cleared |= down.is_by_pin and traits.reset_pin_clears_rtc
        judge.clock.restarts(down.cause == "DEEPSLEEP", is_cleared or traits.rtc_stops_in_sleep)
        if is_cleared:
            chip.clear_rtc()
            if not down.is_planned:
                ds3231 = self.injector.reach_ds3231()
                judge.time_is_cleared(bool(ds3231 and ds3231.seems_sound))

    def _pass_time(self, until_ms: float, mode: str, is_fed: bool = False) -> None:
        span_ms = max(until_ms - self.now_ms, 0)
        self.judge.passes(span_ms, mode, self._is_resting)
        if self._has_started and mode != "off":  # A node's first boot is no part of its day.
            attempt, task = self._attempt, "recovering" if self._is_recovering else "resting"
            if attempt:
                task = (
                    "sending" if attempt.report.sends and not self._is_recovering else "recovering"
                )
            self._meter.add(span_ms, mode, task, self._radio.is_switched_on)
        self._chip.run_until(self.now_ms + span_ms, "awake" if mode == "off" else mode, is_fed)

    def _stands_still(self, span_ms: float) -> None:
        """A fault keeps the board awake, and the node from its work."""
        self._is_recovering, self._is_resting = True, False
        self.judge.setbacks.add(silent_ms=span_ms)
        self._pass_time(self.now_ms + span_ms, "awake", is_fed=True)

    # What the radios see.

    @property
    def now_ms(self) -> float:
        return self._chip.now_ms

    def has_link(self) -> bool:
        is_up = self.env.loss[self.slots_played] < 1 and not self._plan_is_dead
        return is_up and not self.injector.lasts(Fault.DEAD_ANTENNA)

    def tell_time_ms(self, is_usable: bool) -> float:
        attempt = self.use_radio()
        attempt.false_time_ms = attempt.false_time_ms or self.injector.false_time_ms()
        attempt.heard_time |= is_usable
        return self.now_ms + attempt.false_time_ms

    def use_radio(self) -> Attempt:
        if self._attempt is None:
            raise Misbehaviour("the node used its radio without having decided to")
        if not self._attempt.used_radio:
            self._attempt.used_radio = True
            if self._attempt.report.sends:
                self.judge.ground.uses_radio(self._attempt)
        return self._attempt

    def transmit(self, payload: bytes | None, span_ms: float) -> bool:
        attempt, at_ms = self.use_radio(), self.now_ms + span_ms
        attempt.sessions += 1
        self._mail.before_session(self.now_ms)
        self._browns_out = self.injector.lasts(Fault.BROWN_OUT)
        if self._browns_out:
            return False
        self._meter.add(span_ms, "session", "recovering" if self._is_recovering else "sending")
        if payload and self.env.gets_through[self.slots_played] and self.has_link():
            if message := self.judge.ground.receive(payload, attempt, at_ms):
                self.judge.readings.received(message, len(payload), at_ms)
                if self.updates:
                    self.updates.received(message)
                if self.owner:
                    self.owner.hears(message, at_ms)
            attempt.acknowledged = not self.injector.strikes(Fault.LOST_ACK)
        return attempt.acknowledged

    def download(self) -> Download | None:
        if not (self.updates and (download := self._mail.fetch(self.now_ms))):
            return None
        self._meter.downloads += 1
        self._meter.add(DOWNLOAD_MS * self._context.has_modem, "session", "sending")
        if not download.is_lost:
            self.updates.fetches(self.use_radio(), download.message)
        return download

    def wait_until(self, unix_ms: float) -> None:
        if self._browns_out:
            self._browns_out = False
            self._radio.board_browns_out()
            self.judge.totals.add(Total.RESETS)
            raise GoesDown("PWRON")
        self._pass_time(math.ceil(unix_ms), "awake")
        if self.injector.resets_while_sending and self._attempt and self._attempt.sessions:
            self.injector.resets_while_sending = False
            raise GoesDown(self._chip.traits.pin_reset_cause, is_by_pin=True)

    def complain(self, problem: str) -> None:
        """Note a rule that the node broke, unless a fault turns out to excuse it."""
        if self._attempt:
            self._attempt.complaints.append(problem)
        elif self._booting_since_ms is None:
            self.judge.complain(problem)

    # The board's calls.

    def _on_boot(self) -> tuple[str, int, str, str, tuple[bool, ...]]:
        chip, down, run, hears_time = self._chip, self._down, self.env.run, self._context.hears_time
        chip.restart()
        self._booting_since_ms, self._was_interrupted, self._decided = self.now_ms, False, None
        self._is_resting = self._interrupts_again = False
        is_stale = self.injector.state_is_unsaved and not chip.rtc_memory
        is_in_memory = self.injector.state_is_unsaved and not is_stale
        damaged_files = 0 if is_in_memory else self.injector.flash.damaged_state_files
        boot = Boot(down.cause, down.is_planned, damaged_files, is_stale)
        if self.updates:
            runs_new = self.injector.flash.has_later_plan
            self._put_in_force(self._flashed.update if runs_new else self._flashed)
            self.updates.boots(boot, runs_new, self.now_ms, self.judge.clock.bound_ms)
        self.judge.boots(boot)
        parts = hears_time, hears_time and run.radio_listens, run.has_energy_file, not run.drill
        traits, memory = chip.traits, chip.rtc_memory.hex()
        return traits.platform, traits.epoch_s, down.cause, memory, (*parts, bool(self.updates))

    def _put_in_force(self, context: Context | None) -> None:
        if context is self._context:
            return
        if not (context and self.owner):
            raise Misbehaviour("the node changed to a plan that it was not sent")
        old = self.judge.stage
        self.judge.changes_plan(context, self._first_env.end_ms)
        if not old.env.model.energy.steady:
            self._harvested_before += old.env.harvested[old.slots_played]
        if self._plan_is_dead:
            old.setbacks.add(silent_ms=old.slots_played * old.env.slot_ms)
        self._context, self.env = context, self.judge.stage.env
        is_new = context is not self._flashed
        self._plan_is_dead = is_new and Fault.DEAD_PLAN in self.env.run.schedule.strikes
        if self._plan_is_dead:
            self.injector.strikes(Fault.DEAD_PLAN)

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
        if self._context.format < 3:
            # That firmware waits for a tool, which ends its visit with a soft reset.
            cause = self._down.cause if self._chip.traits.soft_reset_keeps_cause else "SOFT"
            raise GoesDown(cause, is_planned=True, is_soft=True)
        if self._chip.timer_due_ms > self.now_ms + _LONGEST_AT_REPL_MS:
            raise Misbehaviour("the node stays at the REPL for over five minutes after a Ctrl-C")
        self._stands_still(self._chip.timer_due_ms - self.now_ms)

    def _on_start_timer(self, number: int, period_ms: int) -> None:
        self._chip.start_timer(number, period_ms)

    def _on_kbd_intr(self, character: int) -> None:
        self._chip.hears_ctrl_c = character == 3

    def _on_set_rtc_memory(self, content_hex: str) -> None:
        self._chip.rtc_memory = bytes.fromhex(content_hex)

    def _on_reset(self) -> None:
        if not self._was_interrupted:
            self._end_attempt(was_cut_short=False)
            if not (self.updates and self.updates.restarts(self.injector.flash.has_later_plan)):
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
        return self.injector.flash.listing()

    def _on_free_blocks(self) -> tuple[int, int]:
        is_full = self.injector.lasts(Fault.FULL_DISK)
        if is_full and self.updates:
            self.updates.flash_failed = True
        return BLOCK_BYTES, 0 if is_full else FREE_BLOCKS

    def _on_make_folder(self, name: str) -> None:
        self.injector.flash.folders.add(name)

    def _on_remove_file(self, name: str) -> None:
        self.injector.flash.remove(name)

    def _on_read_file(self, name: str, start: int, size: int) -> str | None:
        content = self.injector.flash.files.get(name)
        return None if content is None else content[start : start + size].hex()

    def _on_write_file(self, name: str, content_hex: str, appends: bool) -> int:
        if self._interrupts_again and self._chip.hears_ctrl_c:
            raise Interrupt
        other = Total.BACKLOG_WRITES if is_backlog(name) else Total.UPDATE_WRITES
        self.judge.totals.add(Total.STATE_WRITES if is_state(name) else other)
        try:
            self.injector.write_file(name, bytes.fromhex(content_hex), appends)
        except (GoesDown, DeviceError) as failure:
            if self.updates and isinstance(failure, DeviceError):
                self.updates.flash_failed = True
            if is_backlog(name):
                self.judge.readings.write_fails()
            elif self._attempt and not self._attempt.used_radio:
                self._attempt.is_disturbed = True  # It may give up what it cannot record.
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
            judge.upkeep.sensor_hangs()
            self._stands_still(self._chip.until_watchdog_bites_ms)
            raise GoesDown("WDT")
        sampled_ms = self.now_ms
        self.read_own_sensor |= own_hex is not None
        self._sensor_s += span_ms / 1000
        self._decided_ms += span_ms
        self._pass_time(sampled_ms + span_ms, "awake")
        if attempt:
            attempt.sensor_ms = span_ms
        if problem:
            raise Misbehaviour(f"your sensor file failed with {problem}")
        if self.injector.strikes(Fault.SENSOR_ERROR):
            judge.counters.happens("sensor_errors")
            judge.totals.allow(Total.STATE_WRITES)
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
        self._decided = report = _facts(facts)
        self._is_resting, self._decided_ms = False, self.now_ms
        self.injector.reach_ds3231()
        by_table = self.judge.decided(report)
        if report.sends or report.listens:
            self._attempt = Attempt(
                self.slots_played, self.now_ms, report, by_table and report.sends
            )
            self._attempt.had_link = self.has_link()
            trouble = self.injector.radio_trouble(report.sends)
            self._radio.begin(self._attempt, trouble)
            self._is_recovering = bool(trouble.hang or trouble.delay_ms or trouble.is_noisy)
            self._meter.attempts[self._is_recovering] += report.sends

    def _on_rests(self, facts: list[int]) -> None:
        self._end_attempt(was_cut_short=False)
        self._require_boot_window()
        if self.updates:
            self.updates.rests()
        self._booting_since_ms, self._decided = None, None
        self._has_started = self._is_resting = True
        chip, ds3231, report = self._chip, self.injector.reach_ds3231(), _facts(facts)
        self._is_recovering = bool(report.time_lost) or not self.judge.upkeep.has_light_sleep
        has_memory = chip.traits.has_rtc_memory and self._context.format >= 3
        can_keep_state = has_memory or not self.injector.state_is_unsaved
        self.judge.rests(report, chip.is_watched, ds3231, can_keep_state)

    def _on_sleep(self, span_ms: int, mode: str) -> tuple[int, float, float] | None:
        """Returns a lease: how many more such naps, and what each adds to ticks and RTC."""
        chip, traits = self._chip, self._chip.traits
        self._check_sleep(mode)
        has_shown_enough = self.judge.ground.arrivals or self.env.run.drill
        if self._is_last_rest and self._is_resting and has_shown_enough:
            self._end()
        if mode == "light" and self.injector.lasts(Fault.BROKEN_LIGHT_SLEEP):
            self.judge.upkeep.has_light_sleep = False
            self.judge.totals.add(Total.RESETS)
            self.judge.totals.check()
            self._stands_still(BROKEN_SLEEP_MS)
            if self.now_ms >= self.env.end_ms:
                self._end()
            raise GoesDown("WDT")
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
            self._end()
        if is_deep:
            raise GoesDown("DEEPSLEEP")
        naps = int((min(due_ms, self.env.end_ms) - self.now_ms) / (_LEASE_MARGIN * span_ms or 1))
        ticks_ms, rtc_ms = chip.counts_ms(span_ms, mode)
        return (naps, ticks_ms, rtc_ms) if naps > 0 and chip.is_watched else None

    def _on_napped(self, count: int, span_ms: int, mode: str) -> None:
        self._pass_time(self._chip.end_of_sleep_ms(count * span_ms, mode), mode, is_fed=True)

    # Checks.

    def _end(self) -> None:
        self.judge.ends()
        self._is_over = True
        raise GoesDown("DEEPSLEEP")

    def _check_sleep(self, mode: str) -> None:
        if self._booting_since_ms is not None:
            if mode != "awake":
                self._require_boot_window()
            if self.now_ms - self._booting_since_ms > _LONGEST_BOOT_MS:
                raise Misbehaviour("the node did not get going again after its boot")
            if self._radio.is_switched_on and self._context.format > 1:
                self.judge.complain("left the modem on while it booted")
        is_idle = self._decided and not (self._attempt or self._was_interrupted)
        if is_idle and self.now_ms - self._decided_ms > _LONGEST_BOOT_MS:
            raise Misbehaviour("the node sleeps without having said until when")
        if mode == "deep" and self._chip.traits.reset_clears_rtc:
            raise Misbehaviour("the node slept deeply, which costs this chip the time")

    def _ds3231(self) -> EmulatedDS3231:
        if (ds3231 := self.injector.reach_ds3231()) is None:
            raise Misbehaviour("the node used I2C, though it has no node.rtc")
        return ds3231

    def _end_attempt(self, was_cut_short: bool) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt:
            slots = self.env.loss[attempt.slot : self.slots_played + 1]
            attempt.had_link &= max(slots) < 1 and self.has_link()
            attempt.was_cut_short = was_cut_short
            attempt.is_disturbed |= was_cut_short
            self._radio.end(attempt)
            self.judge.attempted(attempt)
            if self.updates:
                self.updates.attempted(attempt, self.judge.clock.is_confirmed)

    def _require_boot_window(self) -> None:
        since_ms, woke = self._booting_since_ms, self._down.cause == "DEEPSLEEP"
        window_ms = _SHORTEST_WAKE_WINDOW_MS if woke else _SHORTEST_BOOT_WINDOW_MS
        if since_ms is not None and self.now_ms - since_ms < window_ms:
            raise Misbehaviour("the node left no time after its boot for mpremote to get in")


def _facts(values: list[Any]) -> Facts:
    """Later firmware may report more."""
    return Facts(*values[: len(Facts._fields)])
