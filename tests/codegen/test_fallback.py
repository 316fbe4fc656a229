"""The policy for a node without a usable plan, and the age that it promises."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qaoi
from c_support import micropython
from qaoi_offline.solver.fallback import fallback_for, outlook, spacing_slots
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.rules import Rules
from support import REFERENCE

OFFICE = {"kind": "schedule", "times": ["07:00", "17:00"], "timezone": "Europe/Oslo"}


def unsolved(calendar_policy, values, loss):
    """The fallback takes nothing from the rules, so none are solved for."""
    scenario = calendar_policy.scenario.with_values(values)
    model = build_model(scenario, np.resize(loss, scenario.timeline.slots))
    return Policy(scenario, model, Layout(), Rules.from_thresholds(np.zeros((1, 1), int)))


def test_without_a_clocked_query_it_is_one_threshold_for_each_number_of_tokens():
    fallback = fallback_for(qaoi.solve(qaoi.load(REFERENCE / "gilbert-qapa.toml")))
    (thresholds,) = fallback.thresholds.tolist()
    assert thresholds == sorted(thresholds, reverse=True)
    assert thresholds[-1] > 0


@pytest.mark.parametrize("start, first_query", [("00:00", 360), ("05:59", 1), ("07:15", 285)])
@pytest.mark.parametrize("latency", [0, 5])
def test_it_aims_at_the_queries_of_the_wall_clock(start, first_query, latency, calendar_policy):
    values = {"clock.start": f"2026-07-24T{start}Z", "channel.latency": latency}
    fallback = fallback_for(unsolved(calendar_policy, values, loss=0.3))
    sends = [slot for slot in range(360) if fallback.sends(slot, age=360, tokens=1)]
    assert (first_query - 1 - latency) % 360 in sends
    assert len(sends) < 10


@pytest.mark.parametrize("slot_s", [60, 420])
@pytest.mark.parametrize(
    ("day", "is_read"),
    [("2026-07-29", True), ("2026-12-01", True), ("2031-03-31", True), ("2031-03-30", False)],
)
def test_it_follows_a_schedule_through_years_of_clock_changes(
    calendar_policy, slot_s, day, is_read
):
    values = {
        "queries": OFFICE | {"days": "weekdays"},
        "clock.slot": f"{slot_s}s",
        "clock.horizon": "7d",
    }
    policy = unsolved(calendar_policy, values, loss=0.0)
    fallback, timeline = fallback_for(policy), policy.model.timeline
    for hour in (7, 17):
        query = datetime.fromisoformat(day).replace(hour=hour, tzinfo=ZoneInfo("Europe/Oslo"))
        slot = (query - timeline.start) // timedelta(seconds=slot_s)
        last_chances = range(slot - (1 if slot_s == 60 else 3), slot)
        assert any(fallback.sends(each, 5000, 1) for each in last_chances) == is_read
        assert not any(fallback.sends(each, 5000, 1) for each in range(slot, slot + 30))


@pytest.mark.parametrize(
    "values, loss",
    [
        ({"queries.period": "20min", "energy.rate": "48/day"}, 0.4),
        ({"queries.period": "1h", "energy.rate": "48/day"}, 0.9),
        ({"queries.period": "2h", "energy.rate": "6/day"}, 0.2),
        ({"queries.period": "2h", "energy.rate": "12/day", "energy.charge": "delivery"}, 0.6),
        ({"queries": {"kind": "bernoulli", "probability": 0.01}}, 0.5),
        ({"queries": OFFICE, "energy.rate": "4/day"}, 0.3),
    ],
)
def test_on_a_constant_channel_its_outlook_is_near_the_optimum(values, loss, calendar_policy):
    policy = unsolved(calendar_policy, values, loss)
    later = {"clock.start": policy.model.timeline.end, "clock.horizon": "60d"}
    later = policy.scenario.with_values(later | {"channel": {"kind": "constant", "loss": loss}})
    optimum = qaoi.evaluate(qaoi.solve(later)).qaoi
    assert optimum * 0.97 <= outlook(policy).qaoi <= optimum * 1.07


def test_blind_tries_are_a_pass_apart(calendar_policy):
    passes = [0.2] * 8 + [1.0] * 92
    assert spacing_slots(unsolved(calendar_policy, {}, passes).model) == 8


@settings(max_examples=25)
@given(
    loss=st.sampled_from([0.0, 0.3, 0.9, 0.999, 1.0, (0.5, 0.5, 1, 1, 1, 1, 1)]),
    period=st.sampled_from([1, 2, 7, 360, 5000, 10**6]),
    rate=st.sampled_from([0, 1e-6, "1/day", "8/day", 0.3, 1]),
    bucket=st.sampled_from([1, 2, 6, 1000]),
    charge=st.sampled_from(["attempt", "delivery"]),
)
def test_it_never_goes_silent(loss, period, rate, bucket, charge, calendar_policy):
    values = {
        "queries.period": period,
        "energy": {"rate": rate, "bucket": bucket, "charge": charge},
    }
    thresholds = fallback_for(unsolved(calendar_policy, values, loss)).thresholds
    assert thresholds.any(axis=0).all()


@pytest.mark.parametrize("days", ["mon-sun", "weekdays"])
def test_it_follows_the_seasons_of_several_schedules(calendar_policy, days):
    melt = {"kind": "schedule", "times": "12:00", "months": "jun-aug", "timezone": "Asia/Tokyo"}
    values = {"queries": [OFFICE | {"days": days}, melt], "energy.rate": "3/day"}
    policy = unsolved(calendar_policy, values, loss=0.0)
    fallback, start = fallback_for(policy), policy.model.timeline.start
    oslo, tokyo = ZoneInfo("Europe/Oslo"), ZoneInfo("Asia/Tokyo")
    for later in range(10, 3600):
        day = (start + timedelta(days=later)).replace(minute=0, second=0)
        for query, is_read in (
            (day.replace(hour=17, tzinfo=oslo), days == "mon-sun" or day.weekday() < 5),
            (day.replace(hour=12, tzinfo=tokyo), 6 <= day.month <= 8),
        ):
            slot = (query - start) // timedelta(minutes=1)
            assert fallback.sends(slot - 1, 5000, 1) == is_read, query


def test_the_node_takes_up_a_season_years_after_its_plan(calendar_policy, tmp_path):
    melt = {"kind": "schedule", "times": "12:00", "months": "jun-aug", "timezone": "Europe/Oslo"}
    values = {"channel": {"kind": "constant", "loss": 0}, "queries": [OFFICE, melt]}
    bundle = qaoi.build(qaoi.solve(calendar_policy.scenario.with_values(values)), tmp_path / "b")
    first = datetime(2031, 5, 31, tzinfo=ZoneInfo("Europe/Oslo"))
    program = f"""
from qaoi_node.standalone import DELIVERED, Schedule
now = start = {int(first.timestamp())}
schedule = Schedule(now)
while now < start + 2 * 86400:
    if schedule.is_due(now):
        schedule.spend(now)
        schedule.settle(now, DELIVERED)
        print((now - start + 3599) // 3600)
    now = schedule.next_wake(now)
"""
    hours = set(map(int, micropython(bundle, tmp_path, program).split()))
    assert hours == {7, 17, 24 + 7, 24 + 12, 24 + 17}
