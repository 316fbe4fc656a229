"""Follows an update from its first part to the end of its trial, and reports that in each uplink.

RECEIVING -> WAITING for its start -> (installed at a boot) ON_TRIAL -> IDLE, or else WENT_BACK.
One that cannot be installed ends in NO_ROOM or UNFIT.
"""

import os
from binascii import unhexlify

from micropython import const
from qaoi_node import parts
from qaoi_node.update_format import (
    IDLE,
    MOST_MAP_BYTES,
    NO_ROOM,
    ON_TRIAL,
    RECEIVING,
    WAITING,
    WENT_BACK,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from qaoi_node.clock import Clock
    from qaoi_node.interfaces import PlanModule
    from qaoi_node.schedule import Schedule

_MOST_BOOTS = const(8)  # To install a plan, and then for it to deliver.


class Downlink:
    def __init__(self, plan: "PlanModule", clock: "Clock", saved: "Sequence[int]") -> None:
        self._plan, self._clock = plan, clock
        (
            self.number,  # Of the latest update. No lower one is taken.
            self.phase,
            self.due_s,  # When a waiting plan starts, or a trial ends.
            self._boots,
            self.ignored,  # Messages that changed nothing.
        ) = saved or (0, IDLE, 0, 0, 0)
        # A plan that came by downlink knows its update's number, should the state be lost.
        self.number = max(self.number, getattr(plan, "UPDATE", 0))
        self.is_installed = self.number == getattr(plan, "UPDATE", -1)
        if self.is_installed and not saved:
            self.phase = WAITING  # It may have been on trial.
        elif self.phase == ON_TRIAL and not self.is_installed:
            self.phase = IDLE  # Another plan has been flashed since.

    def saved(self) -> "tuple[int, ...]":
        return self.number, self.phase, self.due_s, self._boots, self.ignored

    def enter(self, phase: int, due_s: int = 0) -> None:
        self.phase, self.due_s, self._boots = phase, due_s, 0

    def correct(self, shift_s: int) -> None:
        """The clock was this far behind, as after a power cut. That time was no trial."""
        if self.phase == ON_TRIAL:
            self.due_s += shift_s

    def count_boot(self) -> bool:
        """Whether there have been too many in this phase."""
        self._boots += 1
        return self._boots > _MOST_BOOTS

    @property
    def has_boot_work(self) -> bool:
        """For `qaoi_node.install`, which runs only at a boot, while the heap is free."""
        if self.phase == WAITING:
            return not self.due_s
        return self.is_installed and self.phase in (ON_TRIAL, WENT_BACK)

    def wants_restart(self, now_s: int, schedule: "Schedule") -> bool:
        """Whether the time has come to install a plan, or to go back from one."""
        if self.phase == WAITING and now_s >= self.due_s:
            self.due_s = 0
            return True
        # Without a token the old plan would not have delivered either.
        had_token = schedule.tokens > 0 or schedule.wait_s > 0  # It waits after an attempt.
        if self.phase == ON_TRIAL and ((now_s >= self.due_s and had_token) or schedule.is_doubted):
            self.enter(WENT_BACK)
            return True
        return False

    def settle(self, plan_delivered: bool, received: bytes) -> None:
        """After an attempt. A delivery by the plan ends its trial; one by the fallback does not."""
        if plan_delivered and self.phase == ON_TRIAL:
            from qaoi_node import folders

            self.enter(IDLE)
            folders.remove_unused()
        if received:
            self._receive(received)

    def _receive(self, part: bytes) -> None:
        head = parts.head_of(part)
        try:
            if head and head[0] > self.number and self.phase != ON_TRIAL:
                self.number, self.is_installed = head[0], False
                self.enter(RECEIVING)
                if not self._held()[0]:  # Else only the state was lost.
                    parts.clear()
                    block_bytes, _, _, _, free_blocks = os.statvfs(os.getcwd())[:5]
                    if block_bytes * free_blocks < head[3] * 1024:
                        self.enter(NO_ROOM)
            held, _ = self._held()
            if (
                head
                and head[0] == self.number
                and self.phase == RECEIVING
                and not held >> head[1] & 1
            ):
                parts.add(part)
                self._held()
                return
        except OSError as error:
            print("qaoi: cannot keep the update:", repr(error))
            parts.clear()
            self.enter(NO_ROOM)
        self.ignored += 1

    def _held(self) -> "tuple[int, int]":
        """A bit for each part on flash, and the first that is not. With all there, it moves on."""
        held = count = first = 0
        if self.phase == RECEIVING:
            for index, count, at in parts.stored(self.number, self._clock):  # noqa: B007
                held |= 1 << index
                if not index:
                    start_s = parts.start_s(at)
            while held >> first & 1:
                first += 1
            if first == count > 0:
                self.enter(WAITING, start_s)
        return held, first

    def report(self) -> bytes:
        """For the uplink; docs/reference/messages.md has the layout."""
        held, first = self._held()
        more = (self.number & 0xFFFF).to_bytes(2, "big")
        if self.phase == RECEIVING:
            later = held >> first + 1 & (1 << 8 * MOST_MAP_BYTES) - 1
            more += first.to_bytes(2, "big") + later.to_bytes(MOST_MAP_BYTES, "little").rstrip(
                b"\0"
            )
        counts = bytes((self.phase << 4 | len(more), self.ignored & 255))
        return unhexlify(self._plan.PLAN_ID[:6]) + counts + more
