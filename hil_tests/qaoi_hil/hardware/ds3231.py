"""A DS3231 clock as its I2C registers show it, after Maxim's data sheet."""

import errno
import math
from datetime import UTC, datetime

from qaoi_hil.hardware.chip import Chip, DeviceError, Misbehaviour

_ADDRESS = 0x68
_REGISTERS = 0x13
_TIME_REGISTERS = 7
_STATUS = 0x0F
_HAS_STOPPED = 0x80


class EmulatedDS3231:
    """It starts out set, as `qaoi flash` leaves it, and keeps perfect time on its own battery."""

    def __init__(self, chip: Chip) -> None:
        self._chip = chip
        self._registers = bytearray(_REGISTERS)
        self._ahead_ms = 0.0
        self._absent_until_ms = -math.inf
        self.is_blank = False
        """Whether every register reads 0xFF, as when nothing drives the data line."""
        self._frozen_ms: float | None = None

    @property
    def is_right(self) -> bool:
        return self.seems_sound and self._frozen_ms is None and abs(self._ahead_ms) < 1_500

    @property
    def can_be_set(self) -> bool:
        return self.is_present and self._frozen_ms is None

    @property
    def seems_sound(self) -> bool:
        return self.is_present and not self._registers[_STATUS] & _HAS_STOPPED

    @property
    def is_present(self) -> bool:
        return self._chip.now_ms >= self._absent_until_ms and not self.is_blank

    def stop_for(self, span_ms: float) -> None:
        """The oscillator has stood still that long, as with a failing battery."""
        self._ahead_ms -= span_ms
        self._registers[_STATUS] |= _HAS_STOPPED

    def freeze(self) -> None:
        """It can still be read and set, but no longer counts, and no flag says so."""
        if self._frozen_ms is None:
            self._frozen_ms = self._chip.now_ms

    def unplug_for(self, span_ms: float) -> None:
        self._absent_until_ms = self._chip.now_ms + span_ms

    def read(self, address: int, register: int, count: int) -> bytes:
        if self.is_blank:
            return b"\xff" * count
        self._select(address)
        return bytes(self._registers[(register + each) % _REGISTERS] for each in range(count))

    def write(self, address: int, register: int, data: bytes) -> None:
        if self.is_blank:
            return
        self._select(address)
        for at, value in enumerate(data, register):
            # OSF can only be cleared.
            mask = self._registers[at] | ~_HAS_STOPPED if at == _STATUS else 0xFF
            self._registers[at % _REGISTERS] = value & mask
        if register < _TIME_REGISTERS:
            try:
                fields = [int(f"{value:x}") for value in self._registers[:_TIME_REGISTERS]]
                second, minute, hour, _, day, month, year = fields
                moment = datetime(2000 + year, month, day, hour, minute, second, tzinfo=UTC)
            except ValueError:
                raise Misbehaviour(f"the node set its DS3231 to no date: {data.hex()}") from None
            self._ahead_ms = moment.timestamp() * 1000 - self._counted_ms

    @property
    def _counted_ms(self) -> float:
        return self._chip.now_ms if self._frozen_ms is None else self._frozen_ms

    def _select(self, address: int) -> None:
        if address != _ADDRESS or not self.is_present:
            raise DeviceError(errno.ENODEV)
        now = datetime.fromtimestamp((self._counted_ms + self._ahead_ms) // 1000, UTC)
        self._registers[:_TIME_REGISTERS] = bytes.fromhex(
            f"{now:%S%M%H}0{now.isoweekday()}{now:%d%m%y}"
        )
