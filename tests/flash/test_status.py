"""What `qaoi status` tells of a board."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from flash.helpers import put
from qaoi_flash import connect, flash, read_status
from qaoi_hil.board import VirtualBoard
from qaoi_offline.base.errors import CheckFailed
from qaoi_offline.base.timeline import iso_utc
from support import run_qaoi

SAVE_A_STATE = """
import qaoi_boot, time
qaoi_boot.activate()
from qaoi_node.state import State
state = State()
state.unix_s, state.age_s, state.tokens = time.time(), 600, 3
state.attempts, state.deliveries, state.sensor_errors, state.radio_errors = 12, 9, 2, 1
state.save(), state.save()
"""


def test_the_counters_outlive_an_update_and_asking_writes_nothing(board, old, new):
    flash(old, board.port)
    with connect(board.port) as connection:
        connection.exec(SAVE_A_STATE)
    flash(new, board.port)
    writes = board.record_writes()
    status = json.loads(run_qaoi("status", "--port", board.port, "--json").stdout)
    assert (status["plan_id"], status["state"]) == (new.plan_id, "ok")
    assert status["tokens"] in (3, 4)  # A slot may have ended meanwhile.
    assert (status["sensor_errors"], status["radio_errors"]) == (2, 1)
    assert "9 delivered of 12 tried" in run_qaoi("status", "--port", board.port).stdout
    assert writes == []


@pytest.mark.parametrize("epoch_year", [1970, 2000])
def test_the_clock_error_is_measured(interpreter, old, epoch_year):
    with VirtualBoard(epoch_year=epoch_year) as board:
        flash(old, board.port, now=datetime.now(UTC) + timedelta(hours=5))
        assert read_status(board.port)["clock_error_s"] == pytest.approx(5 * 3600, abs=30)
        assert "5 h ahead" in run_qaoi("status", "--port", board.port).stdout


def test_an_expired_plan_shows_its_span_and_the_fallback(board, calendar):
    flash(calendar, board.port, now=calendar.valid_until + timedelta(days=1))
    shown = run_qaoi("status", "--port", board.port).stdout
    assert f"{iso_utc(calendar.valid_from)} to {iso_utc(calendar.valid_until)}" in shown
    assert "the fallback: the clock is outside" in shown


def test_damaged_tables_show(board, old):
    flash(old, board.port)
    put(board, {"qaoi/2/qaoi_table.bin": b"rot"})
    assert "tables are damaged" in run_qaoi("status", "--port", board.port).stdout


def test_a_bare_board_is_told_to_be_flashed(board):
    assert "holds no plan" in run_qaoi("status", "--port", board.port, status=1).stderr


def test_bytecode_left_behind_by_a_firmware_upgrade_is_named_and_mended(board, old):
    flash(old, board.port)
    version_5 = b"M\x05" + old.board_files(True)["qaoi_node/__init__.mpy"][2:]
    put(board, {"qaoi/1/qaoi_node/__init__.mpy": version_5})
    with pytest.raises(CheckFailed, match=r"cannot import these \.mpy.*qaoi flash"):
        read_status(board.port)
    flash(old, board.port)
    assert read_status(board.port)["plan_id"] == old.plan_id


def test_resets_the_clocks_rate_and_a_doubted_plan_show(board, calendar):
    flash(calendar, board.port)
    with connect(board.port) as connection:
        connection.exec(SAVE_A_STATE)
        connection.exec(
            "state.watchdog_resets, state.rate_ppm, state.learnt_s = 2, -9_900, 1\n"
            f"state.is_doubted, state.plan_tag = 1, 0x{calendar.plan_id[:7]}\nstate.save()"
        )
    shown = run_qaoi("status", "--port", board.port).stdout
    for words in ("2 by the watchdog", "0.99% fast", "passes do not come"):
        assert words in shown
