"""Axes whose values are seconds, labelled as people say times."""

import math
from datetime import UTC, datetime, timedelta, tzinfo

from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from qaoi_offline.base.units import format_seconds

_UNITS_S = {"d": 86400, "h": 3600, "min": 60}
_ROUND_TIMES_S = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30),
    *(count * _UNITS_S["min"] for count in (1, 2, 5, 10, 30)),
    *(count * _UNITS_S["h"] for count in (1, 2, 3, 6, 12)),
    *(count * _UNITS_S["d"] for count in (1, 2, 5, 10, 30, 100, 200, 500, 1000)),
)


def label_times(axis: Axis, most_ticks: int) -> None:
    """Call this once the axis has its scale and limits."""
    low_s, high_s = sorted(axis.get_view_interval())
    if axis.get_scale() == "log":
        ticks_s: list[float] = []
        least_ratio = max((high_s / low_s) ** (1 / (most_ticks + 1)), 1.9)
        for time_s in _ROUND_TIMES_S:
            if low_s <= time_s <= high_s and not (ticks_s and time_s < ticks_s[-1] * least_ratio):
                ticks_s.append(time_s)
    else:
        ticks_s = round_times(low_s, high_s, most_ticks)
    axis.set_major_locator(FixedLocator(ticks_s or [low_s, high_s]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda time_s, _: time_text(time_s)))


def label_dates(axis: Axis, most_ticks: int, start: datetime, zone: tzinfo = UTC) -> None:
    """For seconds since `start`. The ticks fall on round times of the zone's wall clock."""
    low_s, high_s = (
        (start + timedelta(seconds=each)).astimezone(zone).replace(tzinfo=UTC).timestamp()
        for each in axis.get_view_interval()
    )
    moments = [
        datetime.fromtimestamp(each, UTC).replace(tzinfo=zone)
        for each in round_times(low_s, high_s, most_ticks)
    ]
    labels = [f"{each:%H:%M:%S}".removesuffix(":00") for each in moments]
    dates = [f"{each:%d %b}" for each in moments]
    axis.set_ticks(
        [each.timestamp() - start.timestamp() for each in moments],
        [date if each == "00:00" else each for each, date in zip(labels, dates, strict=True)],
    )


def round_times(low_s: float, high_s: float, most: int) -> list[float]:
    least_step_s = (high_s - low_s) / most
    step_s = next((each for each in _ROUND_TIMES_S if each >= least_step_s), least_step_s)
    return [step_s * n for n in range(math.ceil(low_s / step_s), math.floor(high_s / step_s) + 1)]


def time_text(time_s: float) -> str:
    for unit, unit_s in _UNITS_S.items():
        if time_s and time_s % unit_s == 0 and (unit != "min" or time_s < 2 * _UNITS_S["h"]):
            return f"{time_s / unit_s:g} {unit}"
    return format_seconds(time_s) if time_s else "0"
