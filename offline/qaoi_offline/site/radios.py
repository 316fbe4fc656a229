"""One record for each value of `node.radio`. Other code asks the record, never the name."""

from dataclasses import dataclass
from datetime import UTC, datetime


@dataclass(frozen=True)
class RadioKind:
    title: str
    driver: tuple[str, str] | None
    """The module in `qaoi_node` and its class, for a modem on a UART. None is the user's file."""
    shortest_slot_s: int
    time_span: tuple[datetime, datetime]
    """The first and the last date that a node with this radio can tell."""
    hears_beacons: bool
    """Whether it can tell the node a channel's state, and when queries came."""


RADIOS = {
    "custom": RadioKind(
        "radio of your own",
        driver=None,
        shortest_slot_s=1,
        # Messages carry the time as 32 bits of seconds.
        time_span=(datetime(1970, 1, 1, tzinfo=UTC), datetime(2106, 1, 1, tzinfo=UTC)),
        hears_beacons=True,
    ),
    "rockblock": RadioKind(
        "RockBLOCK",
        driver=("iridium", "RockBlock"),
        # About 10 s for the modem to start, up to 20 s for an exchange, and the commands around it.
        shortest_slot_s=40,
        # The two eras of Iridium time that the driver knows.
        time_span=(datetime(2014, 6, 1, tzinfo=UTC), datetime(2037, 5, 1, tzinfo=UTC)),
        hears_beacons=False,
    ),
}
