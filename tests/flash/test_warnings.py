"""What flashing says of a board that will not do as its plan expects."""

import zipfile

import pytest

from flash.helpers import put
from qaoi_flash import connect, flash, install
from qaoi_offline.base.errors import CheckFailed
from support import ROOT


def warned(bundle, board, words):
    return any(words in warning for warning in flash(bundle, board.port).warnings)


def test_random_refill_without_an_energy_file(board, old, calendar):
    assert warned(old, board, "qaoi_energy.py")
    assert not warned(calendar, board, "qaoi_energy.py")
    put(board, {"qaoi_energy.py": b"def harvested(): return 0"})
    assert not warned(old, board, "qaoi_energy.py")


def test_a_shaped_harvest_is_not_told_to_be_steady(board, build_bundle):
    solar = {"energy.refill": "random", "energy.monthly": [1, 2] * 6}
    warnings = flash(build_bundle("contacts-steady", solar), board.port).warnings
    [warning] = [each for each in warnings if "qaoi_energy.py" in each]
    assert "refill=steady" not in warning  # A scenario with weights refuses that.


def test_a_ds3231_that_does_not_answer(board, build_bundle):
    assert warned(build_bundle("geo-average", {"node.rtc": "ds3231"}), board, "no DS3231 answered")


def test_an_stm32s_own_flash(board, old):
    as_stm32 = "class S:\n platform='pyboard'\n def __getattr__(s,n): return getattr(real,n)\n"
    put(board, {"boot.py": f"import sys as real\n{as_stm32}real.modules['sys']=S()".encode()})
    assert warned(old, board, "erases a whole sector")


def test_firmware_older_than_the_saved_state(board, old, tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "codegen" / "format-1-whole.zip") as archive:
        archive.extractall(tmp_path)
    assert not warned(tmp_path, board, "older than")
    flash(old, board.port)
    with connect(board.port) as connection:
        connection.exec("__import__('qaoi_boot').activate()\nfrom qaoi_node.state import State")
        connection.exec("State().save()")
    assert warned(tmp_path, board, "older than")


@pytest.mark.parametrize("name", ["dog = ", ""])
def test_a_watchdog_of_the_users_is_fed_or_else_blamed(board, old, monkeypatch, impatient, name):
    def slowly(connection, file):
        connection.exec("__import__('time').sleep_ms(250)")
        write(connection, file)

    write = install._write
    monkeypatch.setattr(install, "_write", slowly)
    put(board, {"boot.py": f"import machine\n{name}machine.WDT(timeout=3000)".encode()})
    if name:
        assert warned(old, board, "boot.py starts a watchdog")
    else:
        with pytest.raises(CheckFailed, match=r"boot\.py starts a watchdog"):
            flash(old, board.port)
