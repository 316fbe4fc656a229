"""The board's `time` module, on the supervisor's clocks. It has no time zone."""

import time as _host
from time import ticks_add, ticks_cpu, ticks_diff  # noqa: F401

import host_link

epoch_unix_s = 0


def ticks_us() -> int:
    return host_link.request(host_link.TICKS)


def ticks_ms() -> int:
    return ticks_us() // 1000


def sleep_us(span_us: int) -> None:
    end_us = ticks_us() + span_us
    while (left_us := end_us - ticks_us()) > 0:
        host_link.request(host_link.WAIT, left_us)


def sleep_ms(span_ms: int) -> None:
    sleep_us(span_ms * 1000)


def sleep(span_s: float) -> None:
    sleep_us(int(span_s * 10**6))


def time_ns() -> int:
    return host_link.request(host_link.READ_RTC) * 1000 - epoch_unix_s * 10**9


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
