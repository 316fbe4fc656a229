"""`qaoi check` on a sound node, and on parts broken on purpose."""

import json
import re
import struct
import time

import pytest

from flash.helpers import files_on, fill, put, unpack, wait_until
from flash.wired import SENSOR, WITH_DS3231
from qaoi_flash import check_board, connection, flash, read_status
from qaoi_flash.checks import parts, radio, sleep, visit
from qaoi_hil.board.terminal import Terminal, UsbTerminal
from qaoi_offline.base.errors import CheckFailed
from support import call_qaoi


def assert_fails(finding, seen, mend):
    assert finding.result == "fail", finding
    assert re.search(seen, finding.detail), finding
    assert re.search(mend, finding.mend), finding


def failures(findings):
    return {part: each.detail for part, each in findings.items() if each.result == "fail"}


def assert_runs(board):
    """Left alone, it sends."""
    before = board.parts.sessions
    board.hurry(3600)
    wait_until(lambda: board.parts.sessions > before)
    board.hurry(0)


@pytest.fixture
def short_sleeps(monkeypatch):
    """For tests in which the host must wait a sleep out."""
    monkeypatch.setattr(sleep, "SLEEP_S", 0.5)


def radio_findings(board, send=False):
    with board.visit() as at:
        return {each.part: each for each in radio.findings(at, send, reads_sensor=True)}


def sleep_findings(board):
    with board.visit() as at:
        return {each.part: each for each in sleep.modes(at)}


# A sound node.


@pytest.mark.parametrize(("chip", "clock"), [("esp32", WITH_DS3231), ("esp32", {}), ("rp2", {})])
def test_a_sound_node_passes_in_two_minutes_spends_nothing_and_runs_on(wired, chip, clock):
    board = wired(clock, chip=chip, heap_bytes=96 * 1024)
    before, began_s = files_on(board), board.now_s()
    findings = board.check()
    assert board.now_s() - began_s < 120
    assert {part: each.result for part, each in findings.items()} == {
        **dict.fromkeys(["plan", "clock", "flash", "sensor", *["DS3231"] * bool(clock)], "pass"),
        "light sleep": "pass",
        "deep sleep": "pass" if chip == "esp32" else "skip",
        **dict.fromkeys(["modem", "modem switch", "network time"], "pass"),
    }
    assert (board.parts.sessions, board.parts.complaints, board.parts.modem.is_on) == (0, [], False)
    assert files_on(board).keys() == before.keys()
    assert abs(board.clock_error_s()) < 2.5
    assert not any(read_status(board.port)["resets"].values())
    assert_runs(board)


def test_send_makes_one_session_and_the_node_pays_for_it(wired):
    board = wired()
    before = read_status(board.port)
    findings = board.check(send=True)
    assert not failures(findings)
    assert findings["+SBDS"].result == "pass"
    [message] = board.parts.received
    _, flags, _, unix_s = struct.unpack_from(">BBHI", message)
    assert (flags, message[8:]) == (0, b"42")
    assert unix_s == pytest.approx(board.now_s(), abs=60)
    after = read_status(board.port)
    assert (after["attempts"], after["deliveries"], after["state"]) == (1, 1, "ok")
    assert after["tokens"] == before["tokens"] - 1
    assert f"has {after['tokens']} token" in findings["send"].detail
    assert board.parts.complaints == []


def test_the_command_prints_lines_or_json_and_fails_with_status_1(flashed, old):
    lines = call_qaoi("check", "--port", flashed.port, status=1).stdout
    assert re.search(r"pass +plan .*\npass +clock", lines)
    assert re.search(r"FAIL +sensor .*\n +Mend: copy it", lines)
    assert lines.endswith("2 to mend.\n")

    put(flashed, {"qaoi_sensor.py": SENSOR, "qaoi_radio.py": b"def send(*_): return True"})
    printed = json.loads(call_qaoi("check", "--port", flashed.port, "--json", "--send").stdout)
    assert (printed["plan_id"], printed["passed"]) == (old.plan_id, True)
    assert printed["findings"][-1].keys() == {"part", "result", "detail", "mend"}
    assert "delivered" in printed["findings"][-1]["detail"]


# The plan, the clock and the flash.


@pytest.mark.parametrize("number", [1, 2])
def test_an_older_bundle_is_told_how_to_be_updated(board, tmp_path, number):
    flash(unpack(number, tmp_path), board.port)
    with pytest.raises(CheckFailed, match=f"format {number}.*qaoi build.*qaoi flash"):
        check_board(board.port)


def test_a_bare_board_is_told_to_be_flashed(board):
    assert "holds no plan" in call_qaoi("check", "--port", board.port, status=1).stderr


@pytest.mark.parametrize(
    ("files", "seen"),
    [({"main.py": b"print()"}, "main.py does not"), ({"qaoi/2/qaoi_table.bin": b"rot"}, "damaged")],
)
def test_a_plan_that_will_not_be_followed(flashed, files, seen):
    put(flashed, files)
    assert seen in check_board(flashed.port).findings[0].detail


def test_an_expired_plan(board, calendar):
    flash(calendar, board.port, now=calendar.valid_until)
    assert_fails(check_board(board.port).findings[0], "outside its span", "--start now")


def test_a_clock_that_is_wrong_or_lost_is_reported_and_left_so(wired):
    board = wired()
    board.clock.set_rtc(board.now_s() + 300)
    assert failures(board.check()) == {"clock": "5 min ahead of this computer"}
    assert board.clock_error_s() == pytest.approx(300, abs=3)
    board.power_cycle()
    assert failures(board.check()) == {"clock": "the node has lost the time"}


def test_flash_without_room_for_the_backlog(wired):
    board = wired({"node.sample_every": "1h"})
    with board.visit() as at:
        needed_kb = int(re.search(r"needs up to (\d+) KB", parts.flash(at).detail)[1])
    assert needed_kb * 1024 > 256 * (22 + 2 + 4)  # A full backlog's records.
    fill(board, needed_kb * 1024 - 1)
    with board.visit() as at:
        assert_fails(parts.flash(at), "only .* free", "remove logs.*node.backlog")


def test_flash_that_cannot_be_written(wired):
    board = wired()
    radio_findings(board, send=True)  # Now there is a state to save.
    read_only = (
        b"import builtins\nreal = open\n"
        b"def read_only(name, mode='r'):\n"
        b"    if 'w' in mode: raise OSError(30)\n"
        b"    return real(name, mode)\n"
        b"builtins.open = read_only"
    )
    put(board, {"boot.py": read_only})
    with board.visit() as at:
        assert_fails(parts.flash(at), "cannot save", "read-only")


# The sensor.

FEEDING = """
import time
from machine import WDT
def read():
    for _ in range(2):
        WDT(timeout=8000).feed()
        time.sleep({})
    return b'42'
"""
SLOW = "import time\ndef read(): time.sleep({}); return b'42'"


@pytest.mark.parametrize(
    ("chip", "source", "seen", "mend"),
    [
        ("esp32", "import onewire_x", "raised ImportError.*onewire_x", "mend qaoi_sensor.py"),
        ("esp32", "def read(:", "raised SyntaxError", "mend qaoi_sensor.py"),
        ("esp32", "def read(): raise SystemExit", "raised SystemExit", "mend qaoi_sensor.py"),
        ("esp32", "def read(): return 4.2", "returned float", "return bytes or text"),
        ("esp32", "def read(): return ''", "0 bytes", "return the measurement"),
        ("esp32", "def read(): return bytes(20)", "20 bytes.*allows for 2", "reading_bytes=20"),
        ("esp32", SLOW.format(40), "in 40.* s.*less than half of a slot", "quicker"),
        ("rp2", SLOW.format(9), "watchdog bites after 8 s", "feed"),
        ("rp2", FEEDING.format(9), "watchdog bites after 8 s", "feed"),
        ("esp32", "import machine\nread = machine.reset", "restarted", "supply"),
    ],
)
def test_a_broken_sensor(wired, chip, source, seen, mend):
    board = wired(chip=chip)
    put(board, {"qaoi_sensor.py": source.encode()})
    with board.visit() as at:
        assert_fails(parts.sensor(at), seen, mend)


@pytest.mark.parametrize(
    "body",
    ["time.sleep(9)", "try: time.sleep(9)\n  except KeyboardInterrupt: pass"],
    ids=["hears Ctrl-C", "swallows Ctrl-C"],
)
def test_a_sensor_that_hangs_is_stopped_and_the_check_goes_on(wired, monkeypatch, body):
    monkeypatch.setattr(parts, "LONGEST_READING_S", 0.1)
    monkeypatch.setattr(visit, "_STOP_S", 0.5)
    monkeypatch.setattr(visit, "IDLE_S", 3.0)
    board = wired()
    put(board, {"qaoi_sensor.py": f"import time\ndef read():\n while 1:\n  {body}".encode()})
    board.clock.hurries_tools = False
    with board.visit() as at:
        assert_fails(parts.sensor(at), "did not return", "time-out")
        assert parts.clock(at).result == "pass"


def test_a_slow_sensor_that_feeds_the_watchdog_passes_and_starts_none(wired):
    board = wired(chip="rp2")
    put(board, {"qaoi_sensor.py": FEEDING.format(6).encode()})
    assert not failures(board.check(send=True))


def test_a_watchdog_in_boot_py_is_named_before_it_can_spoil_a_test(flashed):
    put(flashed, {"boot.py": b"import machine\ndog = machine.WDT(timeout=8000)"})
    assert_fails(check_board(flashed.port).findings[-1], "boot.py starts a watchdog", "remove")


# The DS3231.


@pytest.mark.parametrize(
    ("damage", "seen", "mend"),
    [
        (lambda p: p.ds3231.unplug_for(10**9), "does not answer", "sda_pin"),
        (lambda p: setattr(p.ds3231, "is_blank", True), "not answer", "pull-ups"),
        (lambda p: p.ds3231.freeze(), "stand still", "replace"),
        (lambda p: p.ds3231.stop_for(5000), "has stopped", "coin cell"),
        (lambda p: p.ds3231.write(0x68, 6, b"\x00"), "never set", "qaoi flash"),
        (lambda p: p.ds3231.write(0x68, 6, b"\x40"), "ahead of this computer", "qaoi flash"),
    ],
    ids=["absent", "reads 0xFF", "frozen", "flat cell", "in 2000", "in 2040"],
)
def test_a_broken_ds3231(wired, damage, seen, mend):
    board = wired(WITH_DS3231)
    damage(board.parts)
    with board.visit() as at:
        assert_fails(parts.ds3231(at), seen, mend)


# Sleep.


def replace(board, **functions):
    lines = [f"machine.{name} = lambda ms: {body}" for name, body in functions.items()]
    header = "import machine, time\nlight, deep = machine.lightsleep, machine.deepsleep\n"
    put(board, {"boot.py": (header + "\n".join(lines)).encode()})


@pytest.mark.parametrize(("chip", "own_usb"), [("esp32", False), ("rp2", True)])
def test_light_sleep_that_resets_the_chip_costs_no_time(wired, short_sleeps, chip, own_usb):
    board = wired(chip=chip, own_usb=own_usb)
    replace(board, lightsleep="machine.reset()")
    findings = board.check()
    assert failures(findings).keys() == {"light sleep"}
    assert_fails(findings["light sleep"], "resets the chip", "another MicroPython")
    assert abs(board.clock_error_s()) < 2.5
    assert_runs(board)


@pytest.mark.parametrize(
    ("functions", "part", "seen"),
    [
        ({"lightsleep": "int('x')"}, "light sleep", "refuses"),
        ({"deepsleep": "int('x')"}, "deep sleep", "refuses"),
        ({"deepsleep": "machine.reset()"}, "deep sleep", "HARD_RESET"),
        ({"deepsleep": "deep(1)"}, "deep sleep", "ended after"),
        (
            {"deepsleep": "machine.RTC().datetime((2000, 1, 1, 0, 0, 0, 0, 0)) or deep(ms)"},
            "deep sleep",
            "lost the time",
        ),
    ],
)
def test_a_broken_sleep_mode(wired, functions, part, seen):
    board = wired()
    replace(board, **functions)
    found = failures(sleep_findings(board))
    assert found.keys() == {part}
    assert seen in found[part]
    assert abs(board.clock_error_s()) < 2.5


@pytest.mark.parametrize(("drift", "result"), [(0.08, "pass"), (-0.4, "fail")])
def test_a_sleep_clock_must_be_one_that_the_node_can_learn(wired, drift, result):
    board = wired()
    board.clock.drift = drift
    for finding in sleep_findings(board).values():
        assert finding.result == result
        slip_s = float(re.search(r"(gained|lost) (\S+) s", finding.detail)[2])
        assert slip_s == pytest.approx(abs(10 - 10 / (1 + drift)), abs=0.5)
    assert abs(board.clock_error_s()) < 2.5


def test_light_sleep_that_outlasts_its_time(wired, short_sleeps):
    board = wired(chip="rp2")
    replace(board, lightsleep="light(100 * ms)")
    board.clock.hurries_tools = False
    assert_fails(sleep_findings(board)["light sleep"], "had not ended", "awake")


@pytest.mark.slow
def test_a_sleep_that_never_ends_is_reported_with_what_was_found_before(
    wired, short_sleeps, impatient, monkeypatch
):
    monkeypatch.setattr(visit, "IDLE_S", 2.0)
    monkeypatch.setattr(visit, "_STOP_S", 0.1)
    monkeypatch.setattr(connection, "ANSWER_TIMEOUT_S", 1.0)
    board = wired()
    replace(board, deepsleep="deep()")
    findings = board.check()
    assert findings["light sleep"].result == "pass"
    assert_fails(findings["board"], "after the test of its deep sleep", "press its reset")


def test_sleep_that_drops_usb_is_no_failure(wired, short_sleeps):
    board = wired(own_usb=True)
    findings = board.check(send=True)
    assert not failures(findings)
    assert "drops USB for a moment" in findings["light sleep"].detail
    assert len(board.parts.received) == 1


@pytest.mark.slow
def test_usb_that_returns_only_with_a_reset_is_no_failure(wired, short_sleeps, monkeypatch):
    monkeypatch.setattr(visit, "IDLE_S", 3.0)
    monkeypatch.setattr(sleep, "IDLE_S", 3.0)
    board = wired(own_usb=True)
    board.clock.hurries_tools = False
    drop, read, drops = UsbTerminal.drop, Terminal.read, []
    monkeypatch.setattr(UsbTerminal, "drop", lambda self: drops.append(drop(self)))
    monkeypatch.setattr(UsbTerminal, "read", lambda self: read(self) * (len(drops) != 1))
    with board.visit() as at:
        finding = next(sleep.modes(at))
    assert (finding.result, finding.detail[-23:]) == ("pass", "drops USB until a reset")


# The modem.


def set_parts(**values):
    return lambda wiring: vars(wiring).update(values)


def loop_back(wiring):
    sent = []
    wiring.write_uart, wiring.read_uart = sent.append, lambda: sent.pop() if sent else b""


@pytest.mark.parametrize(
    ("damage", "part", "seen", "mend"),
    [
        (set_parts(from_modem=lambda data: b""), "modem", "no answer", "5 V.*tx_pin"),
        (set_parts(on_level=1), "modem", "only when.*switched it off", "modem_sleep_level"),
        (set_parts(from_modem=lambda data: b"\xf8" * len(data)), "modem", "noise", "19200"),
        (loop_back, "modem", "only itself", "TX and RX"),
        (set_parts(is_switched=False), "modem switch", "still answers", "transistor"),
        (set_parts(sees_sky=False), "network time", "no network", "antenna"),
        (
            lambda p: setattr(p.modem, "tells_time_late", True),
            "network time",
            "of 5 bars",
            "DS3231",
        ),
        (set_parts(time_error_ms=3_600_000), "network time", "60 min ahead", "computer's clock"),
    ],
    ids=["silent", "level", "baud", "looped", "no switch", "no sky", "no time", "false time"],
)
def test_a_broken_modem(wired, damage, part, seen, mend):
    board = wired()
    damage(board.parts)
    began_s = board.now_s()
    findings = radio_findings(board)
    assert failures(findings).keys() == {part}
    assert_fails(findings[part], seen, mend)
    assert board.now_s() - began_s < 90
    assert abs(board.clock_error_s()) < 2.5


def test_send_spends_nothing_without_a_network(wired):
    board = wired()
    board.parts.sees_sky = False
    assert radio_findings(board, send=True)["send"].result == "skip"
    assert (board.parts.sessions, read_status(board.port)["attempts"]) == (0, 0)


def test_a_session_that_fails_is_paid_for(wired):
    board = wired()
    board.parts.is_acknowledged = False
    assert_fails(radio_findings(board, send=True)["send"], r"status \d+", "antenna")
    status = read_status(board.port)
    assert (status["attempts"], status["deliveries"]) == (1, 0)
    assert status["tokens"] == status["bucket"] - 1


def test_a_pause_that_the_network_asks_for_is_kept(wired):
    board = wired()
    board.parts.modem.refusal_s = 1800
    assert_fails(radio_findings(board, send=True)["send"], "status 38", "pause")
    assert_fails(radio_findings(board, send=True)["send"], "not tried", r"again in \S+ min")
    assert (board.parts.sessions, board.parts.complaints) == (1, [])


def test_a_modem_that_empties_its_buffer_in_sending(wired):
    board = wired()
    board.parts.modem.has_odd_status = True
    assert_fails(
        radio_findings(board, send=True)["+SBDS"], r"1, \d+ before.* 0, \d+ after", "count"
    )


@pytest.mark.parametrize(("command", "part"), [(b"AT-MSSTM", "modem"), (b"AT+SBDIX", "send")])
def test_a_supply_that_sags_under_the_modem(wired, command, part):
    board = wired()
    board.parts.before_modem = lambda data: data.startswith(command) and board.brown_out()
    assert_fails(radio_findings(board, send=True)[part], "restarted", "supply")
    assert not board.parts.modem.is_on
    assert abs(board.clock_error_s()) < 2.5
    status = read_status(board.port)
    assert status["tokens"] == status["bucket"] - (part == "send")


@pytest.mark.parametrize(
    ("source", "seen"),
    [
        (b"import lora_x", "raised ImportError"),
        (b"def transmit(): pass", "no send"),
        (b"send = unix_time_ms = lambda _: None\nlisten = lambda _: 1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_broken_radio_of_the_users(flashed, source, seen):
    put(flashed, {"qaoi_radio.py": source})
    assert seen in check_board(flashed.port).findings[-1].detail


# The node is left running.


def test_after_ctrl_c_on_the_computer(wired):
    def interrupt(finding):
        if finding.part == "deep sleep":
            raise KeyboardInterrupt

    board = wired()
    with pytest.raises(KeyboardInterrupt):
        board.check(on_finding=interrupt)
    assert_runs(board)


def test_after_ctrl_c_on_the_computer_in_the_middle_of_a_session(wired, monkeypatch):
    board = wired()
    listen_for = connection.Connection.listen_for

    def interrupt_in_a_session(self, endings, deadline_s):
        while not board.parts.sessions:
            if ending := listen_for(self, endings, time.monotonic() + 0.5):
                return ending
        raise KeyboardInterrupt

    def slow_down(data):
        board.clock.hurries_tools &= not data.startswith(b"AT+SBDIX")

    board.parts.before_modem = slow_down
    monkeypatch.setattr(connection.Connection, "listen_for", interrupt_in_a_session)
    with pytest.raises(KeyboardInterrupt):
        radio_findings(board, send=True)
    board.run_for(10)
    assert not board.parts.modem.is_on
    status = read_status(board.port)
    assert (status["attempts"], status["tokens"]) == (1, status["bucket"] - 1)
    assert_runs(board)


def test_after_the_computer_has_gone_without_a_word(wired, monkeypatch):
    monkeypatch.setattr(visit, "IDLE_S", 1.0)
    board = wired(chip="rp2")
    with monkeypatch.context() as patch:
        patch.setattr(connection.Connection, "hand_back", lambda self: None)
        with board.visit() as at:
            parts.sensor(at)
    assert_runs(board)
    status = read_status(board.port)
    assert not status["time_lost"]
    assert not any(status["resets"].values())
