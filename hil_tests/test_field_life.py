"""Years in a valley: a drifting clock, a wrong sky, a battery, a long plan and an old bundle."""

import zipfile

import pytest

import qaoi
import qaoi_hil
from qaoi import examples
from qaoi_codegen.bundle import Bundle
from qaoi_flash import connect, flash, read_status
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from qaoi_hil.hardware.radios import PLAYED
from qaoi_hil.world import lengths
from qaoi_offline.site.radios import RADIOS
from support import ROOT, run_qaoi

DAY = 1440
GAUGE = {"clock.start": "2026-07-24", "clock.horizon": "12d", "energy.rate": "6/day"}
ON_CELLS = {
    "node": {"radio": "rockblock", "modem_sleep_pin": 27, "sleep": "deep"},
    "battery": {"capacity": "12Ah", "life": "2y", "board": "feathers3"},
}

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)


def gauge(values):
    return qaoi.load(examples.path_of("river-gauge"), GAUGE | values)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    policy = qaoi.solve(gauge({"node": {"sleep": "deep"}}))
    return qaoi.build(policy, tmp_path_factory.mktemp("gauge"))


@pytest.fixture
def old_bundle(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "codegen" / "format-1-whole.zip") as archive:
        archive.extractall(tmp_path / "old")
    return Bundle.open(tmp_path / "old")


def test_a_bundle_of_format_2_still_flashes_and_passes(hil, tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "codegen" / "format-2-whole.zip") as archive:
        archive.extractall(tmp_path / "old")
    verdict = hil(tmp_path / "old", slots=3 * DAY, drift=0.01)
    assert verdict.deliveries > 8
    assert verdict.readings.arrived > 48


def test_every_radio_is_played():
    assert PLAYED.keys() == RADIOS.keys()


@pytest.mark.parametrize("drift", [-0.03, 0.01])
def test_a_drifting_clock_is_learnt(hil, bundle, drift):
    verdict = hil(bundle, slots=12 * DAY, drift=drift)
    assert verdict.deliveries > 24
    assert verdict.qaoi < verdict.qaoi_without_faults + 60


def test_with_a_ds3231_drift_and_power_cuts_never_cost_the_time(hil):
    scenario = gauge({"node": {"sleep": "deep", "rtc": "ds3231"}})
    verdict = hil(scenario, slots=8 * DAY, drift=0.03, faults="power-cut")
    assert verdict.faults["power-cut"] >= 3
    assert not any(message.flags for message in verdict.messages)


def test_a_default_test_drills_every_hardship(hil, monkeypatch):
    monkeypatch.setattr(lengths, "_DEFAULT_SLOTS", 2000)
    energy = {"energy.charge": "delivery", "energy.refill": "random"}
    verdict = hil(gauge(energy | {"node": {"rtc": "ds3231"}}))
    assert {"no-energy-file", "dead-antenna", "moved-passes", "rtc-failure"} < set(verdict.drills)
    assert (verdict.runs, verdict.slots) == (3, 4 * 667)
    days = [message.sampled_at.strftime("%m-%d") for message in verdict.messages]
    assert (min(days), "07-30" in days, max(days)) == ("07-24", True, "08-05")


@pytest.mark.parametrize("network_time", [True, False])
def test_a_plan_whose_passes_do_not_come_is_doubted(hil, tmp_path, network_time):
    def windows(name, first_minute):
        starts = (f"2026-07-{24 + hour // 24}T{hour % 24:02}" for hour in range(7 * 24))
        rows = (f"{each}:{first_minute}Z,{each}:{first_minute + 14}Z" for each in starts)
        (tmp_path / name).write_text("\n".join(("start,end", *rows)))
        return tmp_path / name

    channel = {"kind": "windows", "file": str(windows("plan.csv", 20)), "loss": 0.1}
    scenario = gauge(
        {"channel": channel, "clock.horizon": "7d", "node": None, "energy.rate": "16/day"}
    )
    verdict = hil(scenario, slots=7 * DAY, truth=windows("true.csv", 45), network_time=network_time)
    assert "plan_doubted" in verdict.messages[-1].flags
    assert verdict.qaoi < verdict.stale_plan.qaoi / 3


def test_the_meter_agrees_with_the_batterys_estimate(hil):
    power = hil(gauge(ON_CELLS), slots=6 * DAY).power
    assert power.mah_per_day == pytest.approx(power.predicted_mah_per_day, rel=0.2)
    assert sum(power.seconds_per_day[mode] for mode in ("awake", "light", "deep")) == pytest.approx(
        86_400
    )


def test_a_node_that_would_not_last_fails(hil):
    # With its watchdog running, an STM32 cannot sleep as deeply as the estimate assumes.
    verdict = hil(gauge(ON_CELLS), slots=2 * DAY, chip="stm32", check=False)
    assert "the battery would last" in verdict.failures[0]


def test_a_bundle_of_format_1_passes_and_reports(old_bundle, tmp_path):
    assert qaoi_hil.run(old_bundle, slots=4 * DAY).passed
    assert qaoi_hil.run(old_bundle, slots=3 * DAY, faults="all", seed=1).passed
    run_qaoi("report", old_bundle.folder, "-o", tmp_path / "old.html")
    assert f"{old_bundle.manifest.predicted.qaoi:.1f}" in (tmp_path / "old.html").read_text("utf-8")


def test_a_board_of_format_1_takes_a_new_bundle_and_keeps_its_state(old_bundle, bundle):
    with VirtualBoard() as board:
        flash(old_bundle, board.port)
        with connect(board.port) as connection:
            connection.exec(
                "import qaoi_boot, time; qaoi_boot.activate()\n"
                "from qaoi_node.state import State; state = State()\n"
                "state.unix_s, state.age_s, state.tokens = time.time() // 60 * 60, 6000, 3\n"
                "state.attempts, state.deliveries, state.radio_errors = 12, 9, 1\n"
                "state.save(), state.save()"
            )
        before = read_status(board.port)
        flash(bundle, board.port)
        after = read_status(board.port)
    assert (before["resets"], after["plan_id"]) == (None, bundle.plan_id)
    kept = ("state", "attempts", "deliveries", "radio_errors")
    assert [after[key] for key in kept] == ["ok", 12, 9, 1]
    assert (after["age"], after["tokens"]) == (
        pytest.approx(101, abs=1),
        pytest.approx(3.5, abs=0.5),
    )


@pytest.mark.slow
def test_five_years_go_onto_a_pico_w_and_give_way_to_five_more(tmp_path):
    first, second = (
        qaoi.build(
            qaoi.solve(qaoi.load(examples.path_of("river-gauge"), {"clock.start": start})),
            tmp_path / start,
        )
        for start in ("2027-01-01", "2029-06-01")
    )
    assert first.manifest.table_bytes <= 5 * 50_000
    with VirtualBoard(flash_bytes=848 * 1024) as board:
        flash(first, board.port)
        flash(second, board.port)
        verdict = qaoi_hil.run(second, board.port, chip="rp2")
    assert verdict.passed, verdict.explain()


@pytest.mark.parametrize("seed", [2, 20], ids=["before the sleep", "during it"])
def test_a_node_is_not_blamed_for_oversleeping_when_its_ds3231_went_away(hil, seed):
    scenario = gauge({"node": {"rtc": "ds3231"}})
    verdict = hil(scenario, slots=11 * DAY, faults="clock-drift,rtc-failure", seed=seed)
    assert verdict.faults["rtc-failure"] >= 3
