"""The certificate, and what a tolerance buys: small tables and few sends, with no state silent."""

import numpy as np
import pytest
from hypothesis import given, settings

import qaoi
from dense_calendar import calendars, follow, least_age
from qaoi import examples
from qaoi_codegen.packing import pack
from qaoi_codegen.table_file import table_file
from qaoi_offline.solver.calendar import occupancy, optimum, simplify, trials
from qaoi_offline.solver.fewer_sends import fewer_sends
from stretches import evaluate_stretch
from support import REFERENCE

OFFICE = {
    "channel": {"kind": "constant", "loss": 0.1},
    "queries": {
        "kind": "schedule",
        "times": "09:00-17:00",
        "timezone": "Europe/Oslo",
        "days": "mon-fri",
    },
    "energy.refill": "steady",
}
PLENTY = {
    "channel": {"kind": "constant", "loss": 0.1},
    "queries": {"kind": "schedule", "times": ["00:00", "06:00", "12:00", "18:00"]},
    "energy": {"rate": "48/day", "bucket": 12, "refill": "steady"},
}


def valley(values):
    values = {"clock.start": "2026-07-24T00:00:00Z", "clock.horizon": "7d", "policy": {}, **values}
    return qaoi.solve(qaoi.load(examples.path_of("iridium-valley"), values))


def table_bytes(policy):
    return len(table_file(pack(policy.rules), "table").content)


def assert_certified(scenario, model, share):
    policy, objective = qaoi.solve(scenario, model=model), scenario.settings.policy.objective
    least, reached = least_age(model, objective), getattr(follow(policy), objective)
    assert getattr(policy.metrics, objective) == pytest.approx(reached, rel=1e-9)
    assert -1e-9 <= reached - least <= policy.certificate.gap_slots <= share * least + 1e-6


@settings(max_examples=80)
@given(calendars(tolerances=(0, 1e-6, 0.001, 0.01, 0.01, 0.2, 0.9)))
def test_the_gap_covers_what_is_given_up_and_keeps_to_the_tolerance(calendar):
    scenario, model = calendar
    assert_certified(scenario, model, scenario.settings.policy.tolerance)


@settings(max_examples=40)
@given(calendars(tolerances=(0, 0.01, 0.1)))
def test_so_it_does_with_the_short_cuts_of_a_large_calendar(calendar):
    scenario, model = calendar
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, "_FEW_ROWS", 0)
        patch.setattr(optimum, "_SMALLEST_CAP", 2)
        patch.setattr(optimum, "_WAITS_TO_CAP", 1)
        patch.setattr(simplify, "MANY_ROWS", 30)
        patch.setattr(trials, "MANY_ROWS", 30)
        patch.setattr(simplify, "_FEWEST_PILOT_QUERIES", 1)
        patch.setattr(occupancy, "_MOST_OCCUPANCY", 2000)
        assert_certified(scenario, model, max(scenario.settings.policy.tolerance, 1e-7))


def test_with_a_discount_the_tolerance_counts_from_the_discounted_optimum():
    path, values = REFERENCE / "contacts-steady.toml", {"policy.discount": 0.999}
    exact = qaoi.solve(qaoi.load(path, values))
    simple = qaoi.solve(qaoi.load(path, {**values, "policy.tolerance": 0.02}))
    assert simple.metrics.qaoi - exact.metrics.qaoi <= simple.certificate.gap_slots
    assert simple.certificate.gap_slots <= 0.02 * exact.metrics.qaoi
    assert table_bytes(simple) < table_bytes(exact)


@pytest.mark.parametrize("values", [{}, OFFICE, PLENTY], ids=["valley", "office", "plenty"])
def test_a_node_recovers_from_any_state(values):
    exact, simple = valley(values), valley({**values, "policy.tolerance": 0.01})
    rules, queries = simple.rules, simple.model.query_reads.whole_queries()
    active = np.flatnonzero(rules.can_send)
    assert np.diff(np.searchsorted(active, queries), prepend=0).all()
    for tokens in range(1, rules.bucket + 1):
        assert all(rules.sends(slot, 10**7, tokens) for slot in active)
    # From the middle of a night, over the next day.
    for age in (1, 700, 3000, 10**6):
        for tokens in (0, 1, rules.bucket):
            best, ours = (
                evaluate_stretch(each, 4400, 1440, age, tokens).qaoi for each in (exact, simple)
            )
            # With fewer tries, one more read in a hundred may still find the old age.
            assert ours < 1.5 * best + 0.01 * age


def test_the_valley_takes_under_25_kb_a_year():
    assert table_bytes(valley({"clock.horizon": "60d", "policy.tolerance": 0.01})) < 25_000 / 6


@pytest.mark.slow
def test_five_years_of_office_hours_take_under_16_kb():
    assert table_bytes(valley({**OFFICE, "clock.horizon": "5y", "policy.tolerance": 0.01})) < 16_000


@pytest.mark.parametrize(("tolerance", "most_sends"), [(0.01, 17), (0.04, 13)])
def test_a_tolerance_drops_the_sends_that_gain_least(tolerance, most_sends):
    exact, simple = valley(PLENTY), valley({**PLENTY, "policy.tolerance": tolerance})
    assert exact.metrics.qaoi == pytest.approx(1 / 0.9)
    assert exact.metrics.tx_rate * 1440 > 30
    assert simple.metrics.tx_rate * 1440 < most_sends
    assert fewer_sends(simple) is None


@pytest.mark.parametrize(
    "queries",
    [PLENTY["queries"], {"kind": "periodic", "period": "6h"}],
    ids=["calendar", "stationary"],
)
def test_fewer_sends_tell_a_wasted_budget_from_a_tight_one(queries):
    policy = valley({**PLENTY, "queries": queries})
    found = fewer_sends(policy)
    assert found.tx_rate < policy.metrics.tx_rate / 2
    assert 1 / 0.9 < found.qaoi == pytest.approx((1 + found.given_up) / 0.9)
    assert found.given_up < 0.05
    assert fewer_sends(valley({**PLENTY, "queries": queries, "energy.rate": "10/day"})) is None
