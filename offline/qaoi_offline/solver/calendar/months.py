"""What to expect of a long plan, month by month."""

from datetime import date, datetime, tzinfo
from typing import NamedTuple

import numpy as np

from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.metrics import Metrics


class Month(NamedTuple):
    first_day: date
    qaoi: float
    """The mean age at query in slots; NaN in a month without a query."""
    queries: float
    sends: float
    """Lost ones included."""


def by_month(model: CalendarModel, metrics: Metrics, zone: tzinfo) -> list[Month]:
    """Each month on that wall clock in which a slot begins, for a plan with these `metrics`."""
    assert metrics.expected_age is not None and metrics.send_probability is not None
    first, last = (model.timeline.time_of(slot).astimezone(zone) for slot in (0, model.horizon - 1))
    starts = [
        datetime(number // 12, number % 12 + 1, 1, tzinfo=zone)
        for number in range(first.year * 12 + first.month - 1, last.year * 12 + last.month)
    ]
    edges = [0, *(-(-model.timeline.slots_until(start) // 1) for start in starts[1:])]
    ages, queries, sends = (
        np.add.reduceat(by_slot, edges).tolist()
        for by_slot in (
            metrics.expected_age * model.query_probability,
            model.query_probability,
            metrics.send_probability,
        )
    )
    return [
        Month(start.date(), age / asked if asked else np.nan, asked, sent)
        for start, age, asked, sent in zip(starts, ages, queries, sends, strict=True)
    ]
