"""The node's slot, age and tokens, and what the tables say to do with them. Integers only."""

from micropython import const
from qaoi_node.table import Damaged, Table

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_AGE = const(1 << 28)  # Stays a small integer on a 32-bit board.
# Bounds one search for the next chance to a second or so, well inside any watchdog's time-out.
_LOOKAHEAD_STEPS = const(5_000)


class _WhenFull:
    """Stands in for a damaged fallback table: spend the tokens that would otherwise overflow."""

    def __init__(self, bucket: int) -> None:
        self._bucket = bucket

    def sends(self, position: int, age: int, tokens: int) -> bool:
        return tokens == self._bucket

    def is_active(self, position: int) -> bool:
        return True


def _is_intact(table: Table) -> bool:
    try:
        table.verify()
        return True
    except Damaged:
        return False


class Scheduler:
    """Between slots, `age` is 0 after a delivery. `tokens` is negative while some are owed."""

    def __init__(self, plan: "Any", harvests: bool) -> None:
        """If it `harvests`, tokens are reported to it; else they come at the plan's rate."""
        self._plan = plan
        self._harvests = harvests
        self._states = plan.CHANNEL_STATES * plan.QUERY_STATES
        self._main: "Table | None" = Table(*plan.TABLE)
        self._fallback: "Table | _WhenFull" = Table(*plan.FALLBACK)
        self.tables_damaged = False
        self.drop_damaged_tables()
        self.restore(0, 0, plan.BUCKET, False)

    def drop_damaged_tables(self) -> bool:
        """Whether there were any."""
        before = self._main, self._fallback
        if self._main and not _is_intact(self._main):
            self._main = None
        if isinstance(self._fallback, Table) and not _is_intact(self._fallback):
            self._fallback = _WhenFull(self._plan.BUCKET)
        dropped = before != (self._main, self._fallback)
        self.tables_damaged |= dropped
        return dropped

    def restore(self, slot: int, age: int, tokens: int, time_lost: bool) -> None:
        self.age = min(age, MAX_AGE)
        self.tokens = min(tokens, self._plan.BUCKET)
        self.time_lost = time_lost
        # The part of the next token that is already earned, in 1/RATE_SLOTS.
        self._earned = slot * self._plan.RATE_TOKENS % self._plan.RATE_SLOTS
        self._enter(slot)

    def advance(self, slot: int, harvested: int = 0) -> None:
        """Let time pass until `slot`."""
        plan = self._plan
        slots = slot - self.slot
        self.age = min(self.age + slots, MAX_AGE)
        earned = self._earned + slots * plan.RATE_TOKENS
        self._earned = earned % plan.RATE_SLOTS
        arrived = harvested if self._harvests else earned // plan.RATE_SLOTS
        self.tokens = min(self.tokens + arrived, plan.BUCKET)
        self._enter(slot)

    def correct(self, slot: int) -> None:
        """Learn that this slot is really `slot`.

        Time that passed unseen earns nothing, and tokens earned by a fast clock are paid back,
        so no loss of the time adds to the budget.
        """
        plan = self._plan
        slots = slot - self.slot
        tokens = self.tokens
        if not self._harvests:
            owed = min(max(-slots, 0) * plan.RATE_TOKENS, plan.BUCKET * plan.RATE_SLOTS)
            rephased = slot * plan.RATE_TOKENS % plan.RATE_SLOTS - self._earned
            tokens += (-owed - rephased) // plan.RATE_SLOTS
        self.restore(slot, max(self.age + slots, 0), tokens, False)

    @property
    def needs_beacon(self) -> bool:
        return self._states > 1 and not self.on_fallback

    def observe(self, channel: int, query: int) -> None:
        """Take this slot's channel and query state from a beacon."""
        plan = self._plan
        by_channel = self.slot % plan.PERIOD * plan.CHANNEL_STATES + channel % plan.CHANNEL_STATES
        self._position = by_channel * plan.QUERY_STATES + query % plan.QUERY_STATES

    def decide(self) -> bool:
        """Whether to send in this slot."""
        tokens = self.tokens
        return tokens > 0 and self._table.sends(self._position, self.age, tokens)

    def next_chance(self) -> int:
        """The first later slot in which the node might send, or as far as it is worth looking."""
        plan = self._plan
        slots = steps = 0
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
            age = min(self.age + slots, MAX_AGE)
            table = self._table_for(self.slot + slots)
            first = self._first_position(table, self.slot + slots)
            for position in range(first, first + (self._states if table is self._main else 1)):
                steps += 1
                if steps >= _LOOKAHEAD_STEPS:
                    break
                if table.is_active(position):
                    steps += most - fewest
                    for tokens in range(most, fewest - 1, -1):
                        if table.sends(position, age, tokens):
                            return self.slot + slots
        return self.slot + slots

    def _enter(self, slot: int) -> None:
        self.slot = slot
        self._table = self._table_for(slot)
        self._position = self._first_position(self._table, slot)
        self.on_fallback = self._table is not self._main

    def _table_for(self, slot: int) -> "Table | _WhenFull":
        last = self._plan.SLOTS
        if self._main and not self.time_lost and (not last or 0 <= slot < last):
            return self._main
        return self._fallback

    def _first_position(self, table: "Table | _WhenFull", slot: int) -> int:
        plan = self._plan
        if table is self._main:
            return int(slot % plan.PERIOD * self._states)
        return int(slot % plan.FALLBACK_PERIOD)
