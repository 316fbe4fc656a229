"""When to wake and whether to send: the tables, the fallback, the bucket, and their safeguards.

The caller tells it the time, in Unix seconds, and how each attempt went. It touches no hardware,
reads nothing but its tables, and counts in integers.
"""

from micropython import const
from qaoi_node.table import Table

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from qaoi_node.interfaces import PlanModule

# How an attempt went. UNSENT is a radio that failed before anything could leave.
LOST, DELIVERED, UNKNOWN, UNSENT = 0, 1, 2, 3

MAX_AGE = const(1 << 28)  # Stays a small integer on a 32-bit board.
# Bounds one search for the next chance to a second or so, well inside any watchdog's time-out.
_LOOKAHEAD_STEPS = const(5_000)
_LONGEST_HOLD_S = const(86_400)
_FALLBACK = const(-1)  # In place of a position in the plan's table.


class Schedule:
    """Others may read its attributes, but only its methods change them.

    `age` is in slots, and 0 in the slot of a delivery. `tokens` is negative while some are owed.
    """

    def __init__(
        self,
        plan: "PlanModule",
        now_s: int,
        saved: "Sequence[int]" = (),
        harvests: bool = False,
        hears_network: bool = False,
        was_planned: bool = False,
    ) -> None:
        """Go on from where `saved` left off, or start at `now_s` with a full bucket.

        If it `harvests`, tokens are reported to it; else they come at the plan's rate.
        If it `hears_network`, `settle` is told whether a failed attempt found the network.
        `was_planned` is the attribute of that name, if `saved` is from the middle of an attempt.
        """
        self._plan, self._harvests = plan, harvests
        self._doubt_steps = plan.DOUBT_HEARING if hears_network else plan.DOUBT_DEAF
        self._states = plan.CHANNEL_STATES * plan.QUERY_STATES
        self.main, self.fallback = Table(*plan.TABLE), Table(*plan.FALLBACK)
        self._shift = 0
        self.was_planned = was_planned
        self._tag = int(plan.PLAN_ID[:7], 16)
        (
            tag,
            self.time_s,
            age_s,
            tokens,
            self.time_lost,
            self._offset_s,  # What makes the caller's clock a guess of the time, while it is lost.
            self._room_tokens,  # The most that time which passed unseen can have added.
            self._unconfirmed_tokens,  # Of time that passed unseen.
            self._unpaid_tokens,  # Of time that was taken back, beyond one bucket.
            self._doubt,
            self.is_doubted,
            self._attempts,  # Modulo PROBE_EVERY.
            self._failure_debt_s,
            self._hold_s,
        ) = saved or (0, now_s, 0, plan.BUCKET) + (0,) * 10
        if tag != self._tag:  # A new plan is not doubted for the faults of the old.
            self._doubt = self.is_doubted = 0
        self.age = _small(min(age_s // plan.SLOT_S, MAX_AGE))
        self.tokens: int = min(tokens, plan.BUCKET)
        self.slot = self._slot_at(self.time_s)
        # The part of the next token that is already earned, in 1/RATE_SLOTS.
        self._earned = _small(self.slot * plan.RATE_TOKENS % plan.RATE_SLOTS)
        self._look_up()

    def saved(self) -> "tuple[int, ...]":
        """Times are in seconds, not slots, so that this outlives a change of plan."""
        return (
            self._tag,
            self.time_s,
            self.age * self._plan.SLOT_S,
            self.tokens,
            self.time_lost,
            self._offset_s,
            self._room_tokens,
            self._unconfirmed_tokens,
            self._unpaid_tokens,
            self._doubt,
            self.is_doubted,
            self._attempts,
            self._failure_debt_s,
            self._hold_s,
        )

    # The time.

    def advance(self, now_s: int) -> None:
        """Let time pass. Every method that takes `now_s` does this by itself."""
        passed_s = now_s + self._offset_s - self.time_s
        if passed_s < 0 and self.time_lost:
            self._offset_s, passed_s = self.time_s - now_s, 0
        self._wear_off(passed_s)
        self._earn(self._move_to(self.time_s + passed_s))
        # Tokens of unseen time that met a full bucket were lost, though it is emptied later.
        room = self._plan.BUCKET - self.tokens
        is_seen = passed_s and self._is_time_sure
        self._room_tokens = room if is_seen else min(self._room_tokens, room)

    def lose_time(self, now_s: int) -> None:
        """From now on the caller's clock only counts seconds. The fallback takes over."""
        self.time_lost, self._offset_s = True, self.time_s - now_s
        self._look_up()

    def set_time(self, now_s: int, is_confirmed: bool = True, has_slept: bool = False) -> None:
        """The moment of the last call was really `now_s`.

        Time that passed unseen earns its tokens, but only once it is confirmed.
        If it `has_slept`, the clock had only stopped, and the safeguards go on as after a sleep.
        """
        ends_with_slot = not has_slept and 0 < self._hold_s <= self._rest_of_slot_s
        if has_slept:
            self._wear_off(now_s - self.time_s)
        elif abs(now_s - self.time_s) * 2 >= self._plan.SLOT_S:
            self._doubt = self.is_doubted = 0  # The clock was to blame, and not the plan.
        self.time_lost = self._offset_s = 0
        self._unconfirmed_tokens += self._move_to(now_s)
        if ends_with_slot:  # As after an attempt. Else it could reach into the slot of a retry.
            self._hold_s = 0
            self.hold(self._rest_of_slot_s)
        if is_confirmed:
            self._earn(min(self._unconfirmed_tokens, self._room_tokens))
            self._unconfirmed_tokens, self._room_tokens = 0, self._plan.BUCKET - self.tokens

    @property
    def _is_time_sure(self) -> bool:
        return not (self.time_lost or self._unconfirmed_tokens)

    @property
    def _rest_of_slot_s(self) -> int:
        return self._plan.SLOT_S - (self.time_s - self._plan.START_UNIX_S) % self._plan.SLOT_S

    def _wear_off(self, passed_s: int) -> None:
        if passed_s > 0:
            self._failure_debt_s = max(self._failure_debt_s - passed_s, 0)
            self._hold_s = max(self._hold_s - passed_s, 0)

    def _move_to(self, time_s: int) -> int:
        """Returns the steady tokens that arrive on the way, which are negative going back."""
        plan, slot = self._plan, self._slot_at(time_s)
        slots, self.slot, self.time_s = slot - self.slot, slot, time_s
        self.age = _small(min(max(self.age + slots, 0), MAX_AGE))
        earned = self._earned + slots * plan.RATE_TOKENS
        self._earned = _small(earned % plan.RATE_SLOTS)
        self._look_up()
        return 0 if self._harvests else _small(earned // plan.RATE_SLOTS)

    def _slot_at(self, time_s: int) -> int:
        return _small((time_s - self._plan.START_UNIX_S) // self._plan.SLOT_S)

    # The bucket.

    def harvest(self, tokens: int) -> None:
        self.tokens = min(self.tokens + tokens, self._plan.BUCKET)

    def _earn(self, arrived: int) -> None:
        # A clock that goes back pays for that time, but no more than the bucket that it can have
        # gained. If it leaps forward again, it earns only what it paid.
        if arrived < -self._plan.BUCKET:
            self._unpaid_tokens -= arrived + self._plan.BUCKET
            arrived = -self._plan.BUCKET
        elif arrived > self._plan.BUCKET:
            repaid = min(self._unpaid_tokens, arrived - self._plan.BUCKET)
            self._unpaid_tokens -= repaid
            arrived -= repaid
        self.harvest(arrived)

    def distrust_tokens(self) -> None:
        """What was saved may be older than it seems, so give up all that it could bring back."""
        # Without the time, that includes the part of the next token that is already earned.
        self.tokens = min(self.tokens, -1 if self.time_lost else 0)
        self._unconfirmed_tokens = self._room_tokens = 0

    def forget(self) -> None:
        """What was saved is lost: take the data for old, and the bucket for empty."""
        self.age = MAX_AGE
        self.distrust_tokens()

    # Attempts.

    def is_due(self, now_s: int, channel: int = 0, query: int = 0) -> bool:
        """Whether to send now. A beacon may have told the channel's and the queries' state."""
        self.advance(now_s)
        self._look_up(channel, query)
        if self.tokens < 1 or self.wait_s:
            return False
        return self._sends(self.slot, self._position, self.age, self.tokens)

    def spend(self, now_s: int) -> None:
        """Before the radio is used, whether or not that was due."""
        plan, slot, position = self._plan, self.slot, self._position
        self.advance(now_s)
        position = position if slot == self.slot else self._position
        # Only an attempt that the plan asks for was promised a network.
        self.was_planned = (
            position != _FALLBACK
            and self.tokens > 0
            and self.main.sends(position, self.age, self.tokens)
        )
        self.tokens -= 1
        self._room_tokens += self._is_time_sure
        self._attempts = (self._attempts + 1) % plan.PROBE_EVERY
        # It counts as failed until it is settled, so that a reset cannot hide a failure.
        self._failure_debt_s += plan.FAILURE_S
        self.hold(self._rest_of_slot_s)

    def settle(
        self, now_s: int, outcome: int, found_network: bool = False, is_fresh: bool = True
    ) -> bool:
        """After the radio. Returns whether the plan promised a network that was not there."""
        plan = self._plan
        if outcome == DELIVERED:
            self.age *= not is_fresh
            self._failure_debt_s = max(self._failure_debt_s - plan.FAILURE_S, 0)
        elif outcome != UNKNOWN and plan.LOSS_IS_FREE:
            self.harvest(1)

        # A cumulative sum of misses, less hits. A radio that failed says nothing of the sky.
        miss, hit, limit = self._doubt_steps
        counts = bool(self.was_planned and limit and outcome in (DELIVERED, LOST))
        is_miss = counts and outcome == LOST and not found_network
        if counts:
            self._doubt = min(max(self._doubt + (miss if is_miss else -hit), 0), limit)
            self.is_doubted = self._doubt > 0 and (self.is_doubted or self._doubt == limit)
        self.was_planned = False
        self.advance(now_s)
        return is_miss

    def hold(self, span_s: int) -> None:
        """Nothing is due for this long after the last call, as when the network asks for that."""
        self._hold_s = max(self._hold_s, min(span_s, _LONGEST_HOLD_S))

    @property
    def wait_s(self) -> int:
        """Until the radio may be used: after a hold, or after more failures than are budgeted."""
        plan = self._plan
        over_s = self._failure_debt_s - plan.FAILURE_BUDGET_S if plan.FAILURE_S else 0
        return max(self._hold_s, over_s)

    def next_wake(self, now_s: int) -> int:
        """The start of the first later slot that might be due, or as far as is worth looking."""
        self.advance(now_s)
        plan = self._plan
        slot = self._next_chance(self._slot_at(self.time_s + max(self.wait_s - 1, 0)) - self.slot)
        return plan.START_UNIX_S + slot * plan.SLOT_S - self._offset_s

    def _next_chance(self, slots: int) -> int:
        """Skips that many slots first. It allocates nothing but on turning a page."""
        plan, main = self._plan, self.main
        steps = 0
        while steps < _LOOKAHEAD_STEPS:
            slots += 1
            steps += 1
            if self._harvests:
                fewest, most = self.tokens, self.tokens + slots
            else:
                earned = self._earned + slots * plan.RATE_TOKENS
                fewest = most = self.tokens + earned // plan.RATE_SLOTS
            if most < 1:
                continue
            fewest, most = min(max(fewest, 1), plan.BUCKET), min(most, plan.BUCKET)
            slot, age = self.slot + slots, min(self.age + slots, MAX_AGE)
            follows_plan = self._follows_plan(slot)
            first = slot % plan.PERIOD * self._states
            for position in range(first, first + (self._states if follows_plan else 1)):
                steps += 1
                if steps >= _LOOKAHEAD_STEPS:
                    break
                if not (follows_plan and main.has(position)):
                    position = _FALLBACK
                # Where no table sends, only a full bucket can.
                least = fewest if self._is_active(slot, position) else most
                steps += most - least
                for tokens in range(least, most + 1):
                    if self._sends(slot, position, age, tokens):
                        return slot
        return self.slot + slots

    # The tables.

    @property
    def on_fallback(self) -> bool:
        return self._position == _FALLBACK

    @property
    def needs_beacon(self) -> bool:
        return self._states > 1 and self._follows_plan(self.slot)

    @property
    def tables_damaged(self) -> bool:
        return max(self.main.damaged_page, self.fallback.damaged_page) >= 0

    def _look_up(self, channel: int = 0, query: int = 0) -> None:
        plan, slot = self._plan, self.slot
        observed = channel % plan.CHANNEL_STATES * plan.QUERY_STATES + query % plan.QUERY_STATES
        position = slot % plan.PERIOD * self._states + observed
        is_there = self._follows_plan(slot) and self.main.has(position)
        self._position = position if is_there else _FALLBACK

    def _follows_plan(self, slot: int) -> bool:
        # A doubted plan still gets one attempt in a few, to see whether it works again.
        if self.time_lost or (self.is_doubted and self._attempts):
            return False
        return not self._plan.SLOTS or 0 <= slot < self._plan.SLOTS

    def _sends(self, slot: int, position: int, age: int, tokens: int) -> bool:
        if position != _FALLBACK:
            return self.main.sends(position, age, tokens)
        position = self._fallback_position(slot)
        if self.fallback.has(position):
            return self.fallback.sends(position, age, tokens)
        return tokens == self._plan.BUCKET  # With no table left, spend what would overflow.

    def _is_active(self, slot: int, position: int) -> bool:
        if position != _FALLBACK:
            return self.main.is_active(position)
        position = self._fallback_position(slot)
        return self.fallback.has(position) and self.fallback.is_active(position)

    def _fallback_position(self, slot: int) -> int:
        plan = self._plan
        shifts, period_s = plan.FALLBACK_SHIFTS, plan.FALLBACK_PERIOD_S
        while self._shift + 2 < len(shifts) and shifts[self._shift + 2] <= slot:
            self._shift += 2
        while self._shift and shifts[self._shift] > slot:
            self._shift -= 2
        return (slot % period_s * plan.SLOT_S + shifts[self._shift + 1]) % period_s // plan.SLOT_S


def _small(value: int) -> int:
    """MicroPython 1.23 keeps all that comes of a big integer big, so each use would allocate."""
    # A big integer is a new object each time that it is made; a small one is its value.
    return value if value + 0 is value else int(str(value))
