"""What a stray byte, stock mpremote and qaoi's own commands leave behind on a running node."""

import os
import subprocess
import sys
import termios

import pytest

from flash.helpers import hear, mpremote, wait_until
from qaoi_flash import check_board, flash, read_status
from qaoi_flash.connection import Connection
from qaoi_hil import run

STOPPED = b"starts again in 4 min"


@pytest.fixture
def running(wired):
    """A node past its boot window, on a port where it hears Ctrl-C and has no watchdog."""
    board = wired(chip=None)
    board.run_for(60)
    return board


def sends_again(board):
    before = board.parts.sessions
    board.run_for(3600)
    return board.parts.sessions > before


@pytest.mark.parametrize("chip", [None, "esp32", "rp2"])
@pytest.mark.parametrize("noise", [b"\x03", b"x\x03y\x03\x03("])
def test_after_a_stray_ctrl_c_the_node_runs_within_five_minutes(wired, chip, noise):
    board = wired(chip=chip)
    board.parts.sees_sky = False  # So that no network can tell it the time.
    wait_until(lambda: board.is_waiting)  # In its boot window, where it has no watchdog yet.
    hear(board, b">>> ", after=noise)
    writes = board.record_writes()
    board.run_for(300)
    # Only a node that has got past its window again writes a first state.
    assert any(b"qaoi_state1" in write.data for write in writes)
    # A Pico's RTC restarts in 2021, and stops in light sleep until the node next mends it.
    assert board.clock.rtc_ms == pytest.approx(board.clock.now_ms, abs=300_000)
    board.parts.sees_sky = True
    assert sends_again(board)


def test_a_pico_keeps_its_time_and_counts_no_reset_through_that(wired):
    board = wired({"node.watchdog": False}, chip="rp2")
    board.run_for(60)
    hear(board, STOPPED, after=b"\x03")
    board.run_for(300)
    assert board.clock_error_s() == pytest.approx(0, abs=2.5)
    assert not any(read_status(board.port)["resets"].values())


@pytest.mark.parametrize("tool", ["flash", "status", "check", "hil"])
def test_the_timer_never_cuts_one_of_our_commands(flashed, old, new, monkeypatch, tool):
    take_over = Connection.take_over

    def take_ten_minutes(connection, deadline_s):
        answered = take_over(connection, deadline_s)
        flashed.clock.skip_to(flashed.clock.now_ms + 600_000)
        return answered

    wait_until(lambda: flashed.is_waiting)
    hear(flashed, STOPPED, after=b"\x03")
    monkeypatch.setattr(Connection, "take_over", take_ten_minutes)
    began_ms = flashed.clock.now_ms
    match tool:
        case "flash":
            flash(new, flashed.port)
        case "status":
            read_status(flashed.port)
        case "check":
            assert "board" not in [each.part for each in check_board(flashed.port).findings]
        case "hil":
            assert run(old, port=flashed.port, slots=50).passed
    # Ticks start again at any reset but a soft one.
    assert flashed.clock.ticks_ms > flashed.clock.now_ms - began_ms > 600_000


@pytest.mark.parametrize(
    ("command", "runs_again"),
    [
        (["ls"], False),
        (["soft-reset"], False),
        (["resume", "ls"], True),
        (["ls", "+", "reset"], True),
    ],
)
def test_what_stock_mpremote_leaves(running, command, runs_again):
    mpremote(running, *command)
    assert sends_again(running) == runs_again


def test_qaoi_status_ends_a_visit(running):
    mpremote(running, "ls")
    assert not read_status(running.port)["time_lost"]
    assert sends_again(running)


def test_mpremote_reset_costs_a_pico_its_time(wired):
    board = wired(chip="rp2")
    mpremote(board, "ls", "+", "reset")
    wait_until(lambda: board.clock.rtc_ms < board.clock.now_ms - 10**9)
    assert read_status(board.port)["time_lost"]


@pytest.mark.parametrize(("keys", "prints"), [(b"", b""), (b"\x03", STOPPED)])
def test_mpremote_repl_stops_the_node_for_four_minutes_at_most(running, keys, prints):
    ours, its = os.openpty()
    command = [sys.executable, "-m", "mpremote", "connect", running.port, "repl"]
    with subprocess.Popen(command, stdin=its, stdout=its) as process:
        try:
            shown = b""
            while b"to exit this shell" not in shown:
                shown += os.read(ours, 1000)
            wait_until(lambda: not termios.tcgetattr(its)[3])
            os.write(ours, keys)
            while prints not in shown:
                shown += os.read(ours, 1000)
            os.write(ours, b"\x1d")
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(ours)
            os.close(its)
    assert sends_again(running)
