"""A DS3231 clock on I2C, kept in UTC. Registers are those of Maxim's data sheet, figure 1."""

import machine

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from qaoi_node.interfaces import PlanModule

_ADDRESS = const(0x68)
_TIME = const(0x00)
_CONTROL = const(0x0E)
_STATUS = const(0x0F)
_RUNS_ON_BATTERY = const(0x1C)  # The control register as at power-on.
_HAS_STOPPED = const(0x80)  # OSF
_12_HOURS = const(0x40)
_FIRST_YEAR = const(22)  # One that was never set starts in 2000.


class DS3231:
    def __init__(self, plan: "PlanModule") -> None:
        self._plan = plan

    def bus(self) -> "machine.I2C":
        # Made for each use, since a light sleep changes an RP2040's clocks.
        plan = self._plan
        if plan.SDA_PIN is None or plan.SCL_PIN is None:
            return machine.I2C(1)
        return machine.SoftI2C(scl=machine.Pin(plan.SCL_PIN), sda=machine.Pin(plan.SDA_PIN))

    def unix_s(self) -> "int | None":
        """None if it is missing, has stopped since it was set, or shows no date."""
        try:
            data = self.bus().readfrom_mem(_ADDRESS, _TIME, _STATUS + 1)
        except (OSError, ValueError, TypeError):
            return None
        second, minute, hour, _, day, month, year = (each - 6 * (each >> 4) for each in data[:7])
        is_date = second < 60 and minute < 60 and hour < 24 and 0 < day < 32 and 0 < month < 13
        is_date = is_date and year >= _FIRST_YEAR
        if data[_STATUS] & _HAS_STOPPED or data[2] & _12_HOURS or not is_date:
            return None
        return ((_days_before(year, month) + day - 1) * 24 + hour) * 3600 + minute * 60 + second

    def set(self, unix_s: int) -> None:
        """Its second starts anew at this moment."""
        days, second = divmod(unix_s, 86_400)
        months = (days - _days_before(0, 1)) // 31
        while _days_before(0, months + 2) <= days:
            months += 1
        day = days - _days_before(0, months + 1) + 1
        clock = second % 60, second // 60 % 60, second // 3600
        fields = clock + ((days + 3) % 7 + 1, day, months % 12 + 1, months // 12 % 100)
        try:
            bus = self.bus()
            bus.writeto_mem(_ADDRESS, _TIME, bytes(each + 6 * (each // 10) for each in fields))
            # This also clears OSF, and turns off the 32 kHz output, which only draws current.
            bus.writeto_mem(_ADDRESS, _CONTROL, bytes((_RUNS_ON_BATTERY, 0)))
        except (OSError, ValueError, TypeError) as error:
            print("qaoi: cannot set the DS3231:", repr(error))


def _days_before(year: int, month: int) -> int:
    """From 1970 to that month of 2000 + `year`. Like the chip, it knows leap years until 2100."""
    # Years counted from March end with the leap day.
    year, month = divmod(year * 12 + month - 3, 12)
    return year * 365 + year // 4 + (153 * month + 2) // 5 + 11_017
