"""Under each fault the budget holds, the node recovers, and it decides rightly on what it knows."""

import pytest

import qaoi
from qaoi_hil.bare import run_bare
from qaoi_hil.board import NoInterpreter
from qaoi_hil.faults import Fault
from qaoi_hil.faults.kinds import LASTING, OF_AN_UPDATE
from support import REFERENCE

ROCKBLOCK = {"node.radio": "rockblock", "node.modem_sleep_pin": 4}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    scenario = qaoi.load(
        REFERENCE / "leo-qapa.toml", ROCKBLOCK | {"energy.refill": "steady", "node.sleep": "deep"}
    )
    return qaoi.build(qaoi.solve(scenario), tmp_path_factory.mktemp("bundle"))


FLAGS_SEEN = {
    Fault.CORRUPT_STATE: "state_lost",
    Fault.SENSOR_ERROR: "sensor_failed",
    Fault.SENSOR_HANG: "sensor_failed",
}


OF_THE_DOWNLINK = Fault.FORGERY, *OF_AN_UPDATE


@pytest.mark.parametrize("fault", [f for f in Fault if "rtc" not in f and f not in OF_THE_DOWNLINK])
def test_one_fault(bundle, fault):
    try:
        verdict = run_bare(bundle, slots=300, faults=[fault], seed=1)
    except NoInterpreter as reason:
        pytest.skip(str(reason))
    assert verdict.explain() == ""
    assert verdict.faults[fault] >= (1 if fault in LASTING else 2)
    assert verdict.decisions > 200
    assert verdict.deliveries >= 6
    if fault in FLAGS_SEEN:
        assert any(FLAGS_SEEN[fault] in message.flags for message in verdict.messages)


@pytest.mark.parametrize(
    ("name", "values", "chip", "slots"),
    [
        ("gilbert-qapa", {}, "esp32", 800),
        ("geo-qapa", {"node.watchdog": False, "node.sleep": "deep"}, "stm32", 600),
        ("leo-qapa", ROCKBLOCK | {"clock.slot": "40s"}, "rp2", 300),
        pytest.param(
            "contacts-steady",
            ROCKBLOCK | {"node.sleep": "deep"},
            "esp32",
            6000,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "contacts-airtime",
            ROCKBLOCK | {"node.rtc": "ds3231"},
            "stm32",
            5000,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_all_faults(hil, name, values, chip, slots):
    verdict = hil(
        qaoi.load(REFERENCE / f"{name}.toml", values), slots=slots, faults="all", chip=chip
    )
    assert sum(verdict.faults.values()) >= 25
    assert verdict.qaoi > verdict.qaoi_without_faults


def test_every_reading_on_the_timer_arrives_or_is_dropped_by_the_rule(hil):
    node = {"node.sample_every": "20min", "node.reading_bytes": 3, "node.backlog": 24}
    scenario = qaoi.load(REFERENCE / "contacts-steady.toml", node)
    verdict = hil(scenario, slots=5000, faults="all")
    assert verdict.readings.arrived > 20
    assert verdict.readings.dropped > 0
