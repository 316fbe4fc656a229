"""What `qaoi status` tells of a board."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest

from flash.helpers import put
from qaoi_flash import flash, read_status
from qaoi_hil.board import VirtualBoard
from qaoi_offline.base.errors import CheckFailed
from qaoi_offline.base.timeline import iso_utc
from support import call_qaoi


def shown_for(board):
    return call_qaoi("status", "--port", board.port).stdout


def test_the_counters_are_true(wired):
    board = wired(chip=None)
    board.run_for(2 * 3600)
    put(board, {"qaoi_sensor.py": b""})
    board.parts.is_acknowledged = False
    board.run_for(3600)
    status = json.loads(call_qaoi("status", "--port", board.port, "--json").stdout)
    delivered, tried = len(board.parts.received), board.parts.sessions
    assert 0 < delivered < tried
    assert status["sensor_errors"] - (tried - delivered) in (0, 1)  # One may be under way.
    assert f"{delivered} delivered of {tried} tried" in shown_for(board)


def test_dropped_readings_are_counted(wired):
    board = wired({"node.sample_every": "1h", "node.backlog": 2}, chip=None)
    assert re.search(r"readings +0 dropped\n", shown_for(board))
    board.parts.is_acknowledged = False
    board.run_for(5 * 3600)  # One reading at once, and one on each hour.
    assert re.search(r"readings +4 dropped: the backlog was full", shown_for(board))


def test_listening_and_a_light_sleep_that_was_given_up_show(wired):
    board = wired({"node.sleep": "light"})
    put(board, {"boot.py": b"import machine\nmachine.lightsleep = lambda ms: machine.reset()"})
    board.run_for(600)
    board.power_cycle()
    shown = shown_for(board)
    assert re.search(r"light sleep +given up", shown)
    assert re.search(r"listened +\d+ times? for", shown)
    assert "2 from outside" in shown


@pytest.mark.parametrize("epoch_year", [1970, 2000])
def test_the_clock_error_is_measured(interpreter, old, epoch_year):
    with VirtualBoard(epoch_year=epoch_year) as board:
        flash(old, board.port, now=datetime.now(UTC) + timedelta(hours=5))
        assert read_status(board.port)["clock_error_s"] == pytest.approx(5 * 3600, abs=30)
        assert "5 h ahead" in call_qaoi("status", "--port", board.port).stdout


def test_an_expired_plan_shows_its_span_and_the_fallback(board, calendar):
    flash(calendar, board.port, now=calendar.valid_until + timedelta(days=1))
    shown = call_qaoi("status", "--port", board.port).stdout
    assert f"{iso_utc(calendar.valid_from)} to {iso_utc(calendar.valid_until)}" in shown
    assert "the fallback: the clock is outside" in shown


def test_damaged_tables_show(flashed):
    put(flashed, {"qaoi/2/qaoi_table.bin": b"rot"})
    assert "tables are damaged" in call_qaoi("status", "--port", flashed.port).stdout


def test_a_bare_board_is_told_to_be_flashed(board):
    assert "holds no plan" in call_qaoi("status", "--port", board.port, status=1).stderr


def test_bytecode_left_behind_by_a_firmware_upgrade_is_named_and_mended(flashed, old):
    version_5 = b"M\x05" + old.board_files(True)["qaoi_node/__init__.mpy"][2:]
    put(flashed, {"qaoi/1/qaoi_node/__init__.mpy": version_5})
    with pytest.raises(CheckFailed, match=r"cannot import these \.mpy.*qaoi flash"):
        read_status(flashed.port)
    flash(old, flashed.port)
    assert read_status(flashed.port)["plan_id"] == old.plan_id


@pytest.mark.parametrize(
    ("report", "words"),
    [
        ({"clock_rate_ppm": -9_900}, "runs 0.99% fast"),
        ({"clock_rate_ppm": 50_000}, "runs 5.00% slow"),
        ({"clock_rate_ppm": 0}, "keeps time"),
        ({"clock_rate_ppm": -49}, "keeps time"),
        ({"plan_doubted": True}, "passes do not come"),
    ],
)
def test_the_words_for_a_report(flashed, monkeypatch, report, words):
    status = read_status(flashed.port) | report
    monkeypatch.setattr("qaoi_flash.read_status", lambda *_: status)
    assert words in shown_for(flashed)
