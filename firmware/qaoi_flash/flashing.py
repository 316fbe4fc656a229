"""Bundle -> board: survey, check, install, set the clock."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from qaoi_codegen.bundle import Bundle
from qaoi_flash.clock import set_clock
from qaoi_flash.connection import OWN_WATCHDOG, Connection, connect
from qaoi_flash.install import Progress, backup_name, install, install_main
from qaoi_flash.survey import MAIN, MainScript, Survey, call, survey
from qaoi_flash.update import Update, plan_update
from qaoi_offline.base.errors import CheckFailed, InputError
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.radios import RADIOS

OwnMain = Literal["refuse", "keep", "replace"]

_START_LINES = "import qaoi_boot; qaoi_boot.activate(); import qaoi_node.app; qaoi_node.app.main()"


@dataclass(frozen=True)
class FlashResult:
    """What was done or, in a dry run, would be. Its fields are the keys of `qaoi flash --json`."""

    port: str
    plan_id: str
    dry_run: bool
    compiled: bool
    """Whether the board got bytecode, not source."""
    copied: list[str]
    copied_bytes: int
    unchanged: list[str]
    needed_bytes: int
    available_bytes: int
    clock_set: bool
    warnings: list[str]


def flash(
    bundle: Bundle | str | Path,
    port: str | None = None,
    *,
    dry_run: bool = False,
    source: bool = False,
    own_main: OwnMain = "refuse",
    wait_s: float = 0.0,
    now: datetime | None = None,
    progress: Progress | None = None,
) -> FlashResult:
    """Install a bundle and restart the node. A power cut leaves the old plan or the new, whole.

    `own_main` says what to do with a user's main.py that does not start the node. `now` stands
    in for this computer's clock. `progress(done, total)` counts files.
    """
    if not isinstance(bundle, Bundle):
        bundle = Bundle.open(bundle)
    with connect(port, wait_s) as board:
        found = survey(board)
        writes_main = _writes_main(board.port, found, own_main)
        compiled = not source and found.mpy_version == bundle.manifest.mpy_version
        files = bundle.board_files(compiled)
        update = plan_update(board, found, files)
        _check_room(board.port, update)

        warnings = [
            *_validity_warnings(bundle, now or datetime.now(UTC)),
            *_board_warnings(bundle, found, own_main, source),
            *_part_warnings(bundle, found),
            *([f"the board is at risk: {OWN_WATCHDOG}"] * (board.own_watchdog is not None)),
        ]
        clock_set = False
        if not dry_run:
            install(board, found, update, progress)
            if writes_main:
                install_main(board, found, bundle.main_script)
            clock_set = set_clock(board, found.platform, now or datetime.now(UTC))
            if not clock_set:
                warnings.append("the board's clock would not set, so the node lacks the time")
            elif bundle.manifest.format > 1 and _adopt_clock(board, update) is False:
                warnings.append(
                    "no DS3231 answered, so the node will keep time without it; check its "
                    "wiring and node.sda_pin and node.scl_pin, and flash again to set it"
                )

    sent = {file.name: file.content for file in update.staged if not file.copy_of}
    if update.loader:
        sent[update.loader.name] = update.loader.content
    if writes_main:
        sent[MAIN] = bundle.main_script
    return FlashResult(
        port=board.port,
        plan_id=bundle.plan_id,
        dry_run=dry_run,
        compiled=compiled,
        copied=list(sent),
        copied_bytes=sum(map(len, sent.values())),
        unchanged=[name for name in files if name not in sent],
        needed_bytes=update.needed_bytes,
        available_bytes=update.available_bytes,
        clock_set=clock_set,
        warnings=warnings,
    )


def _adopt_clock(board: Connection, update: Update) -> bool | None:
    call(board, "activate", update.folders)
    board.exec("from qaoi_node.status import adopt_rtc")
    took_it: bool | None = call(board, "adopt_rtc")
    return took_it


def _writes_main(port: str, found: Survey, own_main: OwnMain) -> bool:
    if found.main is MainScript.FOREIGN and own_main == "refuse":
        raise InputError(
            f"{port}: the board has a main.py of your own, which would not start the plan, so "
            f"nothing was changed; end it with `{_START_LINES}`, or pass --replace-main "
            "(which keeps a copy) or --keep-main"
        )
    return found.main is MainScript.ABSENT or (
        found.main is MainScript.FOREIGN and own_main == "replace"
    )


def _check_room(port: str, update: Update) -> None:
    if update.needed_bytes > update.available_bytes:
        raise CheckFailed(
            f"{port}: not enough free space, so nothing was changed: the update needs "
            f"{math.ceil(update.needed_bytes / 1024)} KB beside what the board runs now, and "
            f"{update.available_bytes // 1024} KB is free; remove logs or other files "
            f"(`mpremote connect {port} ls`), or build with policy.tolerance = 0.01 or "
            "for a shorter horizon"
        )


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
        yield f"your main.py stays, and does not start the plan; end it with `{_START_LINES}`"
    if found.main is MainScript.FOREIGN and own_main == "replace":
        yield f"your main.py moves to {backup_name(found)} on the board"
    if found.state_format > bundle.manifest.format:
        yield (
            "this bundle's firmware is older than the node's saved state, so its counters will "
            "begin again, with no tokens; build the bundle again from its scenario.toml"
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
        return not found.names & {f"{stem}.py", f"{stem}.mpy"}

    scenario = bundle.manifest.scenario
    radio = RADIOS[scenario.get("node", {}).get("radio", "custom")]
    if radio.driver is None and lacks("qaoi_radio"):
        yield (
            "the node has no radio to send with; copy your qaoi_radio.py to the board, or build "
            "with --set node.radio=rockblock (`qaoi hil` needs neither)"
        )
    # The plan's module is the one place that has the refill with every default filled in.
    if b"\nSTEADY = False" in bundle.board_files(False)["qaoi_plan.py"] and lacks("qaoi_energy"):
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
