"""One run of a node from its first boot: answers the board's calls, and injects the faults."""

import math
from collections import defaultdict
from typing import Any

from qaoi_hil.chip import Chip, Misbehaviour
from qaoi_hil.faults import Fault
from qaoi_hil.ground import Attempt, Ground
from qaoi_hil.judge import Judge, Report
from qaoi_hil.link import Link
from qaoi_hil.radios import CustomRadio, RadioError, RockBlock
from qaoi_hil.trial import Trial
from qaoi_hil.world import World

# The run's slot 0 is the first that begins after the node's boot window.
_BOOT_WINDOW_MS = 20_000
_SHORTEST_BOOT_WINDOW_MS = 2_000
_LONGEST_BOOT_MS = 30_000
_REBOOT_MS = 300
_MOST_CALLS_WITHOUT_TIME = 1_000
_READING_BYTES = 6

_LARGEST_DRIFT = 0.005
_JUMP_RANGE_SLOTS = (3, 500)
_OUTAGE_RANGE_SLOTS = (0.1, 30)
_SLEEP_FAULTS = (
    Fault.RESET,
    Fault.CLOCK_JUMP,
    Fault.CLOCK_DRIFT,
    Fault.CORRUPT_STATE,
    Fault.CTRL_C,
)


class _Unwind(Exception):
    """Ends the board's call with a "reset" or an "interrupt"."""


class Rig:
    def __init__(self, trial: Trial, run: int, world: World) -> None:
        self.world, self._trial, self._run = world, trial, run
        self._rng, self._schedule = trial.rng, trial.schedule
        self._slots_before, self._all_slots = sum(trial.run_slots[:run]), sum(trial.run_slots)
        self._chip = Chip(trial.traits, world.start_ms - _BOOT_WINDOW_MS - 500, trial.rng)
        self.judge = Judge(trial.policy, trial.fallback, world, self._mismatch)
        self.ground = Ground(world, self._fail)
        self.struck: dict[int, list[Fault]] = defaultdict(list)
        settings = trial.policy.scenario.tables.node
        is_rockblock = settings.radio == "rockblock"
        self._radio = RockBlock(self, settings, trial.rng) if is_rockblock else CustomRadio(self)
        self._files: dict[str, bytes] = {}
        self._attempt: Attempt | None = None
        self._booted_ms: float | None = None
        self._woke_from_deep_sleep = self._was_interrupted = self._is_over = False
        self._resets_in_next_attempt = False

    def play(self, link: Link) -> bool:
        """Serve the board until the run ends; False if the node could not go on."""
        try:
            idle_calls = 0
            while not self._is_over:
                before_ms = self.now_ms
                self._serve_call(link)
                idle_calls = idle_calls + 1 if self.now_ms == before_ms else 0
                if idle_calls > _MOST_CALLS_WITHOUT_TIME:
                    raise Misbehaviour("the node is busy and never sleeps")
        except Misbehaviour as problem:
            said = "".join(f"\n    {line}" for line in link.console)
            self._fail(self._slot, f"{problem}; it last printed:{said}" if said else str(problem))
        return self._is_over

    @property
    def slots_played(self) -> int:
        return self.world.clipped(self._slot)

    def ages_at_queries(self, ages: list[int]) -> list[int]:
        return self.world.ages_at_queries(ages[: self.slots_played + 1])

    def _serve_call(self, link: Link) -> None:
        fed, name, arguments = link.receive()
        if fed:
            self._chip.feed_watchdog()
        outcome = "ok"
        handler = getattr(self, f"_on_{name}", None) or getattr(self._radio, name, None)
        if handler is None:
            raise Misbehaviour(f"the node used {name}, which this plan's radio does not have")
        try:
            value = handler(*arguments)
        except _Unwind as unwind:
            outcome, value = str(unwind), None
        except RadioError as error:
            outcome, value = "error", str(error)
        if fed is not None:
            world, slot = self.world, self.slots_played
            sensed = world.harvested[slot], world.channel[slot], world.query[slot]
            link.reply(outcome, value, (*self._chip.readings(), *sensed))

    # What the radios see.

    @property
    def now_ms(self) -> float:
        return self._chip.now_ms

    def has_link(self) -> bool:
        return self.world.loss[self.slots_played] < 1

    def use_radio(self) -> Attempt:
        if self._attempt is None:
            raise Misbehaviour("the node used its radio without having decided to send")
        if not self._attempt.used_radio:
            self._attempt.used_radio = True
            self.ground.spend(self._attempt)
        return self._attempt

    def transmit(self, payload: bytes) -> bool:
        attempt = self.use_radio()
        attempt.transmissions += 1
        if self.world.gets_through[self.slots_played]:
            self.ground.receive(payload, attempt)
            attempt.acknowledged = not self._strikes(Fault.LOST_ACK)
        return attempt.acknowledged

    def wait_until(self, unix_ms: float) -> None:
        self._pass_time(max(unix_ms, self.now_ms), "awake")
        if self._resets_in_next_attempt and self._attempt and self._attempt.transmissions:
            self._resets_in_next_attempt = False
            self._reset()

    def complain(self, problem: str) -> None:
        """Note a rule that the node broke, unless a fault turns out to excuse it."""
        if self._attempt:
            self._attempt.complaints.append(problem)
        elif self._booted_ms is None:
            self._fail(self._slot, f"the node {problem}")

    # The board's calls.

    def _on_boot(self) -> tuple[str, int, bool]:
        self._chip.restart()
        self._booted_ms, self._was_interrupted = self.now_ms, False
        woke, self._woke_from_deep_sleep = self._woke_from_deep_sleep, False
        return self._chip.traits.platform, self._chip.traits.epoch_s, woke

    def _on_stopped(self) -> None:
        if not self._was_interrupted:
            raise Misbehaviour("the node stopped")

    def _on_reset(self) -> None:
        if not self._was_interrupted:
            raise Misbehaviour("the node crashed")
        self._reset(is_planned=True)

    def _on_start_watchdog(self, timeout_ms: int) -> None:
        self._require_boot_window()
        self._chip.start_watchdog(timeout_ms)

    def _on_set_rtc(self, fields: list[int]) -> None:
        self._chip.set_rtc(fields)

    def _on_read_file(self, name: str) -> str | None:
        return self._files[name].hex() if name in self._files else None

    def _on_write_file(self, name: str, content_hex: str) -> None:
        self._trial.state_writes += 1
        content = bytes.fromhex(content_hex)
        if not self._strikes(Fault.POWER_CUT):
            self._files[name] = content
            return
        # FAT keeps a part of the new content, and littlefs all of the old.
        torn = content[: self._rng.randrange(len(content) or 1)]
        self._files[name] = self._rng.choice((torn, self._files.get(name, b"")))
        self._reset(outage_ms=self._rng.uniform(*_OUTAGE_RANGE_SLOTS) * self.world.slot_ms)

    def _on_read_sensor(self) -> str:
        if self._strikes(Fault.SENSOR_ERROR):
            self._note_sample(None)
            raise RadioError("no sensor")
        self._note_sample(reading := self._rng.randbytes(_READING_BYTES))
        return reading.hex()

    def _on_decided(self, *values: Any) -> None:
        *state, sends = values
        self._trial.wake_ups += 1
        self.judge.decided(Report(*state), sends, self.now_ms)
        if sends:
            hangs, is_noisy = self._strikes(Fault.MODEM_HANG), self._strikes(Fault.SERIAL_NOISE)
            self._attempt = Attempt(self._slot, self.judge.on_fallback, self.judge.clock.error_ms)
            self._attempt.is_disturbed = hangs or is_noisy
            self._radio.begin(self._attempt, hangs, is_noisy)

    def _on_rests(self, *values: Any) -> None:
        self._end_attempt(was_cut_short=False)
        self._require_boot_window()
        has_booted, self._booted_ms = self._booted_ms is not None, None
        self.judge.rests(Report(*values[:-1]), self.now_ms, has_booted)

    def _on_sleep(self, span_ms: int, mode: str) -> None:
        if self._booted_ms is not None and self.now_ms - self._booted_ms > _LONGEST_BOOT_MS:
            raise Misbehaviour("the node did not get going again after its boot")
        if mode == "deep":
            self._radio.check_asleep(self._chip.traits.deep_sleep_releases_pins)
        wake_ms = min(self._chip.wake_time_ms(span_ms, mode), self.world.end_ms)
        fault = min(_SLEEP_FAULTS, key=self._schedule.due_slot)
        due_slot = self._schedule.due_slot(fault) - self._slots_before
        due_ms = max(self.world.start_ms + due_slot * self.world.slot_ms, self.now_ms)
        # Nothing is left of a drift but its rate, so it need not end the sleep.
        is_due = due_ms < wake_ms and not (fault is Fault.CTRL_C and mode == "deep")
        is_cut_short = is_due and fault is not Fault.CLOCK_DRIFT
        self._pass_time(due_ms if is_cut_short else wake_ms, mode)
        if self._trial.progress:
            self._trial.progress(self._slots_before + self.slots_played, self._all_slots)
        if is_due:
            self._take(fault)
            self._strike_sleeper(fault)
        if self.now_ms >= self.world.end_ms:
            self.judge.goes_down(self.world.end_ms)
            self._is_over = True
            raise _Unwind("reset")
        if mode == "deep":
            self._woke_from_deep_sleep = True
            if self._chip.traits.reset_clears_rtc:
                self._chip.clear_rtc()
            raise _Unwind("reset")

    # Faults.

    def _strikes(self, fault: Fault) -> bool:
        is_due = self._schedule.due_slot(fault) <= self._slots_before + self._slot
        if is_due:
            self._take(fault)
        return is_due

    def _take(self, fault: Fault) -> None:
        self._schedule.take(fault)
        self.struck[self.slots_played].append(fault)

    def _strike_sleeper(self, fault: Fault) -> None:
        rng, chip = self._rng, self._chip
        if fault is Fault.CLOCK_DRIFT:
            chip.drift = rng.uniform(-_LARGEST_DRIFT, _LARGEST_DRIFT)
        elif fault is Fault.CTRL_C:
            self.judge.goes_down(self.now_ms)
            self._was_interrupted = True
            raise _Unwind("interrupt")
        elif fault is Fault.CLOCK_JUMP:
            jump_ms = rng.choice((-1, 1)) * rng.uniform(*_JUMP_RANGE_SLOTS) * self.world.slot_ms
            self.judge.goes_down(self.now_ms)
            chip.rtc_ms += jump_ms
            self._lend(abs(jump_ms))
            self.judge.clock.lose(obviously=False)
            self._reset()
        elif fault is Fault.CORRUPT_STATE:
            names = [name for name, content in self._files.items() if content]
            for name in rng.sample(names, min(len(names), rng.randint(1, 2))):
                content = bytearray(self._files[name])
                content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
                self._files[name] = bytes(content)
            self.judge.goes_down(self.now_ms, state_is_open=True)
            if self.judge.clock.error_ms:
                # The file that is left may date from before the clock was put right.
                self.judge.clock.lose(obviously=False)
            self._reset()
        elif rng.random() < 0.5:
            self._resets_in_next_attempt = True
        else:
            self._reset()

    def _reset(self, outage_ms: float = 0, is_planned: bool = False) -> None:
        chip, judge = self._chip, self.judge
        self._end_attempt(was_cut_short=True)
        judge.goes_down(self.now_ms)
        chip.restart()
        self._pass_time(self.now_ms + outage_ms + _REBOOT_MS, "awake")
        if outage_ms:
            self._radio.power_cut()
        if outage_ms or chip.traits.reset_clears_rtc:
            chip.clear_rtc()
            if is_planned:
                judge.clock.error_ms += _REBOOT_MS + 1000
                self._lend(_REBOOT_MS + 1000)
            else:
                judge.clock.lose(obviously=True)
                self._lend(1)
        judge.goes_down(self.now_ms)
        raise _Unwind("reset")

    def _pass_time(self, until_ms: float, mode: str) -> None:
        if drift_ms := abs(self._chip.drift) * (until_ms - self.now_ms):
            self.judge.clock.error_ms += drift_ms
            self._lend(drift_ms)
        self._chip.run_until(until_ms, mode)

    def _lend(self, clock_error_ms: float) -> None:
        """A node that earns its tokens by the clock cannot help what a wrong clock is worth."""
        energy = self.world.model.energy
        if energy.steady:
            worth = clock_error_ms / self.world.slot_ms * float(energy.rate)
            self.ground.overdraft += min(worth, energy.bucket)

    # Checks.

    def _note_sample(self, reading: bytes | None) -> None:
        if self._attempt:
            self._attempt.reading, self._attempt.sampled_ms = reading, self.now_ms

    def _end_attempt(self, was_cut_short: bool) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt is None:
            return
        attempt.is_disturbed |= was_cut_short
        self._radio.end(attempt)
        problems = [] if attempt.is_disturbed else attempt.complaints
        if attempt.transmissions > 1:
            problems.append(f"transmitted {attempt.transmissions} times for one token")
        if not attempt.used_radio and not was_cut_short:
            problems.append("decided to send, and did not")
        if self._slot > attempt.slot and not (was_cut_short or self.judge.clock.error_ms):
            problems.append("was still sending when the slot ended")
        for problem in problems:
            self._fail(attempt.slot, f"the node {problem}")
        acknowledged = None if attempt.is_disturbed else attempt.acknowledged
        self.judge.attempted(acknowledged, attempt.heard_time)

    def _require_boot_window(self) -> None:
        booted_ms = -math.inf if self._booted_ms is None else self._booted_ms
        if self.now_ms - booted_ms < _SHORTEST_BOOT_WINDOW_MS * (1 - 2 * _LARGEST_DRIFT):
            raise Misbehaviour("the node left no time after its boot for mpremote to get in")

    @property
    def _slot(self) -> int:
        return self.world.slot_at(self._chip.now_ms)

    def _mismatch(self, slot: int, problem: str) -> None:
        self._trial.mismatches += 1
        self._fail(slot, problem)

    def _fail(self, slot: int, problem: str) -> None:
        self._trial.fail(self._run, slot, problem)
