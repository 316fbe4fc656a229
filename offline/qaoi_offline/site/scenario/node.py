"""The [node] table: what the board is wired to, how it sleeps, and when it samples."""

import re
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from qaoi_offline.site.messages import HEADER_BYTES, LONGEST_PACKED_READING_BYTES, MessageSizes
from qaoi_offline.site.radios import RADIOS, RadioKind
from qaoi_offline.site.scenario.fields import PositiveSlots, Section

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
    credits: Annotated[int, Field(ge=1)] = 1
    reading_bytes: Annotated[int, Field(ge=1)] = 8
    backlog: Annotated[int, Field(ge=1, le=MAX_BACKLOG)] = 256

    downlink: bool = False

    @property
    def radio_kind(self) -> RadioKind:
        return RADIOS[self.radio]

    @property
    def driver(self) -> tuple[str, str] | None:
        return self.radio_kind.downlink_driver if self.downlink else self.radio_kind.driver

    @property
    def modem_never_sleeps(self) -> bool:
        return self.radio_kind.driver is not None and self.modem_sleep_pin is None

    @property
    def modem_at_rest_a(self) -> float:
        return self.radio_kind.idle_a if self.modem_never_sleeps else self.radio_kind.asleep_a

    def message_sizes(self, slot_s: Fraction) -> MessageSizes:
        every_s = float(self.sample_every * slot_s) if self.sample_every else None
        return MessageSizes(
            self.radio_kind, self.reading_bytes, self.credits, self.backlog, every_s, self.downlink
        )

    @field_validator("credits", "reading_bytes")
    @classmethod
    def _fits_a_message(cls, value: int, info: ValidationInfo) -> int:
        radio = RADIOS[info.data.get("radio", "custom")]
        most = radio.most_credits
        if info.field_name == "reading_bytes":
            most = radio.longest_message_bytes - HEADER_BYTES
        if value > most:
            raise ValueError(f"{value} is out of range; write a value of at most {most}")
        return value

    @model_validator(mode="after")
    def _wiring_is_possible(self) -> Self:
        wired = [key for key in _MODEM_KEYS if key in self.model_fields_set]
        if wired and self.radio_kind.driver is None:
            raise ValueError(f'{wired[0]} wires a modem; add radio = "rockblock", or remove it')
        if (self.tx_pin is None) != (self.rx_pin is None):
            raise ValueError("give both tx_pin and rx_pin, or neither for the UART's own pins")
        if (self.sda_pin is None) != (self.scl_pin is None):
            raise ValueError("give both sda_pin and scl_pin, or neither for the bus's own pins")
        if self.sda_pin is not None and self.rtc is None:
            raise ValueError('sda_pin wires a clock; add rtc = "ds3231", or remove it')
        if self.downlink and self.reading_bytes > LONGEST_PACKED_READING_BYTES:
            raise ValueError(
                f"with downlink, reading_bytes is at most {LONGEST_PACKED_READING_BYTES}; lower it"
            )
        users: dict[int | str, str] = {}
        for key in (*_MODEM_PIN_KEYS, *_RTC_PIN_KEYS):
            if (pin := getattr(self, key)) is not None and users.setdefault(pin, key) != key:
                raise ValueError(
                    f"pin {pin} is used twice, as {users[pin]} and {key}; give each its own"
                )
        return self
