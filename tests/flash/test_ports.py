"""Reaching a board, or saying why not. Only pseudo-terminals made here are ever opened."""

import errno
import os
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest
import serial
from serial.tools import list_ports

from flash.helpers import hear, held, plan_on, put
from qaoi_flash import connect, flash
from qaoi_flash.ports import find_port, why_closed
from qaoi_hil.board import VirtualBoard
from qaoi_hil.board.terminal import Terminal
from qaoi_offline.base.errors import CheckFailed, InputError

PICO, ESP32, FTDI = 0x2E8A, 0x10C4, 0x0403


@pytest.fixture(autouse=True)
def plugged_in(monkeypatch):
    """Stands in for this machine's ports: a USB vendor by device name."""
    vendors = {}
    monkeypatch.setattr(
        list_ports,
        "comports",
        lambda: [
            SimpleNamespace(device=device, vid=vendor, description="USB" if vendor else "n/a")
            for device, vendor in vendors.items()
        ],
    )
    return vendors


def failure_of(port, **options):
    with pytest.raises(CheckFailed) as failure, connect(str(port), **options):
        pass
    return str(failure.value)


def answers(port, **options):
    with connect(port and str(port), **options) as connection:
        return connection.eval("6 * 7") == 42


def test_the_board_is_found_and_the_modem_before_it_is_not_taken(board, plugged_in, tmp_path):
    plugged_in.update({str(tmp_path / "modem"): FTDI, board.port: PICO})
    assert answers(None)


@pytest.mark.parametrize(
    ("vendors", "words"),
    [
        ({}, "no board was recognised.*no serial port.*qaoi board"),
        ({"modem": FTDI, "builtin": None}, r"--port; the ports are modem \(USB\), builtin$"),
        ({"a": PICO, "b": ESP32}, r"several boards.*--port; the ports are a \(USB\), b \(USB\)"),
    ],
)
def test_without_one_board_the_ports_are_listed(plugged_in, vendors, words):
    plugged_in.update(vendors)
    with pytest.raises(CheckFailed, match=words):
        find_port()


def test_a_missing_port_lists_those_that_exist(plugged_in, tmp_path):
    plugged_in["other"] = PICO
    assert "no such port; the ports are other" in failure_of(tmp_path / "absent")


def test_a_file_is_not_a_port_and_is_left_alone(tmp_path):
    (file := tmp_path / "notes").write_text("mine")
    assert "not a serial port" in failure_of(file)
    assert file.read_text() == "mine"


def test_nonsense_for_a_port_is_bad_input():
    with pytest.raises(InputError, match="--port"):
        answers("nonsense://")


def test_a_busy_port(board):
    with held(board):
        assert "in use by another program" in failure_of(board.port)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "dialout"),
        (serial.SerialException("could not open port: PermissionError(13, ...)"), "in use"),
        (serial.SerialException("could not open port: FileNotFoundError(2, ...)"), "no such"),
    ],
    ids=["not in the group", "busy on Windows", "missing on Windows"],
)
def test_refusals_that_this_machine_cannot_make(monkeypatch, error, words):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    assert words in why_closed("port")


def test_a_silent_port(interpreter, impatient, capsys):
    with closing(Terminal()) as silent:
        assert "no MicroPython answered" in failure_of(silent.path)
    assert capsys.readouterr().out == ""


def test_a_device_that_talks_but_never_listens(board, impatient):
    gps = (
        b"import micropython, time\nmicropython.kbd_intr(-1)\n"
        b"while 1: print('$GPGGA'); time.sleep(.01)"
    )
    put(board, {"main.py": gps})
    hear(board, b"$GPGGA")
    assert "no MicroPython answered" in failure_of(board.port)


def test_a_command_that_prints_for_ever_is_given_up(board, impatient):
    with pytest.raises(CheckFailed, match="stopped answering"), connect(board.port) as connection:
        connection.exec("import time\nwhile 1: print('.'); time.sleep(.01)")
    assert answers(board.port)


def test_unplugging_during_an_update(flashed, old, new):
    images = []

    def unplug(done, total):
        images.append(flashed.image())
        flashed.unplug()

    with pytest.raises(CheckFailed, match=r"unplugged.*keeps what it ran before"):
        flash(new, flashed.port, progress=unplug)
    with VirtualBoard(image=images[0]) as plugged_back:
        assert plan_on(plugged_back) == old.plan_id


def test_ctrl_c_during_an_update(board, old, new):
    def interrupt(done, total):
        raise KeyboardInterrupt

    flash(old, board.port)
    with pytest.raises(KeyboardInterrupt):
        flash(new, board.port, progress=interrupt)
    assert plan_on(board) == old.plan_id


def test_a_board_that_misses_the_first_ctrl_c(board):
    """As an ESP32 does when opening the port resets it."""
    deaf_at_first = (
        b"import micropython, time\nmicropython.kbd_intr(-1)\nprint('booting')\n"
        b"time.sleep(1)\nmicropython.kbd_intr(3)\nwhile 1: time.sleep(1)"
    )
    put(board, {"main.py": deaf_at_first})
    hear(board, b"booting")
    assert answers(board.port)


@pytest.mark.slow
def test_a_board_in_deep_sleep_is_caught_as_it_wakes(board, impatient):
    sleeper = b"import machine, time\ntime.sleep(.5)\nprint('asleep')\nmachine.deepsleep(3000)"
    put(board, {"main.py": sleeper})
    hear(board, b"asleep")
    assert answers(board.port, wait_s=30)


@pytest.mark.slow
def test_a_node_that_resets_to_shed_its_watchdog(board):
    watched = (
        b"import machine, time\ntime.sleep(1)\ndog = machine.WDT(timeout=2000)\n"
        b"try:\n    print('watched')\n    while 1: dog.feed(); time.sleep(.1)\n"
        b"finally:\n    machine.reset()"
    )
    put(board, {"main.py": watched})
    hear(board, b"watched")
    with connect(board.port) as connection:
        connection.exec("import time; time.sleep(2.2)")
        assert connection.eval("6 * 7") == 42


def test_a_usb_port_that_vanishes_at_ctrl_c_and_comes_back(board, tmp_path):
    before_reset, port = Terminal(), tmp_path / "port"
    port.symlink_to(before_reset.path)

    def reset():
        os.set_blocking(before_reset.fileno(), True)
        before_reset.read()
        port.unlink()
        before_reset.close()
        threading.Timer(1, port.symlink_to, [board.port]).start()

    threading.Thread(target=reset, daemon=True).start()
    assert answers(port)


def test_waiting_for_a_board_to_be_plugged_in(board, tmp_path):
    threading.Timer(1, (tmp_path / "port").symlink_to, [board.port]).start()
    assert answers(tmp_path / "port", wait_s=30)
