"""Holds what a node with a downlink reports, keeps and does against what it was really sent."""

import math

from qaoi_field.downlink.update import Update
from qaoi_field.message import REPORTED_PARTS, Message, UpdateReport
from qaoi_hil.context import Context
from qaoi_hil.hardware.flash import Flash
from qaoi_hil.judging.attempt import Attempt, Boot, Complain
from qaoi_hil.judging.totals import Total, Totals
from qaoi_hil.world.owner import Owner

_FAILED = {"no_room", "unfit"}
_COPIED_BYTES, _OTHER_WRITES = 256, 8  # A table that stays is copied in such pieces.
_SLOW_CLOCK = 1.15


class UpdateJudge:
    def __init__(
        self, old: Context, owner: Owner | None, flash: Flash, totals: Totals, complain: Complain
    ) -> None:
        self._old, self._owner, self._flash = old.bundle, owner, flash
        self._totals, self._complain = totals, complain
        self._new = new = old.update.bundle if old.update and owner else None
        self._parts = owner.parts if owner else []
        self._trial_ms = Update(old.bundle, new, 0).trial_s * 1000 if new else 0
        self._runs_new = self._has_passed = self._may_have_passed = self._is_overdue = False
        self._has_forgotten = self.flash_failed = False
        self._held_before: set[int] = set()
        self._restarts_left = 0
        self._ignored = self._fewest_ignored = self._most_ignored = 0
        self._trial_ends_ms = math.inf
        self.took_over_ms: float | None = None
        self.went_back_ms: float | None = None

    def boots(self, boot: Boot, runs_new: bool, now_ms: float, clock_bound_ms: float) -> None:
        if runs_new and not self._runs_new:
            self.took_over_ms = self.took_over_ms or now_ms
            self._trial_ends_ms = now_ms + _SLOW_CLOCK * self._trial_ms
            start = self._new and self._new.valid_from
            if start and now_ms + clock_bound_ms < start.timestamp() * 1000:
                self._complain("changed to the new plan before its start")
            if self.went_back_ms and not self._has_forgotten:
                self._complain("took an update again that it had gone back from")
        elif self._runs_new and not runs_new:
            self.went_back_ms, self._trial_ends_ms = now_ms, math.inf
            if self._has_passed:
                self._complain("went back from a plan that had delivered")
        self._runs_new, self._is_overdue = runs_new, False
        self._has_forgotten |= boot.forgets
        if boot.forgets or clock_bound_ms == math.inf:  # It may count its trial afresh.
            self._trial_ends_ms = max(self._trial_ends_ms, now_ms + _SLOW_CLOCK * self._trial_ms)
        if boot.forgets:
            self._fewest_ignored, self._has_passed = -self._ignored, False
        if not boot.is_planned:
            self._restarts_left = 2
        if self._new and self._is_whole and not (boot.is_wake_up or runs_new):
            tables = [self._new.table(name) for name in ("TABLE", "FALLBACK")]
            writes = sum(2 * len(t.blocks()) + len(t.content) // _COPIED_BYTES for t in tables)
            self._totals.allow(Total.UPDATE_WRITES, writes + _OTHER_WRITES)
        self._totals.allow(Total.WAKE_UPS, bool(self._new) and not boot.is_wake_up)

    def restarts(self, will_run_new: bool) -> bool:
        """Whether it has a reason to: one restart builds a plan or drops it, and one starts it."""
        is_due = will_run_new != self._runs_new or self._is_whole
        is_due |= self._runs_new and not self._has_passed
        self._restarts_left += self._runs_new != will_run_new
        self._restarts_left -= 1
        self._totals.allow(Total.WAKE_UPS)
        return is_due and self._restarts_left >= 0

    def fetches(self, attempt: Attempt, message: bytes) -> None:
        attempt.received, self._held_before = message, self._held()
        self._totals.allow(Total.UPDATE_WRITES)

    def attempted(self, attempt: Attempt, is_timed: bool) -> None:
        is_sure, message = not attempt.is_disturbed, attempt.received
        if self._runs_new and attempt.acknowledged and not attempt.report.on_fallback:
            self._has_passed, self._may_have_passed = self._has_passed or is_sure, True
        on_trial = self._runs_new and not self._may_have_passed
        self._is_overdue = on_trial and is_timed and attempt.began_ms > self._trial_ends_ms
        self._most_ignored += not is_sure  # A modem that was not cleared may give one again.
        if not message:
            return
        if message not in self._parts and self._flash.holds(message):
            self._complain("kept a message that its owner did not send")
        if self._held() - self._held_before:
            self._restarts_left = 2
            self._most_ignored += self._has_forgotten
            return
        self._fewest_ignored += is_sure and not self.flash_failed
        self._most_ignored += 1
        is_new = message in self._parts and self._parts.index(message) not in self._held_before
        if is_new and is_sure and not (self.took_over_ms or self.flash_failed):
            self._complain("did not keep a part of the update that it was given")

    def rests(self) -> None:
        if self._is_overdue:
            self._complain("keeps a new plan that has delivered nothing in its trial")
        self._is_overdue = False

    def received(self, message: Message) -> None:
        if not (report := message.update):
            self._complain("sent a message without a report of its updates")
            return
        plan = self._new if self._new and self._runs_new else self._old
        if not plan.plan_id.startswith(report.plan):
            self._complain(f"reports plan {report.plan}, and runs {plan.plan_id}")
        if report.phase not in (phases := self._phases()):
            self._complain(f"reports its update as {report.phase}, not {min(phases)}")
        if report.phase != "idle" and report.number != (
            self._owner.number % 2**16 if self._owner else 0
        ):
            self._complain(f"reports update {report.number}, which its owner did not send")
        if report.phase == "receiving":
            self._check_parts(report)
        counts = range(self._fewest_ignored, self._most_ignored + 1)
        if all((self._ignored + count) % 256 != report.ignored for count in counts):
            truth = (self._ignored + max(counts.start, 0)) % 256
            self._complain(f"reports {report.ignored} ignored messages, not {truth}")
        self._ignored, self._fewest_ignored, self._most_ignored = report.ignored, 0, 0

    def _phases(self) -> set[str]:
        if self._runs_new:
            if self._has_passed:
                return {"idle"}
            return {"on_trial", "idle"} if self._may_have_passed else {"on_trial"}
        phases = {"waiting" if self._is_whole else "receiving" if self._held() else "idle"}
        if self.went_back_ms:
            phases = phases | {"went_back"} if self._has_forgotten else {"went_back"}
        if self._has_forgotten:
            phases |= {"idle", "receiving"}
        return phases | (_FAILED if self.flash_failed else set())

    def _check_parts(self, report: UpdateReport) -> None:
        held, reach = self._held(), (report.first_missing or 0) + REPORTED_PARTS + 1
        for index in range(min(reach, len(self._parts))):
            if report.holds(index) != (index in held):
                verb = "lacks" if index in held else "has"
                self._complain(f"reports that it {verb} part {index}, which is not so")
                return

    @property
    def _is_whole(self) -> bool:
        return len(self._held()) == len(self._parts) > 0

    def _held(self) -> set[int]:
        return {index for index, part in enumerate(self._parts) if self._flash.holds(part)}
