"""The board's clock, in UTC. `mpremote rtc --set` would give it the host's local time."""

from datetime import UTC, datetime, timedelta

from mpremote.transport import TransportExecError

from qaoi_flash.connection import Connection

_TOLERANCE = timedelta(seconds=5)


def set_clock(board: Connection, platform: str, now: datetime) -> bool:
    """Set the clock to the nearest second, and return whether the board took the time."""
    now = (now + timedelta(seconds=0.5)).astimezone(UTC)
    weekday = now.isoweekday() if platform == "pyboard" else now.weekday()
    fields = (now.year, now.month, now.day, weekday, now.hour, now.minute, now.second, 0)
    try:
        board.exec(f"import machine, time\nmachine.RTC().datetime({fields})")
        # Dates mean the same on every port, while seconds count from 1970 or from 2000.
        year, month, day, hour, minute, second = board.eval("time.gmtime()[:6]")
        shown = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except (TransportExecError, ValueError):
        return False
    return abs(shown - now) < _TOLERANCE
