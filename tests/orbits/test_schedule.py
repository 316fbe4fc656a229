"""Queries by the wall clock."""

from datetime import time

import numpy as np
import pytest

from orbit_support import calendar
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts import schedule_probabilities
from qaoi_offline.solver.processes import build_model

HOURLY = {"slot": "1h", "horizon": "3d"}


def queries(times, clock=HOURLY, **keys):
    """Each slot that may hold a query, with its probability. The default start is a Tuesday."""
    schedule = {"kind": "schedule", "times": times, **keys}
    scenario = calendar({"kind": "windows", "file": "input.txt"}, queries=schedule, **clock)
    probabilities = schedule_probabilities(scenario)
    assert len(probabilities) == scenario.timeline.slots + 1
    return {int(slot): round(probabilities[slot], 9) for slot in np.flatnonzero(probabilities)}


@pytest.mark.parametrize("times", ["08:00", ["8:59:59"], [time(8)], ["8:30 am"], ["08:00"] * 2])
def test_a_fixed_time_falls_in_the_slot_that_holds_it(times):
    assert queries(times) == {8: 1, 32: 1, 56: 1}


def test_a_query_at_the_horizons_end_counts():
    assert queries("00:00") == {0: 1, 24: 1, 48: 1, 72: 1}


def test_a_span_shares_one_query_by_overlap():
    assert queries("08:30-10:30", days="tue") == {8: 0.25, 9: 0.5, 10: 0.25}
    assert queries("08:00-09:30", {}) == dict.fromkeys(range(480, 570), round(1 / 90, 9))


def test_a_span_over_midnight_belongs_to_the_day_it_starts():
    assert queries("23:00–03:00", days=["Monday"]) == {0: 0.25, 1: 0.25, 2: 0.25}


def test_overlapping_spans_add_up_to_at_most_one_query_a_slot():
    times = ["08:00-10:00", "09:00-13:00", "12:00"]
    assert queries(times, days="tue") == {8: 0.5, 9: 0.75, 10: 0.25, 11: 0.25, 12: 1}


@pytest.mark.parametrize(
    ("days", "expected"),
    [("weekdays", [0, 1, 2, 3, 6]), (["sat-mon"], [4, 5, 6]), ("Wed, thurs", [1, 2])],
)
def test_days_by_name_and_range(days, expected):
    slots = queries("12:00", {"slot": "1h", "horizon": "7d"}, days=days)
    assert [slot // 24 for slot in slots] == expected


@pytest.mark.parametrize(
    ("zone", "slot"), [("Pacific/Auckland", 19), ("america/los angeles", 39), ("UTC+05:30", 26)]
)
def test_weekdays_are_those_of_the_time_zone(zone, slot):
    assert queries("08:00", timezone=zone, days="wed") == {slot: 1}


@pytest.mark.parametrize(
    ("start", "times", "expected"),
    [
        ("2026-03-28", "08:00", {7: 1, 30: 1}),
        ("2026-10-24", "08:00", {6: 1, 31: 1}),
        ("2026-03-28", "02:30", {1: 1, 25: 1, 48: 1}),
        ("2026-10-24", "02:30", {0: 1, 24: 1}),
        ("2026-03-28", "02:30-03:00", {1: 1, 25: 1, 48: 1}),
        (
            "2026-03-28",
            "01:00-04:00",
            {0: 1 / 3, 1: 1 / 3, 2: 1 / 3, 24: 0.5, 25: 0.5, 47: 1 / 3, 48: 1 / 3},
        ),
        ("2026-10-24", "02:00-03:00", {0: 1, 24: 0.5, 25: 0.5}),
    ],
)
def test_each_query_comes_once_when_the_clocks_change(start, times, expected):
    clock = {"slot": "1h", "horizon": "2d", "start": start}
    assert queries(times, clock, timezone="Europe/Oslo") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        ("25:00", {}, r"queries.times\[0\]: '25:00' is not a time of day"),
        (["08:00", 8], {}, r"queries.times\[1\]: 8 is not a time of day"),
        ("08:00-08:00", {}, "has no length"),
        ([], {}, "queries.times"),
        ("08:00", {"timezone": "Oslo"}, "queries.timezone: .*did you mean 'Europe/Oslo'"),
        ("08:00", {"timezone": "Europe/Olso"}, "did you mean 'Europe/Oslo'"),
        ("08:00", {"days": ["mun"]}, "queries.days: 'mun' is not a day; did you mean"),
        ("08:00", {"days": "sun"}, "no query falls"),
    ],
)
def test_mistakes_in_a_schedule(times, keys, message):
    with pytest.raises(InputError, match=message):
        queries(times, **keys)


@pytest.mark.parametrize(
    ("kind", "first_slots", "in_the_end"),
    [
        ({"kind": "bernoulli", "probability": 0.3}, [0, 0.3, 0.3], 0.3),
        ({"kind": "uniform", "shortest": 2, "longest": 3}, [0, 0, 0.5, 0.5, 0.25, 0.5], 1 / 2.5),
        ({"kind": "interval", "pmf": [0.5, 0.5]}, [0, 0.5, 0.75, 0.625], 1 / 1.5),
    ],
)
def test_random_queries_enter_a_calendar_as_each_slots_probability(kind, first_slots, in_the_end):
    scenario = calendar({"kind": "windows", "file": "input.txt"}, queries=kind)
    probability = build_model(scenario, np.zeros(1440)).query_probability
    assert probability[: len(first_slots)] == pytest.approx(first_slots)
    assert probability[-1] == pytest.approx(in_the_end)


def dates_read(tables, **values):
    """The day of 2027 and the hour of each query, with its probability."""
    tables = [{"kind": "schedule", **each} for each in tables]
    scenario = calendar(
        {"kind": "constant", "loss": 0},
        queries=tables,
        slot="1h",
        start="2027-01-01",
        horizon="364d",
    )
    probabilities = schedule_probabilities(scenario.with_values(values))
    return {divmod(int(slot), 24): probabilities[slot] for slot in np.flatnonzero(probabilities)}


@pytest.mark.parametrize(
    "months", ["nov-feb", [11, 12, 1, 2], "11-2", ["Jan", "February, Nov.–dec"]]
)
def test_months_may_be_named_numbered_or_a_range(months):
    days = [*range(31 + 28), *range(365 - 61, 364)]
    assert dates_read([{"times": "08:00", "months": months}]) == {(day, 8): 1 for day in days}


def test_schedules_add_up_and_a_read_that_two_list_is_one():
    melt = {"times": ["06:00-08:00", "18:00"], "months": 2, "timezone": "UTC"}
    read = dates_read([{"times": "07:00-09:00", "timezone": "UTC+01:00"}, melt])
    assert sum(read.values()) == 364 + 28
    assert (read[31, 6], read[31, 18], (30, 18) in read) == (0.5, 1, False)


def test_one_of_several_schedules_can_be_set():
    tables = [{"times": "08:00", "months": 1}, {"times": "09:00"}]
    assert len(dates_read(tables, **{"queries[1].months": 2})) == 31 + 28
    with pytest.raises(InputError, match=r"as in queries\[0\].months"):
        dates_read(tables, **{"queries.months": 2})


def test_a_zone_that_only_one_schedule_gives_is_pointed_out(caplog):
    dates_read([{"times": "08:00", "timezone": "Europe/Oslo"}, {"times": "09:00"}])
    assert "the others are in UTC" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"times": "08:00", "months": "ju"}, r"queries\[1\].months: 'ju' is not a month"),
        ({"times": "08:00", "months": [0]}, r"queries\[1\].months: 0 is not a month; count from 1"),
        ({"times": "08:00", "months": []}, r"queries\[1\].months"),
        ({"times": "08:00", "month": 6}, r"queries\[1\].month: unknown key; did you mean 'months'"),
        ({"kind": "periodic", "period": 3}, 'is a schedule; set kind = "schedule"'),
    ],
)
def test_a_mistake_names_its_schedule(table, message):
    with pytest.raises(InputError, match=message):
        dates_read([{"times": "08:00"}, table])
