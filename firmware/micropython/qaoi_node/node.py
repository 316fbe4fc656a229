"""The node's loop: sleep to the next chance, decide, sample, and send or listen.

Each part owns its fields. This file passes what one of them learns to the others, and saves.
"""

import gc

from micropython import const
from qaoi_node import message, resets, store, timekeeper
from qaoi_node.radio import Radio
from qaoi_node.schedule import DELIVERED, MAX_AGE, Schedule
from qaoi_node.sensor import Sensor
from qaoi_node.time_search import TimeSearch

TYPE_CHECKING = False
if TYPE_CHECKING:
    from qaoi_node.backlog import Backlog
    from qaoi_node.downlink import Downlink
    from qaoi_node.interfaces import EnergySource, Observer, PlanModule, UserRadio, UserSensor

# The node keeps this clear of a slot's two ends, so that a small clock error stays inside it.
_GUARD_MS = const(2_000)
_LISTEN_MS = const(19_000)  # With 2 s for the modem to shut down.
_TRIAL_SLEEP_MS = const(1_500)
# Without a clock, time counts only if it is saved before the next reset.
_LOST_TIME_SAVE_S = const(3_600)
# Only a lost state gives such an age, and it lasts through resets until the next delivery.
_UNKNOWN_AGE = MAX_AGE // 2
_NEVER_S = 1 << 40


class Node:
    def __init__(
        self,
        plan: "PlanModule",
        saved: store.Store,
        boot: resets.Resets,
        keeper: timekeeper.Timekeeper,
        driver: "UserRadio",
        energy: "EnergySource | None",
    ) -> None:
        """Bring what was saved up to the present. This writes nothing."""
        self._plan, self._store, self.resets, self.keeper = plan, saved, boot, keeper
        self._clock = clock = keeper.clock
        self._energy = None if plan.STEADY else energy
        self._guard_ms = min(_GUARD_MS, clock.slot_ms // 10)
        self.backlog: "Backlog | None" = None
        self._due_s = 0  # The schedule's next chance, until something changes that.

        sections = saved.sections
        (self._harvest_count,) = sections[store.ENERGY] or (-1,)
        self.sensor = Sensor(sections[store.SENSOR])
        self.search = TimeSearch(plan, sections[store.TIME_SEARCH])
        self.radio = radio = Radio(driver, clock, sections[store.RADIO], plan.DOWNLINK)
        self.schedule = schedule = Schedule(
            plan,
            clock.now_ms() // 1000,
            sections[store.SCHEDULE],
            bool(self._energy),
            radio.hears_time,
        )
        if plan.SAMPLE_EVERY or plan.DOWNLINK:  # An update can start or stop the timer.
            from qaoi_node.backlog import Backlog

            report_bytes = message.REPORT_BYTES * plan.DOWNLINK
            self.backlog = Backlog(plan.BACKLOG, plan.MESSAGE_BYTES, report_bytes)
        self.downlink: "Downlink | None" = None
        if plan.DOWNLINK:
            from qaoi_node.downlink import Downlink

            self.downlink = Downlink(plan, clock, sections[store.DOWNLINK])
        self._now_s = self._saved_s = schedule.time_s
        was_lost = schedule.time_lost
        if radio.hears_time:
            keeper.distrust_if_before(schedule.time_s)
        if clock.is_lost:
            schedule.lose_time(schedule.time_s)
        elif was_lost:
            self._now_s = clock.now_ms() // 1000
            schedule.set_time(self._now_s)
        self._advance()
        if saved.condition == store.LOST:
            schedule.forget()
        elif saved.condition == store.REPAIRED:
            schedule.harvest(-1)  # The damaged file may have been the newer, with one more send.
        # Only a wake from deep sleep goes on as if nothing had happened, and so writes nothing.
        self._is_continued = (
            boot.is_wake and saved.condition == store.OK and was_lost == clock.is_lost
        )

    def run(self, sensor: "UserSensor | None", observer: "Observer | None") -> None:
        """Returns only if the board must restart, to change its plan."""
        self._source, self._observer = sensor, observer
        culprit = self.resets.count()
        if culprit == resets.SENSOR:
            self.sensor.blame()
        elif culprit == resets.RADIO:
            self.schedule.hold(self.radio.blame())
        if not self._is_continued:
            self.search.wait(1)
        if self._store.condition != store.OK:
            self._save()  # And again below, so that both files are whole.
        if self.backlog and not self._is_continued:
            self.backlog.keep_guesses()
        gc.threshold(4096)  # All is loaded, so collecting less often now costs no room.
        must_save = not self._is_continued
        while True:
            self._rest(must_save)
            must_save = self._wake()
            if self.downlink and self.downlink.wants_restart(self._now_s, self.schedule):
                self._save()
                if self._store.is_kept:
                    return

    def _rest(self, must_save: bool) -> None:
        clock, mode = self._clock, self._plan.SLEEP
        clock.allow_light_sleep(self.resets.light_sleep_works)
        is_trial = (
            mode != "awake" and clock.has_light_sleep and self.resets.begin(resets.LIGHT_SLEEP)
        )
        if must_save or is_trial or self.keeper.needs_anchor:
            self._save()
        wake_slot = self._wake_slot()
        self._tell("rests", wake_slot)
        wake_ms = self._start_s(wake_slot) * 1000 + self._guard_ms
        if is_trial:
            clock.sleep_until(min(wake_ms, clock.now_ms() + _TRIAL_SLEEP_MS), "light")
            self.resets.end(resets.LIGHT_SLEEP)
            if not clock.has_light_sleep:
                self.resets.give_up_light_sleep()
            self._save()
        if mode != "awake":
            # Deep sleep ends in a boot, which knows only what was saved.
            is_deep = (mode == "deep" or not clock.has_light_sleep) and self._store.is_kept
            mode = "deep" if is_deep else "light"
        clock.sleep_until(wake_ms, mode)

    def _wake_slot(self) -> int:
        now_s = self._now_s
        if self._due_s <= now_s:
            self._due_s = self.schedule.next_wake(now_s)
        wake_s = min(self._due_s, self._next_sample_s(), self._next_look_s())
        if self.downlink and self.downlink.due_s > now_s:
            wake_s = min(wake_s, self.downlink.due_s)
        if self.schedule.time_lost:
            wake_s = min(wake_s, self._saved_s + _LOST_TIME_SAVE_S)
        return self._slot_at(max(wake_s - 1, now_s)) + 1

    def _wake(self) -> bool:
        """Returns whether there is news to save."""
        schedule, radio, sensor = self.schedule, self.radio, self.sensor
        self._advance()
        errors, was_lost = sensor.errors + radio.errors, schedule.time_lost
        if was_lost:
            self._set_time(self.keeper.ask_reference())
        sends = schedule.is_due(self._now_s, *(radio.beacon() if schedule.needs_beacon else ()))
        samples = self._next_sample_s() <= self._now_s
        looks = not sends and self._next_look_s() <= self._now_s
        listens = looks and radio.can_listen
        seeks = looks and not listens and schedule.tokens > 0  # Other radios must make an attempt.
        self._tell("decided", sends + 2 * samples + 4 * listens + 9 * seeks)

        if listens or seeks:
            self.search.spend()
        elif looks:
            self.search.postpone()
        must_save = False
        if sends or seeks or samples:
            # Before the token is spent, so that a sensor that hangs costs none.
            sampled_s = self._clock.now_ms() // 1000
            reading, must_save = self._read(sends or seeks)
            if self.backlog and samples:
                self.backlog.add(sampled_s, reading, bool(schedule.time_lost))
            if sends or seeks:
                self._attempt(reading, sampled_s)
                return True
        if listens:
            must_save = self._listen()
        if was_lost:
            must_save |= not schedule.time_lost or self._now_s >= self._saved_s + _LOST_TIME_SAVE_S
        return must_save or sensor.errors + radio.errors > errors

    def _read(self, for_message: bool) -> "tuple[bytes | None, bool]":
        """The reading, and whether a mark must be taken off the flash."""
        if self.sensor.is_left_out(for_message):
            return None, False
        if self.resets.begin(resets.SENSOR):
            self._save()
        most_bytes = (
            255 if self.backlog else self._plan.LONGEST_MESSAGE_BYTES - message.HEADER_BYTES
        )
        reading = self.sensor.read(self._source, self._clock, most_bytes)
        return reading, self.resets.end(resets.SENSOR)

    def _attempt(self, reading: "bytes | None", sampled_s: int) -> None:
        schedule, radio, clock = self.schedule, self.radio, self._clock
        flags = (
            message.FALLBACK * schedule.on_fallback
            | message.TIME_LOST * schedule.time_lost
            | message.TABLES_DAMAGED * schedule.tables_damaged
            | message.SENSOR_FAILED * (reading is None)
            | message.STATE_LOST * (schedule.age >= _UNKNOWN_AGE)
            | message.PLAN_DOUBTED * schedule.is_doubted
        )
        # The token is spent on flash before it is spent on air, so no reset can bring it back.
        schedule.spend(self._now_s)
        radio.count_attempt()
        self.resets.begin(resets.RADIO)
        if self._save():
            fields, downlink = (flags, radio.attempts, sampled_s, reading or b""), self.downlink
            if self.backlog:
                payload = self.backlog.encode(
                    *fields, report=downlink.report() if downlink else b""
                )
            else:
                payload = message.encode(*fields)
            slot_end_ms = self._start_s(self._slot_at(self._now_s) + 1) * 1000 - self._guard_ms
            # Better late than never, if a slow sensor has used up the slot.
            outcome = radio.send(payload, max(slot_end_ms, clock.now_ms() + clock.slot_ms * 3 // 4))

            self._hear(outcome.network_ms)  # First, since the flash can take seconds.
            is_delivered = outcome.status == DELIVERED
            if downlink:
                downlink.settle(is_delivered and not flags & message.FALLBACK, outcome.received)
            if is_delivered and self.backlog:
                self.backlog.release()
            is_fresh = is_delivered and self.sensor.delivered(reading)
            if schedule.settle(self._now_s, outcome.status, bool(outcome.network_ms), is_fresh):
                self.keeper.miss()
            if outcome.pause_s > 0:
                # From the reply, and with a margin for a sleep clock that is as fast as any.
                late_s = clock.now_ms() // 1000 - self._now_s
                schedule.hold(late_s + outcome.pause_s * 9 // 8 + 2)
        self.resets.end(resets.RADIO)
        self._due_s = 0

    def _listen(self) -> bool:
        """Returns whether there is news to save."""
        clock = self._clock
        self.resets.begin(resets.RADIO)
        self._save()  # Like a token, the look is paid for first.
        span_ms = min(_LISTEN_MS, clock.slot_ms - 2 * self._guard_ms)
        network_ms = self.radio.listen(clock.now_ms() + span_ms).network_ms
        self._hear(network_ms)
        # Only a session shows that the battery can bear the radio.
        return self.resets.end(0) or bool(network_ms)

    def _hear(self, network_ms: int) -> None:
        if network_ms:
            self._set_time(self.keeper.hear(network_ms, self.radio.can_listen))
        # A time that needs confirming is best heard again at once, from the same pass.
        self.search.wait(1 if network_ms else self._plan.SEEK_SLOTS)

    def _set_time(self, error_ms: int) -> None:
        """The timekeeper has been told the time, and has moved the clock by that much."""
        if self.keeper.state in (timekeeper.LOST, timekeeper.DISPUTED):
            return
        error_s = (error_ms + 500) // 1000
        if self.backlog:
            self.backlog.correct(error_s)
        if self.downlink:
            self.downlink.correct(error_s)
        self._now_s += error_s
        self.schedule.set_time(self._now_s, self.keeper.state == timekeeper.KNOWN)
        self._due_s = 0

    def _next_look_s(self) -> int:
        """When to look for the network's time."""
        radio, schedule, state = self.radio, self.schedule, self.keeper.state
        if radio.can_listen:
            is_wanted = state != timekeeper.KNOWN
        else:  # A look then costs a token.
            is_suspect = state in (timekeeper.MISSED, timekeeper.DISPUTED)
            is_suspect = is_suspect and not schedule.is_doubted
            is_wanted = radio.hears_time and (state == timekeeper.LOST or is_suspect)
        return self._now_s + max(self.search.wait_s, schedule.wait_s) if is_wanted else _NEVER_S

    def _next_sample_s(self) -> int:
        """When the timer is next due, which may be past."""
        if not (self.backlog and self._plan.SAMPLE_EVERY):
            return _NEVER_S
        step_s = self._plan.SAMPLE_EVERY * self._plan.SLOT_S
        due_s = self._start_s(self._slot_at((self.backlog.newest_s // step_s + 1) * step_s - 1) + 1)
        # A sample from the far future was timed by a wrong clock.
        return due_s if due_s <= self._now_s + 2 * step_s else self._now_s

    def _advance(self) -> None:
        before_s, self._now_s = self._now_s, self._clock.now_ms() // 1000
        self.search.advance(max(self._now_s - before_s, 0))
        self.schedule.advance(self._now_s)
        if self._now_s < before_s:
            self._due_s = 0
        if self._energy:
            try:
                before, self._harvest_count = self._harvest_count, int(self._energy.harvested())
                if 0 <= before < self._harvest_count:
                    self.schedule.harvest(self._harvest_count - before)
                    self._due_s = 0
            except Exception as error:
                print("qaoi: the energy source failed:", repr(error))

    def _save(self) -> bool:
        """False if the flash has just begun to fail, which costs the tokens."""
        was_on_flash, self._saved_s = self._store.is_on_flash, self._now_s
        parts = self.schedule, self.keeper, self.search, self.sensor, self.resets, self.radio
        sections = [part.saved() for part in parts] + [(self._harvest_count,)]
        sections.append(self.downlink.saved() if self.downlink else ())
        self._store.save(dict(enumerate(sections)))
        if self._store.is_on_flash or not was_on_flash:
            return True
        self.schedule.distrust_tokens()  # Each power cut would bring them back.
        self._due_s = 0
        self._save()
        return False

    def _tell(self, event: str, value: int) -> None:
        if self._observer:
            at, radio, boot = self.schedule, self.radio, self.resets
            facts = value, at.slot, at.age, at.tokens, at.time_lost, at.on_fallback
            counters = radio.attempts, radio.deliveries, self.sensor.errors, radio.errors
            counts = boot.power, boot.watchdog, boot.other
            self._observer(event, facts + (self._clock.now_ms(), at.is_doubted) + counters + counts)

    def _start_s(self, slot: int) -> int:
        return self._plan.START_UNIX_S + slot * self._plan.SLOT_S

    def _slot_at(self, unix_s: int) -> int:
        return (unix_s - self._plan.START_UNIX_S) // self._plan.SLOT_S
