"""The [node] table: what the board is wired to, how it sleeps, and when it samples."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from qaoi_offline.site.radios import RADIOS
from qaoi_offline.site.scenario.fields import PositiveSlots, Section

MAX_CREDITS = 7  # The seventh reaches the 340 bytes of an Iridium message.
MAX_BACKLOG = 10_000

_MODEM_PIN_KEYS = ("tx_pin", "rx_pin", "modem_sleep_pin")
_MODEM_KEYS = ("uart", *_MODEM_PIN_KEYS, "modem_sleep_level")
_RTC_PIN_KEYS = ("sda_pin", "scl_pin")


def _to_pin(value: Any) -> int | str:
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z]\w{0,15}", value, re.ASCII):
        return value
    if isinstance(value, int) and not isinstance(value, bool) and 0 <= value < 256:
        return value
    raise ValueError(
        f'{value!r} is not a pin; write its GPIO number without quotes, or a name such as "PA4"'
    )


Pin = Annotated[int | str, PlainValidator(_to_pin)]

if TYPE_CHECKING:
    RadioName = str
else:
    RadioName = Literal[tuple(RADIOS)]


class NodeSettings(Section):
    radio: RadioName = "custom"
    uart: Annotated[int, Field(ge=0, le=15)] = 1
    tx_pin: Pin | None = None
    rx_pin: Pin | None = None
    modem_sleep_pin: Pin | None = None
    modem_sleep_level: Annotated[int, Field(ge=0, le=1)] = 1
    sleep: Literal["light", "deep", "awake"] = "light"
    watchdog: bool = True
    rtc: Literal["ds3231"] | None = None
    sda_pin: Pin | None = None
    scl_pin: Pin | None = None

    sample_every: PositiveSlots | None = None
    credits: Annotated[int, Field(ge=1, le=MAX_CREDITS)] = 1
    reading_bytes: Annotated[int, Field(ge=1, le=332)] = 8
    backlog: Annotated[int, Field(ge=1, le=MAX_BACKLOG)] = 256

    @property
    def modem_never_sleeps(self) -> bool:
        return RADIOS[self.radio].driver is not None and self.modem_sleep_pin is None

    @model_validator(mode="after")
    def _wiring_is_possible(self) -> Self:
        wired = [key for key in _MODEM_KEYS if key in self.model_fields_set]
        if wired and RADIOS[self.radio].driver is None:
            raise ValueError(f'{wired[0]} wires a modem; add radio = "rockblock", or remove it')
        if (self.tx_pin is None) != (self.rx_pin is None):
            raise ValueError("give both tx_pin and rx_pin, or neither for the UART's own pins")
        if (self.sda_pin is None) != (self.scl_pin is None):
            raise ValueError("give both sda_pin and scl_pin, or neither for the bus's own pins")
        if self.sda_pin is not None and self.rtc is None:
            raise ValueError('sda_pin wires a clock; add rtc = "ds3231", or remove it')
        users: dict[int | str, str] = {}
        for key in (*_MODEM_PIN_KEYS, *_RTC_PIN_KEYS):
            if (pin := getattr(self, key)) is not None and users.setdefault(pin, key) != key:
                raise ValueError(
                    f"pin {pin} is used twice, as {users[pin]} and {key}; give each its own"
                )
        return self
