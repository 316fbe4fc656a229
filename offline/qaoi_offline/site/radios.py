"""One record for each value of `node.radio`. Other code asks the record, never the name.

docs/reference/budgets.md cites the currents.
"""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime


@dataclass(frozen=True)
class RadioKind:
    title: str
    driver: tuple[str, str] | None
    """The module in `qaoi_node` and its class, for a modem on a UART. None is the user's file."""
    downlink_driver: tuple[str, str] | None
    """The one that also reads what a session brings."""
    shortest_slot_s: int
    time_span: tuple[datetime, datetime]
    """The first and the last date that a node with this radio can tell."""
    hears_beacons: bool
    """Whether it can tell the node a channel's state, and when queries came."""

    credit_bytes: int
    """A message is billed in whole credits of this size."""
    longest_message_bytes: int

    asleep_a: float
    idle_a: float
    """Switched on, as while it starts or listens."""
    session_a: float
    session_s: float
    """An attempt is taken to cost this long at `session_a`."""
    download_s: float
    """What a message to the node adds to a session."""
    listen_s: float
    """The longest that the node listens for the network's time; 0 if it is not known to."""

    @property
    def most_credits(self) -> int:
        return self.credits_for(self.longest_message_bytes)

    def credits_for(self, message_bytes: int) -> int:
        """An empty session costs one too."""
        return max(1, math.ceil(message_bytes / self.credit_bytes))

    def bytes_for(self, credits: int) -> int:
        """The longest message that these pay for."""
        return min(credits * self.credit_bytes, self.longest_message_bytes)


ROCKBLOCK = RadioKind(
    "RockBLOCK",
    driver=("iridium", "RockBlock"),
    downlink_driver=("iridium_mailbox", "RockBlockMailbox"),
    # About 10 s for the modem to start, up to 20 s for an exchange, and the commands around it.
    shortest_slot_s=40,
    # The two eras of Iridium time that the driver knows.
    time_span=(datetime(2014, 6, 1, tzinfo=UTC), datetime(2037, 5, 1, tzinfo=UTC)),
    hears_beacons=False,
    credit_bytes=50,
    longest_message_bytes=340,
    asleep_a=0.2e-3,
    idle_a=45e-3,
    session_a=150e-3,
    session_s=20,
    download_s=2,
    listen_s=17,
)

RADIOS = {
    # For want of other figures, it is billed and draws current as a RockBLOCK does.
    "custom": replace(
        ROCKBLOCK,
        title="radio of your own",
        driver=None,
        downlink_driver=None,
        shortest_slot_s=1,
        # Messages carry the time as 32 bits of seconds.
        time_span=(datetime(1970, 1, 1, tzinfo=UTC), datetime(2106, 1, 1, tzinfo=UTC)),
        hears_beacons=True,
        listen_s=0,
    ),
    "rockblock": ROCKBLOCK,
}
