"""The [battery] table, against figures worked by hand."""

import pytest

import qaoi
from qaoi_offline.site.scenario import from_document
from qaoi_offline.site.scenario.portable import restore_scenario, store_scenario
from qaoi_offline.solver.battery_life import estimate

DOCUMENT = {
    "clock": {"slot": "10min", "start": "2026-07-24T00:00:00Z"},
    "channel": {"kind": "constant", "loss": 0.2},
    "queries": {"kind": "periodic", "period": "6h"},
    "battery": {
        "capacity": "12Ah",
        "life": "730d",
        "sleep_current": "0.3mA",
        "attempt_charge": "4As",
    },
}
# 0.8 × 12 × 3,600 As over 730 days, less 25.92 As of sleep, at 4 As each.
ATTEMPTS_PER_DAY = 5.35562
PRESET = {"battery.sleep_current": None, "battery.attempt_charge": None, "battery.life": "9d"}


def scenario(values=None):
    return from_document(DOCUMENT, values=values)


def per_day(each):
    return float(each.settings.energy.rate) * 144


def test_the_battery_sets_a_steady_rate_that_it_affords():
    energy = scenario().settings.energy
    assert scenario().battery.attempts_per_day == pytest.approx(ATTEMPTS_PER_DAY)
    assert 0.995 * ATTEMPTS_PER_DAY <= per_day(scenario()) <= ATTEMPTS_PER_DAY
    assert (energy.refill, energy.bucket) == ("steady", 8)


def test_the_rate_follows_a_changed_key_and_survives_storing(tmp_path):
    # 94.68 As a day, less 25.92 of sleep and 0.02 × 86,400 / 365.25 of self-discharge.
    larger = scenario().with_values({"battery.capacity": "24Ah", "battery.self_discharge": 0.02})
    assert per_day(larger) == pytest.approx(16.008, rel=0.005)
    restored = restore_scenario(tmp_path, store_scenario(larger)[1])
    assert restored.settings.energy == larger.settings.energy


@pytest.mark.parametrize(
    ("key", "spellings", "expected"),
    [
        ("sleep_current", ["50uA", "50 µA", "50μA", "0.05 mA", "5e-5A", "50 microamps"], 50e-6),
        ("attempt_charge", ["3.6As", "3.6 A·s", "3600mC", "1mAh", "3.6 C", "3600 mAs"], 3.6),
        ("capacity", ["26Ah", "26000 mAh", "26 AH", "26 amp-hours", "26\u00a0A h"], 93600),
    ],
)
def test_units_are_read_however_they_are_spelt(key, spellings, expected):
    for text in spellings:
        battery = scenario({f"battery.{key}": text}).settings.battery
        assert getattr(battery, key) == pytest.approx(expected), text


@pytest.mark.parametrize(
    ("node", "sleep_ma"),
    [
        ({}, 1.5),
        ({"node.sleep": "deep"}, 0.243),
        ({"node.sleep": "awake"}, 46.2),
        ({"node.radio": "rockblock"}, 46.3),
        ({"node.radio": "rockblock", "node.modem_sleep_pin": 4}, 1.5),
    ],
)
def test_a_boards_currents_follow_the_node_table(node, sleep_ma):
    values = PRESET | {"battery.board": "FeatherS3", "battery.life": "7d"} | node
    battery = scenario(values).battery
    assert battery.sleep_current_a == pytest.approx(sleep_ma / 1000)
    assert battery.attempt_charge_as == pytest.approx(20 * (0.150 + 0.046))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"battery.capacity": "18Wh"}, "battery.capacity: '18Wh' is not a charge; divide it by"),
        ({"battery.capacity": 12}, "battery.capacity: 12 needs a unit"),
        ({"battery.capacity": "2,600mAh"}, "battery.capacity: '2,600mAh' has a comma"),
        ({"battery.capacity": "0Ah"}, "battery.capacity: this cannot be 0"),
        ({"battery.sleep_current": "1mAh"}, "battery.sleep_current: '1mAh' is not a current"),
        ({"battery.usable": 80}, "battery.usable: 80 is not a share; for 80% write 0.8"),
        ({"battery.sleep_current": None}, "add sleep_current"),
        ({"battery.board": "uno"}, "battery.board: no currents are known for 'uno'"),
        ({"battery.life": None}, "give either energy.rate or battery.life"),
        ({"battery": None}, "energy: missing; add it, or a [battery]"),
        # 34,560 As at 86.4 a day, and 34,560 As in 730 days.
        ({"battery.sleep_current": "1mA"}, "after 1.1 years, short of a life of 2 years"),
        ({"battery.sleep_current": "1mA"}, "under 548 uA, or raise capacity well over 21.9 Ah"),
        ({"battery.sleep_current": None, "battery.board": "feathers3"}, 'node.sleep = "deep"'),
        ({"battery.self_discharge": 0.5}, "use cells of less self_discharge"),
    ],
)
def test_a_mistake_is_named_with_its_mend(values, message):
    with pytest.raises(qaoi.InputError) as error:
        scenario(values)
    assert message in str(error.value)


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"queries": {"kind": "schedule", "times": ["07:00", "17:00"]}, "clock.horizon": "3d"},
    ],
)
def test_the_life_is_met_without_much_to_spare(values):
    life_days = estimate(qaoi.solve(scenario(values))).life_days
    assert 730 <= life_days <= 730 * 1.1


def test_a_rate_that_the_battery_does_not_afford_is_warned_of():
    greedy = scenario({"energy.rate": "12/day", "energy.refill": "steady"})
    found = estimate(qaoi.solve(greedy))
    assert found.life_days == pytest.approx(34560 / (25.92 + 12 * 4), rel=1e-3)
    assert "lasts 1.28 years, short of 2 years; it affords 5.36 a day" in found.shortfall(greedy)


@pytest.mark.parametrize(
    "queries", [{"kind": "periodic", "period": "1d"}, {"kind": "bernoulli", "probability": 0.01}]
)
def test_a_battery_that_affords_next_to_nothing_is_not_told_to_shrink(queries):
    battery = {"capacity": "1Ah", "life": "5y", "sleep_current": "18uA"}
    tiny = from_document({"channel": DOCUMENT["channel"], "queries": queries, "battery": battery})
    with pytest.raises(qaoi.InputError, match=r"battery\.capacity: .*longer slots") as refusal:
        qaoi.solve(tiny)
    assert "reduce" not in str(refusal.value)
