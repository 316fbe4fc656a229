"""What flashing says of a board that will not do as its plan expects."""

import pytest

from flash.helpers import put
from qaoi_flash import connect, flash, install
from qaoi_hil.board import VirtualBoard
from qaoi_offline.base.errors import CheckFailed


def warned(bundle, board, words, dry_run=True):
    return any(words in warning for warning in flash(bundle, board.port, dry_run=dry_run).warnings)


def test_random_refill_without_an_energy_file(board, old, calendar):
    assert warned(old, board, "qaoi_energy.py")
    assert not warned(calendar, board, "qaoi_energy.py")
    put(board, {"qaoi_energy.py": b"def harvested(): return 0"})
    assert not warned(old, board, "qaoi_energy.py")


def test_a_shaped_harvest_is_not_told_to_be_steady(board, build_bundle):
    solar = {"energy.refill": "random", "energy.monthly": [1, 2] * 6}
    warnings = flash(build_bundle("contacts-steady", solar), board.port, dry_run=True).warnings
    [warning] = [each for each in warnings if "qaoi_energy.py" in each]
    assert "refill=steady" not in warning  # A scenario with weights refuses that.


def test_a_ds3231_that_does_not_answer(board, build_bundle):
    assert warned(
        build_bundle("geo-average", {"node.rtc": "ds3231"}), board, "no DS3231 answered", False
    )


def test_an_stm32s_own_flash(board, old):
    as_stm32 = "class S:\n platform='pyboard'\n def __getattr__(s,n): return getattr(real,n)\n"
    put(board, {"boot.py": f"import sys as real\n{as_stm32}real.modules['sys']=S()".encode()})
    assert warned(old, board, "erases a whole sector")


def test_a_missing_sensor_file(flashed, old):
    assert warned(old, flashed, "no qaoi_sensor.py")
    with connect(flashed.port) as connection:
        connection.fs_mkdir("lib")
        connection.fs_touchfile("lib/qaoi_sensor.mpy")
    assert not warned(old, flashed, "qaoi_sensor")


@pytest.mark.parametrize(
    ("chip", "pins", "words"),
    [
        ("esp32", {}, "GPIO 25 as SCL and GPIO 26 as SDA"),
        ("esp32", {"node.sda_pin": 21, "node.scl_pin": 22}, None),
        ("rp2", {}, None),
    ],
)
def test_a_ds3231_without_pins_on_an_esp32(interpreter, build_bundle, chip, pins, words):
    bundle = build_bundle("geo-average", {"node.rtc": "ds3231", **pins})
    with VirtualBoard(chip=chip) as board:
        warnings = flash(bundle, board.port, dry_run=True).warnings
    assert [words in each for each in warnings if "DS3231" in each] == [True] * bool(words)


@pytest.mark.parametrize(
    ("chip", "pins", "words"),
    [
        ("esp32", {"node.tx_pin": 25, "node.rx_pin": 26}, "tx_pin and rx_pin"),
        ("rp2", {"node.modem_sleep_pin": 6}, "modem_sleep_pin"),
    ],
)
def test_a_ds3231_on_the_modems_pins_is_refused(interpreter, build_bundle, chip, pins, words):
    bundle = build_bundle("geo-average", {"node.radio": "rockblock", "node.rtc": "ds3231", **pins})
    with VirtualBoard(chip=chip) as board:
        writes = board.record_writes()
        with pytest.raises(CheckFailed, match=f"the modem's {words}.*node.sda_pin"):
            flash(bundle, board.port)
        assert writes == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dog = ", ""])
def test_a_watchdog_of_the_users_is_fed_or_else_blamed(board, old, monkeypatch, impatient, name):
    def slowly(connection, file):
        connection.exec("__import__('time').sleep_ms(250)")
        write(connection, file)

    write = install.write_file
    monkeypatch.setattr(install, "write_file", slowly)
    put(board, {"boot.py": f"import machine\n{name}machine.WDT(timeout=3000)".encode()})
    if name:
        assert warned(old, board, "boot.py starts a watchdog", dry_run=False)
    else:
        with pytest.raises(CheckFailed, match=r"boot\.py starts a watchdog"):
            flash(old, board.port)
