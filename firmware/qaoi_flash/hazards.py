"""What flashing warns of: a board that will not do as its plan expects."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from qaoi_codegen.bundle import Bundle
from qaoi_flash.connection import OWN_WATCHDOG, Connection
from qaoi_flash.install import backup_name
from qaoi_flash.survey import MainScript, Survey, call
from qaoi_offline.base.errors import CheckFailed
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.radios import RADIOS

OwnMain = Literal["refuse", "keep", "replace"]

START_LINES = "import qaoi_boot; qaoi_boot.activate(); import qaoi_node.app; qaoi_node.app.main()"
_MODEM_PINS = ("tx_pin", "rx_pin", "modem_sleep_pin")


def foresee(
    board: Connection, found: Survey, bundle: Bundle, own_main: OwnMain, source: bool, now: datetime
) -> list[str]:
    """The warnings that are known before anything is written. A clash of pins is an error."""
    return [
        *_validity_warnings(bundle, now),
        *_board_warnings(bundle, found, own_main, source),
        *_part_warnings(bundle, found),
        *_bus_warnings(board, bundle, found),
        *([f"the board is at risk: {OWN_WATCHDOG}"] * (board.own_watchdog is not None)),
    ]


def _validity_warnings(bundle: Bundle, now: datetime) -> Iterator[str]:
    if bundle.valid_until and now >= bundle.valid_until:
        yield (
            f"the plan expired at {iso_utc(bundle.valid_until)}, so the node will follow its "
            "fallback; build a new one with `qaoi build --start now`"
        )
    elif bundle.valid_from and (bundle.valid_from - now).total_seconds() > bundle.manifest.slot_s:
        yield (
            f"the plan starts at {iso_utc(bundle.valid_from)}; until then the node will follow "
            "its fallback"
        )


def _board_warnings(
    bundle: Bundle, found: Survey, own_main: OwnMain, source: bool
) -> Iterator[str]:
    if not source and found.mpy_version != bundle.manifest.mpy_version:
        yield (
            f"MicroPython {found.release} on this board cannot import the bundle's version "
            f"{bundle.manifest.mpy_version} .mpy files, so it gets source, which takes more heap"
        )
    if found.main is MainScript.FOREIGN and own_main == "keep":
        yield f"your main.py stays, and does not start the plan; end it with `{START_LINES}`"
    if found.main is MainScript.FOREIGN and own_main == "replace":
        yield f"your main.py moves to {backup_name(found)} on the board"
    if found.state_format > bundle.manifest.format:
        yield (
            "this bundle's firmware is older than the node's saved state and cannot read it, so "
            "its counters will begin again, with no tokens; to keep them, build the bundle again "
            "from its scenario.toml, and flash that instead"
        )
    if found.platform == "pyboard":
        yield (
            "an STM32 erases a whole sector of its own flash at each save, so one power cut can "
            "destroy every file, and the flash wears out in a year or two; no software can mend "
            "that, so in the field use external flash with littlefs, or another chip"
        )
    if found.is_usb_drive:
        yield (
            "the board is also a USB drive, and a computer that mounts it can undo or corrupt "
            "the update; put pyb.usb_mode('VCP') in its boot.py"
        )


def _part_warnings(bundle: Bundle, found: Survey) -> Iterator[str]:
    def lacks(stem: str) -> bool:
        return not (found.names | found.library) & {stem, f"{stem}.py", f"{stem}.mpy"}

    scenario = bundle.manifest.scenario
    radio = RADIOS[scenario.get("node", {}).get("radio", "custom")]
    if radio.driver is None and lacks("qaoi_radio"):
        yield (
            "the node has no radio to send with; copy your qaoi_radio.py to the board, or build "
            "with --set node.radio=rockblock (`qaoi hil` needs neither)"
        )
    if lacks("qaoi_sensor"):
        yield (
            "the board has no qaoi_sensor.py, so messages will carry no reading; copy it with "
            "`mpremote cp qaoi_sensor.py :`, and then `qaoi check`, which starts the node again"
        )
    # The plan's module is the one place that has the refill with every default filled in.
    if not bundle.plan["STEADY"] and lacks("qaoi_energy"):
        otherwise = (
            ", or the node will spend by night and in winter what the panel has not brought"
            if scenario.get("energy", {}).keys() & {"daily", "monthly"}
            else ", or build with --set energy.refill=steady, which plans and predicts better "
            "for that"
        )
        yield (
            "the plan expects tokens to come at random, but without qaoi_energy.py they come "
            f"steadily; copy that file to the board{otherwise}"
        )


def _bus_warnings(board: Connection, bundle: Bundle, found: Survey) -> Iterator[str]:
    """A DS3231 with no pins of its own gets those of I2C(1), which differ from board to board."""
    node = bundle.manifest.scenario.get("node", {})
    if not node.get("rtc") or node.get("sda_pin") is not None:
        return
    mend = "set node.sda_pin and node.scl_pin, and build again"
    pins = {line: int(pin) for line, pin in re.findall(r"(scl|sda)=(\d+)", call(board, "bus_1"))}
    taken = " and ".join(f"GPIO {pin} as {line.upper()}" for line, pin in pins.items())
    if clashes := [key for key in _MODEM_PINS if str(node.get(key)) in map(str, pins.values())]:
        raise CheckFailed(
            f"{board.port}: the DS3231 would take {taken}, which clashes with the modem's "
            f"{' and '.join(clashes)}, so nothing was changed; {mend}"
        )
    if found.platform == "esp32":
        where = f"on {taken}" if pins else "on I2C(1), which this chip lacks"
        yield f"the node will look for its DS3231 {where}; unless it is wired so, {mend}"
