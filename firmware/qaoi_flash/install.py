"""Carrying out an update, in an order that leaves a whole plan wherever the power fails."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count

from mpremote.transport import TransportExecError

from qaoi_flash.connection import BoardLost, Connection, plain_failures
from qaoi_flash.survey import MAIN, STORE, MainScript, Survey, call, send_tools, start_afresh
from qaoi_flash.update import (
    FIRMWARE_PACKAGE,
    NewFile,
    Update,
    holds,
    marker_name,
    new_folders,
    unused,
)
from qaoi_offline.base.errors import CheckFailed

Progress = Callable[[int, int], None]


def install(board: Connection, found: Survey, update: Update, progress: Progress | None) -> None:
    _remove(board, update.leftovers)
    if update.staged:
        _stage_or_withdraw(board, found, update, progress)
    if update.loader:
        write_file(board, update.loader)
    if update.folders != found.in_use:
        call(board, "sync")
        board.fs_touchfile(f"{STORE}/{marker_name(update.folders)}")  # The switch.
        call(board, "sync")
        _remove(board, unused(set(found.store) - set(update.leftovers), update.folders))
    call(board, "sync")


def backup_name(found: Survey) -> str:
    """A free name for the user's main.py."""
    taken = {name.lower() for name in found.names}
    names = (f"{MAIN}.bak{number if number > 1 else ''}" for number in count(1))
    return next(name for name in names if name not in taken)


def install_main(board: Connection, found: Survey, script: bytes) -> None:
    if found.main is MainScript.FOREIGN:
        backup = backup_name(found)
        write_file(board, NewFile(backup, backup, bytes(board.fs_readfile(MAIN)), copy_of=MAIN))
        call(board, "sync")
    write_file(board, NewFile(MAIN, MAIN, script))
    call(board, "sync")


def _stage_or_withdraw(
    board: Connection, found: Survey, update: Update, progress: Progress | None
) -> None:
    try:
        with plain_failures(board.port):
            _stage(board, found, update, progress)
    except CheckFailed as failure:
        if not isinstance(failure, BoardLost):
            with suppress(TransportExecError):
                board.exec("f.close()")  # mpremote leaves its file open when a write fails.
            _remove(board, unused(map(str, update.folders), found.in_use))
        raise CheckFailed(f"{failure}. The board keeps what it ran before") from failure


def _stage(board: Connection, found: Survey, update: Update, progress: Progress | None) -> None:
    if STORE not in found.names:
        board.fs_mkdir(STORE)
    for folder in new_folders(update.staged):
        board.fs_mkdir(folder)
    for done, file in enumerate(update.staged, 1):
        write_file(board, file)
        if progress:
            progress(done, len(update.staged))
    _try_loading(board, update.folders)
    if refusal := call(board, "wiring_refusal"):
        raise CheckFailed(
            f"{board.port}: this board cannot drive the modem as wired ({refusal}); "
            "mend uart and the pins in the scenario's [node] table, and build again"
        )


def _try_loading(board: Connection, folders: tuple[int, ...]) -> None:
    """Right hashes do not show that this MicroPython can load the firmware, or has the heap."""
    start_afresh(board, folders)
    _, error = board.exec_raw(f"import {FIRMWARE_PACKAGE}.app, {FIRMWARE_PACKAGE}.node")
    start_afresh(board, folders)
    send_tools(board)
    if error:
        raise TransportExecError(b"", error.decode())


def write_file(board: Connection, file: NewFile) -> None:
    if file.copy_of:
        call(board, "copy", file.copy_of, file.path)
    else:
        board.fs_writefile(file.path, file.content)
    if not holds(board, file.path, file.content):
        raise CheckFailed(
            f"{board.port}: {file.name} reads back with another hash; check the cable and try again"
        )


def _remove(board: Connection, entries: Iterable[str]) -> None:
    for name in entries:
        call(board, "discard" if name.isdigit() else "os.remove", f"{STORE}/{name}")
