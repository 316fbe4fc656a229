"""Lives a seeded, unlucky life with the public class, and prints each call with what came of it.

A line is the player's verb and two arguments, then the result and the state's CRC.
"""

import struct
from binascii import crc32

from qaoi_node import table
from qaoi_node.standalone import DELIVERED, LOST, Schedule

VERBS = "start is_due spend settle next_wake harvest lose_time set_time status write damage"
LAST_S = 2**32 - 1


class Life:
    def __init__(self, seed, damages_files=True):
        self.random = seed + 1
        self.plan = plan = table.load_plan()
        self.damages_files, self.damage = damages_files, (0, 0)
        self.clock = plan.START_UNIX_S + self.below((plan.SLOTS * plan.SLOT_S or 10**8) // 2)
        self.harvests, self.success = seed % 3 == 1, 80
        self.schedule, self.saved = Schedule(self.clock), None
        self.show("start", self.clock, 0, 0)

    def below(self, limit):
        self.random = (self.random * 6364136223846793005 + 1442695040888963407) % 2**64
        return (self.random >> 24) % limit

    def show(self, verb, a, b, result):
        state = self.schedule.to_bytes() if self.schedule else self.saved
        print(VERBS.split().index(verb), a, b, int(result or 0), struct.unpack("<12I", state)[11])

    def call(self, verb, *argument):
        self.clock = min(max(self.clock, 0), LAST_S)
        self.schedule = self.schedule or Schedule(self.clock, self.saved)
        result = getattr(self.schedule, verb)(self.clock, *argument)
        self.show(verb, self.clock, argument[0] if argument else 0, result)
        return result

    def reset(self):
        if self.schedule:
            self.saved, self.schedule = self.schedule.to_bytes(), None

    def write_word(self, index, word):
        self.saved = self.saved[: 4 * index] + struct.pack("<I", word) + self.saved[4 * index + 4 :]
        self.show("write", index, word, 0)

    def flip_in_tables(self, offset, bits):
        """The C has the fallback's bytes after the table's."""
        for name in (self.plan.TABLE[0], self.plan.FALLBACK[0]):
            with open(name, "r+b") as file:
                size = file.seek(0, 2)
                if 0 <= offset < size:
                    file.seek(offset)
                    byte = file.read(1)[0]
                    file.seek(offset)
                    file.write(bytes([byte ^ bits]))
            offset -= size
        return -offset

    def damage_tables(self):
        self.reset()
        self.flip_in_tables(*self.damage)
        size = self.flip_in_tables(0, 0)
        # The index and the common lines come first, and the fallback last.
        offset = (self.below(size), self.below(min(size, 60)), size - 5)[self.below(3)]
        self.damage = offset, 1 << self.below(8) if self.below(4) else 0
        self.flip_in_tables(*self.damage)
        self.show("damage", offset, self.damage[1], 0)

    def attempt(self):
        if self.below(20):
            self.call("spend")
        if not self.below(8):
            self.reset()
        self.clock += self.below(self.plan.SLOT_S + 5) * (not self.below(3))
        if not self.below(8):  # The network tells the time.
            self.set_clock(self.clock + self.below(41) - 20)
        outcome = DELIVERED if self.below(100) < self.success else LOST
        if self.below(20):
            self.call("settle", outcome if self.below(8) else self.below(4))

    def set_clock(self, true_s):
        self.call("set_time", true_s := min(max(true_s, 0), LAST_S))
        self.clock = true_s

    def leap(self):
        span_s = (3, 100, 10**4, 10**6, 10**8)[self.below(5)]
        return self.below(2 * span_s) - span_s

    def mishap(self):
        plan, kind = self.plan, self.below(12)
        if kind < 2:
            for _ in range(1 + self.below(6)):
                self.attempt()  # An alarm.
        elif kind == 2:
            self.reset()
            self.write_word(self.below(12), self.below(2**32))
        elif kind == 3:  # Another plan's state, or one with a right CRC and an absurd number.
            self.reset()
            self.write_word((0, 0, 0, 4, 8, 9)[self.below(6)], 2**31 + self.below(2**28))
            self.write_word(11, crc32(self.saved[:-4]))
        elif kind == 4:
            self.clock += self.leap()
        elif kind == 5:
            self.clock = (0, self.clock, self.below(LAST_S))[self.below(3)]
            self.call("lose_time")
        elif kind < 9:
            # Within the plan, or in any season of the ten years that its fallback follows.
            within_s = self.below(plan.SLOTS * plan.SLOT_S * (kind == 6) or 3 * 10**8)
            self.set_clock(plan.START_UNIX_S + within_s if kind < 8 else self.clock + self.leap())
        elif kind == 9 and self.damages_files:
            self.damage_tables()
        elif kind == 10:
            self.reset()
        elif not self.below(4):
            self.clock = (0, LAST_S - self.below(10**5), 2**31 - 100)[self.below(3)]

    def live(self, wakes, wakes_per_mishap):
        for wake in range(wakes):
            if wake % 60 == 0:  # Long enough for a dead antenna to be noticed, and a mended one.
                self.success = (80, 0, 100)[wake // 60 % 3]
            if not self.below(wakes_per_mishap):
                self.mishap()
            if self.harvests:
                self.call("harvest", self.below(3) if self.below(50) else 60_000)
            if self.call("is_due"):
                self.attempt()
            if not self.below(4):
                self.call("status")
            if self.below(6):
                self.clock = self.call("next_wake") + self.below(self.plan.SLOT_S) // 4
            else:
                self.clock += self.below(3 * self.plan.SLOT_S)
        if self.damages_files:
            self.reset()
            self.flip_in_tables(*self.damage)
            self.show("damage", 0, 0, 0)
