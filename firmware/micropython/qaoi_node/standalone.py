"""The node's schedule, for firmware of your own. docs/reference/own-firmware.md describes it.

This adds what the node does for itself: checks of arguments, and bytes to save. firmware/c has the
same decisions, and its state has the same bytes. The node does not import this module.
"""

import struct
from binascii import crc32

from micropython import const
from qaoi_node import schedule
from qaoi_node.table import load_plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

# The bits of `status`.
ON_FALLBACK, TIME_LOST, PLAN_DOUBTED, STATE_LOST = 1, 2, 4, 8
LOST, DELIVERED = schedule.LOST, schedule.DELIVERED
UNKNOWN, UNSENT = schedule.UNKNOWN, schedule.UNSENT

# The state's other flags. qaoi.h and qaoi.c say what these and the layout's fields mean.
_HARVESTS = const(16)
_IS_SPENT = const(32)
_WAS_PLANNED = const(64)
_FORMAT = const(1)
_LAYOUT = "<IIIIiIIIIIBBH"
_MAX_COUNT = const(1 << 29)
_LONGEST_SLEEP_S = const(31_622_400)  # 366 days
_LONGEST_HOLD_S = const(86_400)
_LAST_S = 0xFFFFFFFF


class Schedule:
    """When to wake and whether to send. Times are Unix seconds."""

    _core: schedule.Schedule

    def __init__(self, now_s: int, saved: "bytes | None" = None) -> None:
        """Go on from what `to_bytes` gave, or else start with a full bucket.

        Bytes that are damaged, empty or of another plan give an empty bucket.
        """
        self._plan = plan = load_plan()
        if plan.CHANNEL_STATES * plan.QUERY_STATES > 1:
            raise ValueError("this plan must observe its channel or queries; use qaoi's own node")
        now_s, tag = _seconds(now_s), int(plan.PLAN_ID[:7], 16)
        age, tokens, flags = 1, plan.BUCKET, 0
        if saved is not None:
            fields = _unsealed(bytes(saved))
            if fields and fields[0] == tag and fields[4] <= plan.BUCKET:
                self._restore(fields)
                return
            age, tokens, flags = schedule.MAX_AGE, 0, STATE_LOST
            if fields:  # It leaves its debt, and what it knew of the caller's clock and harvest.
                tokens, flags = min(fields[4], 0), flags | fields[-1] & (TIME_LOST | _HARVESTS)
        self._restore((tag, now_s, now_s, age, tokens, 0, 0, 0, 0, 0, _FORMAT, 0, flags))

    def to_bytes(self) -> bytes:
        """48 bytes, to keep across deep sleep and resets."""
        data = struct.pack(_LAYOUT, *self._fields())
        return data + struct.pack("<I", crc32(data))

    @property
    def tokens(self) -> int:
        """As of the last call. Negative while some are owed."""
        return self._core.tokens

    @property
    def age_slots(self) -> int:
        """Of the last delivery, as of the last call. It is 0 in that delivery's slot."""
        return self._core.age

    def is_due(self, now_s: int) -> bool:
        """Whether to send now. After `spend` it is false for the rest of the slot."""
        return bool(self._core.is_due(self._advance(now_s)))

    def spend(self, now_s: int) -> None:
        """Take a token before the radio is used, and then save. An alarm may run into debt."""
        self._core.spend(self._advance(now_s))
        self._flags |= _IS_SPENT

    def settle(self, now_s: int, outcome: int) -> None:
        """Say how the attempt went. If `spend` was not called for it, this does so."""
        now_s = _seconds(now_s)
        if outcome not in (LOST, DELIVERED, UNKNOWN, UNSENT):
            raise ValueError("outcome: give DELIVERED, LOST, UNKNOWN or UNSENT")
        if not self._flags & _IS_SPENT:
            self.spend(now_s)
        self._core.settle(self._clock_s, outcome)
        self._flags &= ~(_IS_SPENT | STATE_LOST * (outcome == DELIVERED))
        self._advance(now_s)

    def next_wake(self, now_s: int) -> int:
        """The start of a later slot, by your clock. Nothing is due in the slots between."""
        return min(self._core.next_wake(self._advance(now_s)), _LAST_S)

    def harvest(self, now_s: int, tokens: int) -> None:
        """Report the tokens since the last report. After the first, none come steadily."""
        now_s = _seconds(now_s)
        if not isinstance(tokens, int) or tokens < 0:
            raise ValueError("tokens: give a whole number from 0")
        if not self._flags & _HARVESTS:
            self._flags |= _HARVESTS
            fields = self._fields()
            del self._core  # The heap may have no room for the tables twice.
            self._restore(fields)
        self._advance(now_s)
        self._core.harvest(tokens)

    def lose_time(self, now_s: int) -> None:
        """Your clock still counts seconds, but no longer tells the time."""
        if not self._core.time_lost:
            self._clock_s = _seconds(now_s)
            self._core.lose_time(self._clock_s)
        self._advance(now_s)

    def set_time(self, now_s: int, true_s: int) -> None:
        """Your clock shows `now_s`, and you are about to set it to `true_s`."""
        true_s = _seconds(true_s)
        self._advance(now_s)
        self._core.set_time(true_s, True, bool(self._core.time_lost))
        self._clock_s = true_s

    def status(self, now_s: int) -> int:
        """Those of ON_FALLBACK, TIME_LOST, PLAN_DOUBTED and STATE_LOST that hold; 0 is well."""
        self._advance(now_s)
        doubts = self._fields()[-1] & (TIME_LOST | PLAN_DOUBTED | STATE_LOST)
        return doubts | ON_FALLBACK * self._core.on_fallback

    def _advance(self, now_s: int) -> int:
        now_s, core = _seconds(now_s), self._core
        if core.time_lost and now_s - self._clock_s > min(_LONGEST_SLEEP_S, _LAST_S - core.time_s):
            core.lose_time(now_s)  # No sleep is that long: the clock was set, or reset.
        self._clock_s = now_s
        core.advance(now_s)
        return now_s

    def _fields(self) -> "tuple[int, ...]":
        core = self._core
        tag, time_s, _, tokens, is_lost, _, room, _, unpaid, *safeguards = core.saved()
        doubt, is_doubted, attempts, debt_s, hold_s = safeguards
        flags = self._flags | TIME_LOST * is_lost | PLAN_DOUBTED * is_doubted
        flags |= _WAS_PLANNED * core.was_planned
        bucket = max(tokens, -_MAX_COUNT), min(unpaid, _MAX_COUNT), room
        watch = doubt, min(debt_s, _MAX_COUNT), hold_s
        return (tag, time_s, self._clock_s, core.age) + bucket + watch + (_FORMAT, attempts, flags)

    def _restore(self, fields: "Sequence[int]") -> None:
        tag, time_s, clock_s, age, tokens, unpaid, room = fields[:7]
        doubt, debt_s, hold_s, _, attempts, flags = fields[7:]
        self._clock_s, self._flags = clock_s, flags & (STATE_LOST | _HARVESTS | _IS_SPENT)
        saved = (
            (tag, time_s, age * self._plan.SLOT_S, tokens)
            + (bool(flags & TIME_LOST), time_s - clock_s, room, 0, unpaid)
            + (doubt, bool(flags & PLAN_DOUBTED), attempts, debt_s, hold_s)
        )
        harvests, was_planned = bool(flags & _HARVESTS), bool(flags & _WAS_PLANNED)
        self._core = schedule.Schedule(self._plan, time_s, saved, harvests, False, was_planned)


def _seconds(now_s: int) -> int:
    if not 0 <= now_s <= _LAST_S:
        raise ValueError("now_s: give seconds since 1970, not milliseconds")
    return int(now_s)


def _unsealed(saved: bytes) -> "tuple[int, ...]":
    """The fields, or none if they are damaged."""
    data = saved[:-4]
    if len(data) != struct.calcsize(_LAYOUT) or saved[-4:] != crc32(data).to_bytes(4, "little"):
        return ()
    fields = struct.unpack(_LAYOUT, data)
    tokens, _, _, _, debt_s, hold_s, number = fields[4:11]
    is_in_range = max(-tokens, debt_s) <= _MAX_COUNT and hold_s <= _LONGEST_HOLD_S
    return fields if number == _FORMAT and is_in_range else ()
