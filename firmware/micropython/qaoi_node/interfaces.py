"""What the node expects of its plan and its parts. Only mypy reads this; no board gets it."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

_Pin: TypeAlias = "int | str | None"
_TableShape: TypeAlias = "tuple[str, int, int, int, int, int, int, int, int]"


class PlanModule(Protocol):
    """The generated module qaoi_plan, whose comments say what each name means."""

    FORMAT: int
    PLAN_ID: str
    START_UNIX_S: int
    SLOT_S: int
    SLOTS: int
    BUCKET: int
    RATE_TOKENS: int
    RATE_SLOTS: int
    STEADY: bool
    LOSS_IS_FREE: bool
    PERIOD: int
    CHANNEL_STATES: int
    QUERY_STATES: int
    TABLE: _TableShape
    FALLBACK_PERIOD_S: int
    FALLBACK_SHIFTS: "tuple[int, ...]"
    FALLBACK: _TableShape
    SEEK_SLOTS: int
    PROBE_EVERY: int
    DOUBT_HEARING: "tuple[int, int, int]"
    DOUBT_DEAF: "tuple[int, int, int]"
    FAILURE_S: int
    FAILURE_BUDGET_S: int
    LISTEN_S: int
    LISTEN_BURST: int
    MESSAGE_BYTES: int
    LONGEST_MESSAGE_BYTES: int
    DRIVER: "tuple[str, str] | None"
    RADIO: str
    UART: int
    TX_PIN: _Pin
    RX_PIN: _Pin
    MODEM_SLEEP_PIN: _Pin
    MODEM_SLEEP_LEVEL: int
    SLEEP: str
    WATCHDOG: bool
    RTC: "str | None"
    SDA_PIN: _Pin
    SCL_PIN: _Pin
    SAMPLE_EVERY: "int | None"
    CREDITS: int
    BACKLOG: int
    DOWNLINK: bool
    TRIAL_S: int  # Only in a plan that came by downlink, as is UPDATE.


class UserRadio(Protocol):
    """docs/reference/boards.md describes each function. Only `send` is always needed."""

    def send(self, payload: bytes, time_left_ms: "Callable[[], int]") -> bool: ...

    def listen(self, time_left_ms: "Callable[[], int]") -> None: ...

    def received(self) -> "bytes | None": ...

    def beacon(self) -> "tuple[int, int]": ...

    def unix_time_ms(self, near_ms: int) -> "int | None": ...


class UserSensor(Protocol):
    def read(self) -> "bytes | bytearray | str": ...


class EnergySource(Protocol):
    def harvested(self) -> int: ...


class Reference(Protocol):
    """A clock that keeps better time than the board's, to the second."""

    def unix_s(self) -> "int | None": ...

    def set(self, unix_s: int) -> None: ...


Observer: TypeAlias = "Callable[[str, tuple[int, ...]], None]"
"""Takes an event's name and its facts; docs/internals/protocol.md lists them."""
