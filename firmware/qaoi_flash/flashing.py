"""Bundle -> board: survey, check, install, set the clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from qaoi_codegen.bundle import Bundle
from qaoi_flash.clock import set_clock
from qaoi_flash.connection import Connection, connect
from qaoi_flash.hazards import START_LINES, OwnMain, foresee
from qaoi_flash.install import Progress, install, install_main
from qaoi_flash.key import find_record, give_key
from qaoi_flash.survey import MAIN, MainScript, Survey, call, start_afresh, survey
from qaoi_flash.update import Update, plan_update
from qaoi_offline.base.errors import CheckFailed, InputError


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
    key_file: str | None = None
    """The user's copy of the key of a node with a downlink."""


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
    on_warning: Callable[[str], None] | None = None,
    name: str | None = None,
    gives_key: bool = True,
) -> FlashResult:
    """Install a bundle and restart the node. A power cut leaves the old plan or the new, whole.

    `own_main` says what to do with a user's main.py that does not start the node. `now` stands
    in for this computer's clock. `progress(done, total)` counts files. `on_warning` gets each
    warning as it arises, which for most is before anything is written. A node with a downlink
    gets a key, unless `gives_key` is false; `name` is that of the file with the user's copy.
    """
    if not isinstance(bundle, Bundle):
        bundle = Bundle.open(bundle)
    needs_key = gives_key and bundle.plan.get("DOWNLINK")
    if name is not None and not needs_key:
        raise InputError(f"--name {name}: only a node with downlink = true has a key to name")
    with connect(port, wait_s) as board:
        found = survey(board)
        writes_main = _writes_main(board.port, found, own_main)
        compiled = not source and found.mpy_version == bundle.manifest.mpy_version
        files = bundle.board_files(compiled)
        update = plan_update(board, found, files)
        _check_room(board.port, update)
        record = find_record(board, found, name) if needs_key else None

        warnings: list[str] = []

        def warn(warning: str) -> None:
            warnings.append(warning)
            if on_warning:
                on_warning(warning)

        for warning in foresee(board, found, bundle, own_main, source, now or datetime.now(UTC)):
            warn(warning)
        clock_set = False
        if not dry_run:
            if record:
                give_key(board, found, record, bundle.plan_id)
            install(board, found, update, progress)
            if writes_main:
                install_main(board, found, bundle.main_script)
            clock_set = set_clock(board, found.platform, now or datetime.now(UTC))
            if not clock_set:
                warn("the board's clock would not set, so the node lacks the time")
            elif bundle.manifest.format > 1 and _adopt_clock(board) is False:
                warn(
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
        key_file=str(record.path) if record and not dry_run else None,
    )


def _adopt_clock(board: Connection) -> bool | None:
    start_afresh(board)
    board.exec("from qaoi_node.status import adopt_rtc")
    took_it: bool | None = call(board, "adopt_rtc")
    return took_it


def _writes_main(port: str, found: Survey, own_main: OwnMain) -> bool:
    if found.main is MainScript.FOREIGN and own_main == "refuse":
        raise InputError(
            f"{port}: the board has a main.py of your own, which would not start the plan, so "
            f"nothing was changed; end it with `{START_LINES}`, or pass --replace-main "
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
