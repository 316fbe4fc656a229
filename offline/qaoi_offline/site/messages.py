"""How long a node's messages are, and what they are billed.

docs/reference/messages.md has their layout. A test compares these sizes with the firmware's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from qaoi_offline.site.radios import RadioKind

HEADER_BYTES = 8
LONGEST_GROUP_HEAD_BYTES = 7
LONGEST_PACKED_READING_BYTES = 255
REPORT_BYTES = 7
"""On updates, from a node with a downlink."""
_GROUP_HEAD_BYTES = 5  # Count, size, and an age of up to 24 days.
_GROUP_READINGS = 127


@dataclass(frozen=True)
class MessageSizes:
    """For readings of one length."""

    radio: RadioKind
    reading_bytes: int
    credits: int
    """The most that a message is filled up to."""
    backlog: int
    sample_every_s: float | None
    has_downlink: bool = False

    @property
    def _fresh_head_bytes(self) -> int:
        """All that comes before the fresh reading, its length included."""
        is_packed = bool(self.sample_every_s or self.has_downlink)
        return HEADER_BYTES + REPORT_BYTES * self.has_downlink + is_packed

    @property
    def allowed_bytes(self) -> int:
        return self.radio.bytes_for(self.credits)

    @property
    def longest_kept_bytes(self) -> int:
        """The longest reading that the backlog keeps: it must fit beside a fresh one as long."""
        return (self.allowed_bytes - self._fresh_head_bytes - LONGEST_GROUP_HEAD_BYTES) // 2

    @cached_property
    def readings_that_fit(self) -> int:
        """Of the backlog, beside the fresh one."""
        count = 0
        if self.sample_every_s and self.reading_bytes <= self.longest_kept_bytes:
            while count < self.backlog and self.size_bytes(count + 1) <= self.allowed_bytes:
                count += 1
        return count

    def size_bytes(self, readings: int) -> int:
        """Of a message with a fresh reading and so many from the backlog."""
        if not self.sample_every_s:
            return self._fresh_head_bytes + self.reading_bytes
        step_bytes = math.ceil(math.ceil(self.sample_every_s).bit_length() / 7)
        groups = [min(left, _GROUP_READINGS) for left in range(readings, 0, -_GROUP_READINGS)]
        heads = sum(_GROUP_HEAD_BYTES + step_bytes * (count > 1) for count in groups)
        return self._fresh_head_bytes + heads + (readings + 1) * self.reading_bytes

    def messages_within(self, credits_per_s: float) -> float:
        """The most messages a second that cannot cost more, however the readings fall on them."""
        fitting = self.readings_that_fit
        bills = [self.radio.credits_for(self.size_bytes(count)) for count in range(fitting + 1)]
        all_full = credits_per_s / bills[-1]
        if not self.sample_every_s:
            return all_full
        # Not all are full where readings are few. Each reading travels once, so the bill is also
        # at most a price for each reading, and a fixed price for each message.
        per_reading = self.reading_bytes / self.radio.credit_bytes
        per_message = max(bill - count * per_reading for count, bill in enumerate(bills))
        return max(all_full, (credits_per_s - per_reading / self.sample_every_s) / per_message)
