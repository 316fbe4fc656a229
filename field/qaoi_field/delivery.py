"""What logs hold: sessions as their provider reports them, and attempts as a logger does."""

from dataclasses import dataclass, field
from datetime import datetime


@dataclass(frozen=True)
class Delivery:
    time: datetime | None
    """Of the session, in UTC. A bare payload has none."""
    imei: str
    """The modem: its IMEI, or the name that the provider shows for it. Empty if unknown."""
    momsn: int | None
    """The modem's own count of sessions."""
    payload: bytes
    credits: int | None = None
    """As billed, if the provider says."""
    is_downlink: bool = False
    has_failed: bool = False
    """The gateway says that nothing came through whole."""
    damage: str = ""
    """Where the record is, and why it cannot be read. The payload is then left empty."""
    file: int = field(default=0, compare=False)
    """Numbers the files that are read together."""


@dataclass(frozen=True)
class LoggedAttempt:
    time: datetime
    imei: str
    delivered: bool
    payload: bytes = b""
    """If the logger keeps what it has delivered."""
    logger: str = ""
    """The station, if the file's head or name tells it."""
    file: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Skipped:
    """A file, a folder, an e-mail or a line that tells of no session."""

    reason: str
    """It begins with the place."""


Entry = Delivery | LoggedAttempt | Skipped


def damaged(damage: str) -> Delivery:
    """A record of which nothing can be trusted."""
    return Delivery(None, "", None, b"", damage=damage)
