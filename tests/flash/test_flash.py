"""Flashing a virtual board through the real mpremote."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from datetime import timedelta

import pytest

from flash.helpers import files_on, fill, hear, mpremote, plan_on, put
from qaoi_flash import connect, flash, read_status, update
from qaoi_flash.connection import Connection
from qaoi_hil.board import VirtualBoard
from qaoi_offline.base.errors import CheckFailed, InputError
from support import call_qaoi, run_qaoi

OWN_MAIN = b"# Not qaoi_boot: my own.\nprint('my program')\n"


def installed(board):
    """The files in the numbered folders, named as in the bundle."""
    paths = files_on(board).items()
    return {path.split("/", 2)[2]: content for path, content in paths if path.count("/") > 1}


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def test_the_board_gets_the_bundle_and_nothing_of_the_one_before(filesystem, old, new):
    with VirtualBoard(filesystem, heap_bytes=80 * 1024) as board:
        flash(old, board.port)
        assert flash(new, board.port).compiled
        assert installed(board) == new.board_files(compiled=True)
        assert plan_on(board) == new.plan_id


def test_the_loader_is_the_first_releases_byte_for_byte(board, old):
    # Never update this hash. Any other loader is written over the one on every deployed board,
    # and on FAT a power cut in that moment leaves a node that does not start.
    flash(old, board.port)
    assert (
        hashlib.sha256(files_on(board)["qaoi_boot.py"]).hexdigest()
        == "9a8c95a81bb03f43aebcc1872be55550e4630d860225638a619903603221af47"
    )


def test_wiring_that_the_board_lacks_is_refused_and_the_old_plan_stays(board, build_bundle, old):
    wired = build_bundle("geo-average", {"node.radio": "rockblock", "node.uart": 2})
    flash(old, board.port)
    like_a_pico = (
        b"import machine\n"
        b"def UART(number, *settings, **named):\n"
        b"    raise ValueError('UART(%d) does not exist' % number)\n"
        b"machine.UART = UART\n"
    )
    put(board, {"boot.py": like_a_pico})
    with pytest.raises(CheckFailed, match=r"UART\(2\) does not exist.*\[node\].*keeps what"):
        flash(wired, board.port)
    assert installed(board) == old.board_files(compiled=True)


def test_only_what_changed_is_sent(board, build_bundle, old, monkeypatch):
    rewired = build_bundle("geo-average", {"node.sleep": "awake"})
    flash(old, board.port)
    sent, write = [], Connection.fs_writefile
    monkeypatch.setattr(
        Connection, "fs_writefile", lambda *given: sent.append(given[2]) or write(*given)
    )
    result = flash(rewired, board.port)

    before, after = old.board_files(True), rewired.board_files(True)
    changed = [name for name in after if after[name] not in before.values()]
    assert "qaoi_plan.mpy" in changed
    assert "qaoi_table.bin" in result.unchanged
    assert (result.copied, sent) == (changed, [after[name] for name in changed])
    assert installed(board) == after


def test_flashing_the_same_bundle_writes_nothing(flashed, old):
    writes = flashed.record_writes()
    assert flash(old, flashed.port).copied == []
    assert writes == []


def test_a_dry_run_foretells_the_update_and_touches_neither_flash_nor_clock(board, old):
    writes = board.record_writes()
    foretold = flash(old, board.port, dry_run=True)
    assert writes == []
    assert mpremote(board, "rtc").startswith("(2021, 1, 1")
    assert flash(old, board.port) == replace(foretold, dry_run=False, clock_set=True)


def test_the_state_and_the_users_files_are_kept(flashed, new):
    names = ["qaoi_state0", "qaoi_state1", "qaoi_sensor.py", "boot.py", "qaoi/notes.txt"]
    theirs = {name: f"# {name}".encode() for name in [*names, "qaoi/2/notes.txt"]}
    put(flashed, theirs)
    flash(new, flashed.port)
    assert theirs.items() <= files_on(flashed).items()


def test_stale_source_elsewhere_does_not_shadow_the_plan(board, old, new):
    mpremote(board, "mip", "install", "--target", ".", old.folder / "source" / "package.json")
    flash(new, board.port)
    assert plan_on(board) == new.plan_id


def test_stale_source_beside_the_bytecode_is_noticed(board, old, new):
    flash(new, board.port)
    put(board, {"qaoi/2/qaoi_plan.py": old.board_files(False)["qaoi_plan.py"]})
    assert plan_on(board) == old.plan_id
    assert flash(new, board.port).copied == []
    assert plan_on(board) == new.plan_id


def test_damaged_files_are_sent_again(flashed, old):
    put(flashed, {"qaoi/1/qaoi_node/table.mpy": b"rot", "qaoi_boot.py": b""})
    assert flash(old, flashed.port).copied == ["qaoi_node/table.mpy", "qaoi_boot.py"]
    assert plan_on(flashed) == old.plan_id


def test_a_file_garbled_on_the_way_stops_the_update(flashed, new, monkeypatch):
    before, write = files_on(flashed), Connection.fs_writefile
    monkeypatch.setattr(
        Connection, "fs_writefile", lambda self, path, data: write(self, path, data[::-1])
    )
    with pytest.raises(CheckFailed, match="another hash"):
        flash(new, flashed.port)
    assert files_on(flashed) == before


def test_firmware_that_this_micropython_cannot_load_is_not_put_in_use(board, old):
    put(board, {"boot.py": b"import sys; sys.modules['micropython'] = sys"})
    with pytest.raises(CheckFailed, match="the board raised ImportError"):
        flash(old, board.port)
    assert list(files_on(board)) == ["boot.py"]


def test_a_board_of_another_bytecode_version_gets_source(board, old):
    for_version_5 = replace(old, manifest=old.manifest.model_copy(update={"mpy_version": 5}))
    result = flash(for_version_5, board.port)
    assert warns(result, "gets source")
    assert installed(board) == old.board_files(compiled=False)
    assert plan_on(board) == old.plan_id


def test_a_users_main_stops_the_flash_before_any_write(board, old):
    put(board, {"main.py": OWN_MAIN})
    writes = board.record_writes()
    with pytest.raises(InputError, match="--replace-main"):
        flash(old, board.port)
    assert writes == []
    hear(board, b"my program")


def test_a_users_main_can_be_kept(board, old):
    put(board, {"main.py": OWN_MAIN})
    assert warns(flash(old, board.port, own_main="keep"), "does not start the plan")
    assert files_on(board)["main.py"] == OWN_MAIN
    assert not read_status(board.port)["starts_at_boot"]


def test_a_replaced_main_is_saved_under_a_free_name(board, old):
    put(board, {"main.py": OWN_MAIN, "main.py.bak": b"earlier"})
    assert warns(flash(old, board.port, own_main="replace"), "main.py.bak2")
    files = files_on(board)
    assert (files["main.py.bak"], files["main.py.bak2"]) == (b"earlier", OWN_MAIN)
    assert read_status(board.port)["starts_at_boot"]


def test_a_users_main_with_the_suggested_line_is_left_to_start_the_node(board, old):
    put(board, {"main.py": OWN_MAIN})
    with pytest.raises(InputError) as refusal:
        flash(old, board.port)
    mended = OWN_MAIN + str(refusal.value).split("`")[1].encode()
    put(board, {"main.py": mended})
    assert "main.py" not in flash(old, board.port).copied
    assert files_on(board)["main.py"] == mended


@pytest.mark.parametrize("content", [b"", b"# main.py -- put your code here!\r\n"])
def test_an_empty_or_factory_main_is_nobodys(board, old, content):
    put(board, {"main.py": content})
    assert "main.py" in flash(old, board.port).copied


def test_the_node_runs_after_flashing(board, old):
    no_boot_window = b"import time; time.sleep_ms = lambda ms: None"
    put(board, {"boot.py": no_boot_window, "qaoi_radio.py": b"print('radio up'); input()"})
    put(board, {"qaoi_energy.py": b"", "qaoi_sensor.py": b""})
    assert not flash(old, board.port).warnings
    hear(board, b"radio up")


def test_a_missing_radio_is_warned_of(board, old):
    assert warns(flash(old, board.port, dry_run=True), "qaoi_radio.py")


def test_a_board_full_of_logs_is_refused_before_any_write(filesystem, old, new):
    with VirtualBoard(filesystem, flash_bytes=256 * 1024) as board:
        flash(old, board.port)
        fill(board, flash(new, board.port, dry_run=True).needed_bytes - 1)
        writes = board.record_writes()
        with pytest.raises(CheckFailed, match=r"not enough free space.* needs \d+ KB"):
            flash(new, board.port)
        assert writes == []


@pytest.mark.parametrize("source", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_space_asked_for_is_enough(filesystem, old, source):
    with VirtualBoard(filesystem, flash_bytes=256 * 1024) as board:
        fill(board, flash(old, board.port, dry_run=True, source=source).needed_bytes)
        flash(old, board.port, source=source)
        assert plan_on(board) == old.plan_id


def test_running_out_of_space_regardless_leaves_the_board_as_it_was(filesystem, old, monkeypatch):
    monkeypatch.setattr(update, "_room_for", lambda *_: 0)
    with VirtualBoard(filesystem, flash_bytes=256 * 1024) as board:
        flash(old, board.port)
        fill(board, 24 * 1024)
        before = files_on(board)
        with pytest.raises(CheckFailed, match="filesystem is full"):
            flash(old, board.port, source=True)
        assert files_on(board) == before


def test_a_plan_outside_its_span_is_flashed_with_a_warning(board, calendar):
    def warning_at(now):
        return " ".join(flash(calendar, board.port, now=now).warnings)

    assert "expired" in warning_at(calendar.valid_until)
    assert "starts at" in warning_at(calendar.valid_from - timedelta(days=1))
    assert "fallback" not in warning_at(calendar.valid_from)


def test_an_stm32_that_is_also_a_usb_drive_is_warned_of(board, old):
    assert not warns(flash(old, board.port, dry_run=True), "USB drive")
    put(board, {"pyb.py": b"def usb_mode(): return 'VCP+MSC'"})
    assert warns(flash(old, board.port, dry_run=True), "USB drive")


@pytest.mark.parametrize(("epoch_year", "epoch_unix_s"), [(1970, 0), (2000, 946_684_800)])
def test_the_clock_is_utc_in_any_time_zone(interpreter, old, epoch_year, epoch_unix_s):
    with VirtualBoard(epoch_year=epoch_year) as board:
        run_qaoi("flash", old.folder, "--port", board.port, env={**os.environ, "TZ": "NPT-5:45"})
        with connect(board.port) as connection:
            board_s = connection.eval("__import__('time').time()")
    assert board_s + epoch_unix_s == pytest.approx(time.time(), abs=30)


def test_a_clock_that_cannot_be_set_is_a_warning(board, old):
    put(board, {"boot.py": b"import machine; del machine.RTC"})
    result = flash(old, board.port)
    assert not result.clock_set
    assert warns(result, "clock")


@pytest.mark.parametrize("package", ["package.json", "source/package.json"])
def test_plain_mip_installs_a_bundle(board, old, package):
    mpremote(board, "mip", "install", package, "+", "cp", "main.py", ":", cwd=old.folder)
    status = read_status(board.port)
    assert (status["plan_id"], status["tables_damaged"]) == (old.plan_id, False)
    assert status["starts_at_boot"]


def test_the_command_prints_json_and_warns_on_stderr(board, calendar):
    result = call_qaoi("flash", calendar.folder, "--port", board.port, "--json")
    printed = json.loads(result.stdout)
    assert printed["plan_id"] == plan_on(board) == calendar.plan_id
    assert printed["warnings"]
    assert all(f"warning: {warning}" in result.stderr for warning in printed["warnings"])


def test_the_command_lists_a_dry_run(board, old):
    assert (
        "qaoi_plan.mpy" in call_qaoi("flash", old.folder, "--port", board.port, "--dry-run").stdout
    )
    assert files_on(board) == {}


def test_a_damaged_bundle_never_reaches_the_board(board, old, tmp_path):
    folder = shutil.copytree(old.folder, tmp_path / "bundle")
    (folder / "compiled" / "qaoi_table.bin").write_bytes(b"M")
    assert "qaoi_table.bin" in call_qaoi("flash", folder, "--port", board.port, status=2).stderr
    assert files_on(board) == {}


def test_flash_and_status_load_no_compiler(board, old):
    for command in (["flash", old.folder], ["status"]):
        arguments = [sys.executable, "-X", "importtime", "-m", "qaoi", *command]
        result = subprocess.run([*arguments, "--port", board.port], capture_output=True, check=True)
        assert b"mpremote" in result.stderr
        assert b"numba" not in result.stderr
