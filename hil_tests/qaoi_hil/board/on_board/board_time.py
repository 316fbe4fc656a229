"""The board's `time` module: the unix port's, on a clock that can be set and has no time zone."""

import time as _host
from time import (  # noqa: F401
    sleep,
    sleep_ms,
    sleep_us,
    ticks_add,
    ticks_cpu,
    ticks_diff,
    ticks_ms,
    ticks_us,
)

import host_link

epoch_unix_s = 0
offset_us = 0


def time_ns() -> int:
    return _host.time_ns() + offset_us * 1000 - epoch_unix_s * 10**9


def time() -> int:
    return time_ns() // 10**9


def gmtime(seconds: "int | None" = None) -> "tuple[int, ...]":
    return _host.gmtime((time() if seconds is None else seconds) + epoch_unix_s)[:8]


localtime = gmtime


def mktime(fields: "tuple[int, ...]") -> int:
    year, month, day, hour, minute, second = fields[:6]
    # Years counted from March end with the leap day.
    year, month = divmod(year * 12 + month - 3, 12)
    days = year * 365 + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 + day
    days_since_1970 = days - 719469
    return ((days_since_1970 * 24 + hour) * 60 + minute) * 60 + second - epoch_unix_s


def set_clock(seconds: int) -> None:
    global offset_us
    offset_us = (seconds + epoch_unix_s) * 10**6 - _host.time_ns() // 1000
    host_link.request(host_link.SET_CLOCK, offset_us)
