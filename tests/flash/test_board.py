"""The virtual board, as stock mpremote and a terminal see it."""

import calendar
import hashlib
import importlib.util
import json
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from flash.helpers import files_on, hear, mpremote, put, wait_until
from qaoi_flash import connect
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from qaoi_hil.board.process import Process
from qaoi_offline.base.errors import CheckFailed, InputError
from support import call_qaoi

BUSY_MAIN = b"print('running')\nwhile True: pass"


def test_stock_mpremote_copies_lists_hashes_and_removes(filesystem, tmp_path):
    content = random.Random(0).randbytes(10_000)
    (tmp_path / "data.bin").write_bytes(content)
    with VirtualBoard(filesystem) as board:
        mpremote(board, "cp", "data.bin", ":", cwd=tmp_path)
        assert mpremote(board, "ls").split()[2:] == ["10000", "data.bin"]
        assert hashlib.sha256(content).hexdigest() in mpremote(board, "sha256sum", "data.bin")
        mpremote(board, "cp", ":data.bin", "back.bin", "+", "rm", "data.bin", cwd=tmp_path)
        assert (tmp_path / "back.bin").read_bytes() == content
        assert {"littlefs": "VfsLfs2", "fat": "VfsFat"}[filesystem] in mpremote(board, "df")
        assert files_on(board) == {}


def test_a_soft_reset_clears_the_heap_and_resume_does_not(board):
    mpremote(board, "exec", "kept = 1")
    assert mpremote(board, "resume", "eval", "'kept' in dir()").strip() == "True"
    assert mpremote(board, "resume", "soft-reset", "eval", "'kept' in dir()").strip() == "False"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells when Ctrl-C is disabled")
def test_stock_mpremote_mounts_a_folder(board, tmp_path):
    (tmp_path / "bytes").write_bytes(bytes(range(256)))
    printed = mpremote(board, "mount", tmp_path, "eval", "sum(open('bytes', 'rb').read())")
    assert str(sum(range(256))) in printed


def test_main_runs_after_a_reset_and_one_ctrl_c_stops_it(board):
    put(board, {"boot.py": b"booted = True", "main.py": BUSY_MAIN})
    hear(board, b"running\r\n")
    # A soft reset in the raw REPL runs boot.py alone.
    assert mpremote(board, "eval", "booted").strip() == "True"
    mpremote(board, "reset")
    hear(board, b"running\r\n")


@pytest.mark.slow
def test_ctrl_c_inside_the_garbage_collector_still_gives_the_repl(board):
    put(board, {"main.py": b"import gc\nprint('running')\nwhile True: gc.collect()"})
    for _ in range(5):
        hear(board, b"running")
        hear(board, b"raw REPL", after=b"\r\x03\r\x01")
        board.power_cycle()


def test_ctrl_c_works_where_the_system_does_not_tell_what_runs(board, monkeypatch):
    monkeypatch.setattr(Process, "catches_interrupts", lambda self: None)
    put(board, {"main.py": BUSY_MAIN})
    hear(board, b"running")
    assert mpremote(board, "eval", "6 * 7").strip() == "42"


def test_the_friendly_repl_answers_a_terminal(board):
    hear(board, b"42\r\n>>> ", after=b"6 * 7\r")


@pytest.mark.slow
def test_output_that_nobody_reads_does_not_stop_the_board(board):
    put(board, {"main.py": b"for _ in range(9999): print('.' * 79)\nopen('done', 'w').close()"})
    writes = board.record_writes()
    wait_until(lambda: writes)


def test_a_power_cut_keeps_the_files_and_loses_the_clock(board):
    put(board, {"kept": b"yes"})
    mpremote(board, "rtc", "--set")
    assert not mpremote(board, "rtc").startswith("(2021")
    board.power_cycle()
    assert mpremote(board, "rtc").startswith("(2021, 1, 1")
    assert files_on(board) == {"kept": b"yes"}


def test_the_chosen_write_is_torn_and_is_the_last(interpreter, impatient):
    with VirtualBoard("fat") as board:
        writes = board.record_writes()
        board.cut_power_at_write(3)
        with pytest.raises(CheckFailed, match="stopped answering"):
            put(board, {"file": bytes(5000)})
        assert [len(write.data) for write in writes] == [512, 512, 256]


@pytest.mark.parametrize(
    ("action", "cause"),
    [("WDT(timeout=50)", "WDT"), ("deepsleep(50)", "DEEPSLEEP"), ("reset()", "HARD")],
)
def test_resets_report_their_cause(board, action, cause):
    main = (
        f"from machine import *\nif reset_cause() == SOFT_RESET: {action}\n"
        f"else: print('cause', reset_cause() == {cause}_RESET)"
    )
    put(board, {"main.py": main.encode()})
    hear(board, b"cause True")


ARM_A_TIMER = (
    b"import machine\n"
    b"timer = machine.Timer(0)\n"
    b"timer.init(mode=machine.Timer.ONE_SHOT, period=240_000, callback=lambda _: print('rang'))\n"
    b"print('armed')\n"
)


@pytest.mark.parametrize("then", [b"", b"import time; time.sleep(1000)"], ids=["REPL", "asleep"])
def test_a_timer_rings_when_it_is_due(board, then):
    put(board, {"main.py": ARM_A_TIMER + then})
    hear(board, b"armed")
    armed_ms = board.clock.now_ms
    board.hurry(900)
    hear(board, b"rang")
    assert board.clock.now_ms - armed_ms > 235_000


def test_a_soft_reset_cancels_a_timer(board):
    put(board, {"main.py": ARM_A_TIMER})
    hear(board, b"armed")
    with connect(board.port) as connection:
        board.clock.skip_to(board.clock.now_ms + 300_000)
        assert connection.exec("import time; time.sleep_ms(100)") == b""


def test_an_esp32s_rtc_memory_outlasts_deep_sleep_but_not_a_power_cut(interpreter):
    with VirtualBoard(chip="esp32") as board:
        put(board, {"main.py": b"import machine; print('holds', machine.RTC().memory())"})
        with connect(board.port) as connection:
            connection.exec("import machine; machine.RTC().memory(b'tokens')")
            connection.exec_raw_no_follow("machine.deepsleep(10)")
            hear(board, b"holds b'tokens'")
        board.power_cycle()
        hear(board, b"holds b''")


def test_dates_convert_as_in_cpython(board):
    times = [random.Random(seed).randrange(2**32) for seed in range(50)]
    dates = [time.gmtime(unix_s)[:6] for unix_s in times] + [(2024, 2, 29, 0, 0, 0)]
    with connect(board.port) as connection:
        converted = connection.eval(f"[__import__('time').mktime(date) for date in {dates}]")
    assert converted == [calendar.timegm(date) for date in dates]


def test_programs_get_the_heap_that_was_asked_for(interpreter):
    with VirtualBoard(heap_bytes=64 * 1024) as board:
        free_bytes = int(mpremote(board, "exec", "import gc; gc.collect(); print(gc.mem_free())"))
    assert 60 * 1024 < free_bytes <= 65 * 1024


@pytest.mark.parametrize("option", [("--heap-kb", 1), ("--flash-kb", 10**9), ("--flash-kb", -1)])
def test_sizes_out_of_range_are_refused(option):
    assert "choose" in call_qaoi("board", *option, status=2).stderr


def living_processes():
    """The parent of each process."""
    table = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True)
    rows = map(str.split, table.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


@pytest.mark.skipif(not shutil.which("ps"), reason="needs ps")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_the_command_prints_its_port_first_and_leaves_no_process(interpreter, stop):
    command = [sys.executable, "-m", "qaoi", "board", *(["--json"] if stop == "SIGTERM" else [])]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = process.stdout.readline().strip()
            board = SimpleNamespace(port=json.loads(line)["port"] if stop == "SIGTERM" else line)
            put(board, {"main.py": BUSY_MAIN})
            hear(board, b"running")
            children = {pid for pid, parent in living_processes().items() if parent == process.pid}
        finally:
            process.send_signal(getattr(signal, stop))
    assert process.returncode == (-signal.SIGKILL if stop == "SIGKILL" else 0)
    assert children
    wait_until(lambda: not children & living_processes().keys())


def test_a_board_leaves_no_file_open(interpreter):
    before = os.listdir("/dev/fd")
    with VirtualBoard() as board:
        put(board, {})
        board.power_cycle()
    assert len(os.listdir("/dev/fd")) <= len(before)


def test_the_setting_comes_first_and_an_unsuitable_program_last(interpreter, monkeypatch, tmp_path):
    program = tmp_path / "micropython"
    program.write_text("#!/bin/sh\necho not today\n")
    program.chmod(0o755)
    monkeypatch.setenv("QAOI_MICROPYTHON", str(program))
    with pytest.raises(CheckFailed, match="stopped while starting: not today"), VirtualBoard():
        pass

    monkeypatch.setenv("QAOI_MICROPYTHON", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="QAOI_MICROPYTHON"):
        find_interpreter()

    monkeypatch.delenv("QAOI_MICROPYTHON")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_interpreter() == [str(program)]

    program.unlink()
    with pytest.raises(NoInterpreter, match=r"ports/unix.*QAOI_MICROPYTHON"):
        find_interpreter()


@pytest.mark.parametrize(("says", "is_taken"), [("(1, 29)", True), ("(1, 22)", False), ("", False)])
def test_a_suitable_program_on_path_comes_before_the_wheel(monkeypatch, tmp_path, says, is_taken):
    pytest.importorskip("micropython_unix")
    program = tmp_path / "micropython"
    program.write_text(f"#!/bin/sh\necho '{says}'\n")
    program.chmod(0o755)
    monkeypatch.delenv("QAOI_MICROPYTHON", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert (find_interpreter() == [str(program)]) == is_taken


def test_a_real_interpreter_on_path_is_found_suitable(interpreter, monkeypatch, tmp_path):
    program = tmp_path / "micropython"
    program.write_text(f'#!/bin/sh\nexec {shlex.join(interpreter)} "$@"\n')
    program.chmod(0o755)
    monkeypatch.delenv("QAOI_MICROPYTHON", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_interpreter() == [str(program)]


def test_without_pseudo_terminals_all_imports_and_the_board_says_what_to_do():
    as_on_windows = (
        "import os, sys, mpremote.console, serial.tools.list_ports\n"  # They have Windows forms.
        "del os.openpty, os.pread, os.pwrite\n"
        "sys.modules.update(dict.fromkeys(['termios', 'tty', 'pty', 'fcntl']))\n"
        "import qaoi_flash, qaoi_hil, qaoi.cli\n"
        "qaoi.cli.main(['board'])"
    )
    result = subprocess.run([sys.executable, "-c", as_on_windows], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("error: the virtual board needs pseudo-terminals")
