"""What logs hold: messages as their provider reports them, and attempts as a logger does."""

from dataclasses import dataclass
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
    is_damaged: bool = False
    """The log has spoilt the payload, which is then left empty."""


@dataclass(frozen=True)
class LoggedAttempt:
    time: datetime
    imei: str
    delivered: bool


Entry = Delivery | LoggedAttempt
