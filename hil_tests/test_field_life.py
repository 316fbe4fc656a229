"""Years in a valley: a drifting clock, a wrong sky, a battery, a long plan and an old bundle."""

import csv
import zipfile
from statistics import fmean

import pytest

import qaoi
import qaoi_hil
from qaoi import examples
from qaoi_codegen.bundle import Bundle
from qaoi_flash import connect, flash, read_status
from qaoi_hil.bare import run_bare
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from qaoi_hil.faults import Fault
from qaoi_hil.hardware.radios import PLAYED
from qaoi_hil.wire.link import Link
from qaoi_hil.world import lengths
from qaoi_offline.site.radios import RADIOS
from support import ROOT, call_qaoi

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


def released(number, folder):
    with zipfile.ZipFile(ROOT / "tests" / "codegen" / f"format-{number}-whole.zip") as archive:
        archive.extractall(folder / "old")
    return Bundle.open(folder / "old")


@pytest.fixture
def old_bundle(tmp_path):
    return released(1, tmp_path)


def test_a_bundle_of_format_2_still_flashes_and_passes(hil, tmp_path):
    verdict = hil(released(2, tmp_path), slots=2 * DAY, drift=0.01)
    assert verdict.deliveries > 5
    assert verdict.readings.arrived > 30
    assert any("format 2 does not promise" in each.why for each in verdict.not_judged)


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_a_released_bundle_passes_a_default_test_and_all_faults(tmp_path, number):
    bundle = released(number, tmp_path)
    for options in ({}, {"slots": 4 * DAY, "faults": "all", "chip": "rp2"}):
        assert run_bare(bundle, **options).explain() == ""


@pytest.mark.parametrize(
    ("fault", "slots", "complaint"),
    [("broken-light-sleep", 30, "too many resets"), ("brown-out", DAY, "held the modem on")],
)
def test_the_firmware_of_format_2_fails_where_it_was_known_to(tmp_path, fault, slots, complaint):
    assert complaint in run_bare(released(2, tmp_path), slots=slots, faults=fault).explain()


def test_every_radio_is_played():
    assert PLAYED.keys() == RADIOS.keys()


@pytest.mark.parametrize("drift", [-0.1, 0.01])
def test_once_a_drift_is_learnt_it_costs_nothing(bundle, tmp_path, drift):
    def age_from_the_third_day(drift):
        assert run_bare(bundle, slots=8 * DAY, drift=drift, trace=tmp_path / "run.csv").passed
        with (tmp_path / "run.csv").open() as file:
            rows = list(csv.DictReader(file))[2 * DAY + 1 :]
        return fmean(int(row["age"]) for row in rows if row["query"] == "1")

    # A seed gives the same losses with drift and without.
    assert age_from_the_third_day(drift) <= age_from_the_third_day(0) + 2


def test_with_a_ds3231_drift_and_power_cuts_never_cost_the_time(hil):
    scenario = gauge({"node": {"sleep": "deep", "rtc": "ds3231"}})
    verdict = hil(scenario, slots=4 * DAY, drift=-0.1, faults="power-cut,sleep-jump")
    assert min(verdict.faults.values()) >= 3
    assert not any(message.flags for message in verdict.messages)


@pytest.mark.slow
def test_a_default_test_drills_every_hardship(hil, monkeypatch):
    monkeypatch.setattr(lengths, "_DEFAULT_SLOTS", 6000)
    energy = {"energy.charge": "delivery", "energy.refill": "random"}
    verdict = hil(gauge(energy | {"node": {"rtc": "ds3231"}}))
    assert {"no-energy-file", "dead-antenna", "moved-passes", "rtc-failure"} < set(verdict.drills)
    assert (verdict.runs, verdict.slots) == (3, 3 * 2000 + DAY)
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
    assert run_bare(old_bundle, slots=3 * DAY, faults="all", seed=1).passed
    call_qaoi("report", old_bundle.folder, "-o", tmp_path / "old.html")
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


def test_a_node_is_not_blamed_for_the_oversleep_that_a_returning_ds3231_reveals(tmp_path):
    bundle = qaoi.build(qaoi.solve(gauge({"node": {"rtc": "ds3231"}})), tmp_path)
    verdicts = [
        run_bare(bundle, slots=6 * DAY, seed=seed, faults="rtc-failure", wander=0.01)
        for seed in range(3)
    ]
    assert [each.explain() for each in verdicts] == [""] * 3
    assert any(each.totals["late_wake_ups"].count for each in verdicts)


@pytest.mark.parametrize("fault", [Fault.BLANK_RTC, Fault.FROZEN_RTC])
def test_a_ds3231_that_fails_without_saying_so_costs_no_message(tmp_path, fault):
    bundle = qaoi.build(qaoi.solve(gauge({"node": {"sleep": "deep", "rtc": "ds3231"}})), tmp_path)
    verdict = run_bare(bundle, slots=3 * DAY, faults=[fault])
    assert (verdict.explain(), verdict.faults) == ("", {fault: 1})
    assert verdict.qaoi == verdict.qaoi_without_faults


def test_a_default_test_on_a_port_fits_five_minutes_at_40_ms_a_call(tmp_path, monkeypatch):
    calls, reply = [], Link.reply
    monkeypatch.setattr(Link, "reply", lambda *given: calls.append(reply(*given)))
    node = ON_CELLS["node"] | {"rtc": "ds3231", "sample_every": "1h", "credits": 2}
    verdict = run_bare(qaoi.build(qaoi.solve(gauge({"node": node})), tmp_path), port="any")
    assert verdict.explain() == ""
    assert 100 < 0.04 * len(calls) < 300
    assert verdict.drills[0] == "wandering-drift"
    assert any("add --drills" in each.why for each in verdict.not_judged)
