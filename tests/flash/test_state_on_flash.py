"""The node's state on littlefs: through updates from earlier releases, and on a full disk."""

import struct
from datetime import UTC, datetime

import pytest

from flash.helpers import files_on, fill, put, unpack
from flash.wired import SETTINGS, WITH_DS3231, WiredBoard
from qaoi_flash import connect, flash, read_status

KEPT = ("attempts", "deliveries", "sensor_errors", "radio_errors", "state", "time_lost")
# Numbers its readings, and fails once.
COUNTING_SENSOR = b"""
import struct
def read():
    with open('taken', 'ab') as file:
        file.write(b'.')
        number = file.tell()
    assert number != 2
    return b'#' + struct.pack('>H', number) + b';'
"""
SAMPLING = {"node.sample_every": "1h", "node.credits": 2, "node.reading_bytes": 4, **WITH_DS3231}
ERASE_BYTES = 4096


def flash_now(bundle, board, **options):
    return flash(bundle, board.port, now=datetime.fromtimestamp(board.now_s(), UTC), **options)


@pytest.mark.parametrize("number", [1, 2])
def test_an_update_from_an_earlier_release_keeps_state_and_backlog(
    interpreter, build_bundle, tmp_path, number
):
    earlier = unpack(number, tmp_path)
    same_bucket = {"energy.rate": "8/day", "energy.bucket": 6}
    bundle = build_bundle("geo-average", {**SETTINGS, **SAMPLING, **same_bucket})
    with WiredBoard() as board:
        put(board, {"qaoi_sensor.py": COUNTING_SENSOR})
        flash_now(earlier, board)
        board.run_for(7 * 3600)
        board.parts.is_acknowledged = False
        board.run_for(9 * 3600 + 1800)
        before, files = read_status(board.port), files_on(board)
        assert 0 < before["deliveries"] < before["attempts"]
        assert before["tokens"] < before["bucket"]

        assert not flash_now(bundle, board).warnings[1:]
        after = read_status(board.port)
        assert [after[key] for key in KEPT] == [before[key] for key in KEPT]
        assert after["tokens"] - before["tokens"] in (0, 1)  # One may have arrived meanwhile.
        assert after["age"] * after["slot_s"] == pytest.approx(before["age"] * 60, abs=120)
        if number == 1:
            return

        assert after["resets"] == before["resets"]
        backlog = {name: files[name] for name in files if name.startswith("qaoi_backlog")}
        assert backlog
        assert backlog.items() <= files_on(board).items()
        board.parts.is_acknowledged = True
        board.run_for(12 * 3600)
        # One reading an hour is for the backlog, and the others were for attempts.
        arrived = b"".join(board.parts.received)
        numbers = range(1, len(files["taken"]) + 1)
        readings = {b"#" + struct.pack(">H", number) + b";" for number in numbers}
        waiting = {each for each in readings if each in b"".join(backlog.values())}
        assert len(waiting) >= 9
        assert all(each in arrived for each in waiting)


@pytest.mark.parametrize("number", [1, 2])
def test_going_back_is_warned_of_before_anything_is_written(wired, tmp_path, number):
    board = wired(chip=None)
    earlier = unpack(number, tmp_path)
    assert "cannot read it" not in str(flash(earlier, board.port, dry_run=True).warnings)
    board.run_for(60)
    read_status(board.port)
    writes, written_before = board.record_writes(), {}
    flash(earlier, board.port, on_warning=lambda said: written_before.update({said: len(writes)}))
    [warning] = [each for each in written_before if "cannot read it" in each]
    # Stopping the node makes it save its time.
    assert written_before[warning] < 20 < len(writes)


def erases_in_100_saves(board, save):
    with connect(board.port) as connection:
        connection.exec("__import__('qaoi_boot').activate()")
        writes = board.record_writes()
        for _ in range(4):
            connection.exec(f"for _ in range(25): {save}")
        return sum(len(write.data) == ERASE_BYTES for write in writes)


def test_an_esp32_erases_a_block_for_few_of_its_saves(wired, tmp_path):
    board = wired(WITH_DS3231)
    board.clock.drift = 0.01
    board.run_for(2 * 3600)
    board.power_cycle()
    store = "__import__('qaoi_node.store').store"
    assert erases_in_100_saves(board, f"{store}.Store().save({{}})") <= 8
    flash(unpack(2, tmp_path), board.port)
    assert erases_in_100_saves(board, "__import__('qaoi_node.state').state.State().save()") >= 100


@pytest.mark.parametrize("has_run", [pytest.param(True, marks=pytest.mark.slow), False])
def test_on_a_full_disk_an_esp32_still_sends_and_still_sleeps(wired, has_run):
    board = wired(SAMPLING)
    if has_run:
        board.run_for(3600)
        board.power_cycle()
    fill(board, 0)
    before, asleep_s = len(board.parts.received), board.clock.deep_sleep_ms / 1000
    board.run_for(4 * 3600)
    # It is read every 40 minutes, and the last minutes before each are spent in light sleep.
    assert len(board.parts.received) - before >= 5
    assert board.clock.deep_sleep_ms / 1000 - asleep_s > 0.6 * 4 * 3600
