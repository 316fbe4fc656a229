"""When the node may leave its tables, and when it must: for the time, from doubt, or to rest.

Each sum is kept as the least and the most that the node can hold, since a fault can leave it
unknown what the node saw.
"""

import math

from qaoi_codegen.manifest import PROBE_EVERY, Doubt, Safeguards
from qaoi_hil.judging.attempt import Attempt, Complain, Facts
from qaoi_hil.world.draws import Environment

_MISSES_TO_SUSPECT = 2
_NOISY_PAUSE_MS = 180_000  # Noise can turn any status into one that asks for a pause.
_NONE = Doubt(miss=0, hit=0, limit=0)
_OF_FORMAT_1 = Safeguards(
    seek_slots=0, doubt_hearing=_NONE, doubt_deaf=_NONE, failure_s=0, strain_limit_s=0
)


class Departures:
    def __init__(
        self, safeguards: Safeguards | None, hears_time: bool, env: Environment, complain: Complain
    ) -> None:
        self._rules = rules = safeguards or _OF_FORMAT_1
        self._doubt = rules.doubt_hearing if hears_time else rules.doubt_deaf
        self._seeks = hears_time and safeguards is not None
        self._env, self._complain = env, complain
        self._least_doubt = self._most_doubt = self._most_misses = self._strain_s = 0
        self._pauses_slots = 0, 0  # Of the last two attempts, since a save may be lost.
        self._strain_is_exact = True
        self._slot = self._paused_until = env.first_slot - 1
        self._may_doubt = self._is_unsure = self._time_lost = False
        self._seek_by = math.inf
        self.avoids_plan = False
        self.count = 0
        """Decisions that these rules, and not the tables, account for."""

    @property
    def may_seek(self) -> bool:
        return self._seeks and (self._time_lost or self._is_unsure)

    def must_seek(self, slot: int, tokens: int) -> bool:
        return tokens > 0 and slot >= self._seek_by

    def may_hold(self, slot: int) -> bool:
        margin_s = 0 if self._strain_is_exact else self._rules.failure_s
        return slot <= self._paused_until or self._over_limit_s(slot) + margin_s > 0

    def must_hold(self, slot: int) -> bool:
        return self._strain_is_exact and self._over_limit_s(slot) > 0

    def forgets(self) -> None:
        """The node may have lost its last save, or its place in time."""
        self._least_doubt, self._strain_is_exact = 0, False
        self._most_doubt = min(self._most_doubt + self._doubt.hit, self._doubt.limit)
        self._may_doubt |= self._most_doubt == self._doubt.limit > 0
        self._is_unsure, self._most_misses = True, _MISSES_TO_SUSPECT

    def attempted(self, attempt: Attempt, clock_was_right: bool) -> None:
        doubt, is_clear = self._doubt, not attempt.is_disturbed
        is_hit = attempt.acknowledged or attempt.heard_time
        if attempt.is_planned and doubt.limit:
            least = -doubt.hit if is_hit or not is_clear else doubt.miss
            most = -doubt.hit if is_hit and is_clear else doubt.miss
            self._least_doubt = min(max(self._least_doubt + least, 0), doubt.limit)
            self._most_doubt = min(max(self._most_doubt + most, 0), doubt.limit)
            self._most_misses += most > 0
        if attempt.heard_time and not clock_was_right:
            self._least_doubt = 0
        self._may_doubt = self._most_doubt > 0 and (
            self._may_doubt or self._most_doubt == doubt.limit
        )
        self._is_unsure = not (attempt.heard_time and is_clear and clock_was_right)
        self._most_misses *= self._is_unsure

        self._let_time_pass(attempt.report.slot)
        self._strain_s += 0 if attempt.acknowledged and is_clear else self._rules.failure_s
        self._strain_is_exact &= is_clear and (clock_was_right or not attempt.heard_time)
        pause_ms = attempt.pause_ms if is_clear else 10 * attempt.pause_ms + _NOISY_PAUSE_MS
        pause_slots = math.ceil(pause_ms / self._env.slot_ms) + 2 if pause_ms else 0
        self._pauses_slots = self._pauses_slots[1], pause_slots

    def rests(self, report: Facts, has_tried: bool, has_booted: bool) -> None:
        suspects_clock = self._seeks and self._most_misses >= _MISSES_TO_SUSPECT
        if report.doubts_plan and not (self._may_doubt or suspects_clock):
            self._complain("doubts a plan that works")
        elif not report.doubts_plan and self._least_doubt == self._doubt.limit > 0:
            self._complain("trusts a plan whose passes do not come")
        self.avoids_plan = report.doubts_plan and report.attempts % PROBE_EVERY != 0
        self.count += self.avoids_plan

        may_have_moved = has_booted or (self._time_lost and not report.time_lost)
        if has_tried or (may_have_moved and not self._strain_is_exact):
            pause_slots = max(self._pauses_slots) if may_have_moved else self._pauses_slots[1]
            self._slot, self._paused_until = report.slot, report.slot + pause_slots
        self._time_lost = report.time_lost
        if has_tried or has_booted or not report.time_lost:
            rate = self._env.model.energy.rate
            refills = math.ceil(2 / rate) if report.tokens < 1 and rate else 0
            wait_slots = self._rules.seek_slots + refills
            self._seek_by = (
                report.slot + wait_slots if self._seeks and report.time_lost else math.inf
            )

    def _over_limit_s(self, slot: int) -> float:
        if not self._rules.failure_s:
            return -math.inf
        rested_s = (slot - self._slot) * self._env.slot_ms // 1000
        return self._strain_s - rested_s - self._rules.strain_limit_s

    def _let_time_pass(self, slot: int) -> None:
        rested_s = max(slot - self._slot, 0) * self._env.slot_ms // 1000
        self._strain_s, self._slot = max(self._strain_s - rested_s, 0), slot
