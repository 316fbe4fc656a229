"""What a board is, and what it holds."""

import ast
import re
import time
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from mpremote.transport import TransportError

from qaoi_flash import connection
from qaoi_flash.connection import Connection

STORE = "qaoi"
LOADER, MAIN = "qaoi_boot.py", "main.py"

_STORE_ENTRY = re.compile(r"[0-9]+|[0-9]+(-[0-9]+)*\.use")
_FACTORY_MAIN = b"# main.py -- put your code here!"


class MainScript(Enum):
    ABSENT = auto()
    STARTS_NODE = auto()
    FOREIGN = auto()


@dataclass(frozen=True)
class Survey:
    platform: str
    release: str
    mpy_version: int
    """0 where the firmware is too old to say, or cannot import bytecode."""
    block_bytes: int
    free_bytes: int
    is_usb_drive: bool
    names: frozenset[str]
    """What lies in the folder that the board boots from."""
    library: frozenset[str]
    """What lies in its lib/, from where modules are imported too."""
    main: MainScript
    state_format: int
    """Of the node's saved state; 0 without one."""
    in_use: tuple[int, ...]
    """The numbers of the folders in use."""
    store: tuple[str, ...]
    """Our folders and markers under `STORE`, in use or not."""


def on_board_source(name: str) -> bytes:
    # Git may have changed the line endings, and with them the hash that the board is held to.
    return (Path(__file__).with_name("on_board") / name).read_bytes().replace(b"\r\n", b"\n")


def call(board: Connection, function: str, *arguments: object) -> Any:
    """The result of a function of on_board/, once `survey` has sent them."""
    # What the function prints comes before this last line.
    printed = board.exec(f"print('\\n' + repr({function}(*{arguments!r})))")
    return ast.literal_eval(printed.splitlines()[-1].decode())


def send_tools(board: Connection) -> None:
    board.exec(on_board_source("tools.py"))


def survey(board: Connection) -> Survey:
    """Look the board over, changing nothing on it."""
    board.exec(on_board_source(LOADER))
    send_tools(board)
    board.own_watchdog = call(board, "own_watchdog")
    names = frozenset(call(board, "os.listdir"))
    entries = call(board, "os.listdir", STORE) if STORE in names else []
    return Survey(
        **call(board, "describe"),
        names=names,
        library=frozenset(call(board, "library")),
        main=_main_script(board),
        state_format=call(board, "state_format"),
        in_use=tuple(call(board, "folders_in_use")),
        store=tuple(name for name in entries if _STORE_ENTRY.fullmatch(name)),
    )


def start_afresh(board: Connection, folders: tuple[int, ...] = ()) -> None:
    """Clear the heap of our tools, so that all of the firmware fits, and put that on the path."""
    if not board.take_over(time.monotonic() + connection.ANSWER_TIMEOUT_S):
        raise TransportError("no answer after a soft reset")
    board.exec(on_board_source(LOADER) + f"\nactivate({folders})".encode())


def _main_script(board: Connection) -> MainScript:
    # Asked by name, as FAT would also boot a MAIN.PY.
    if not board.fs_exists(MAIN):
        return MainScript.ABSENT
    if call(board, "contains", MAIN, b"qaoi_boot"):
        return MainScript.STARTS_NODE
    is_short = board.fs_stat(MAIN).st_size < 2 * len(_FACTORY_MAIN)
    if is_short and board.fs_readfile(MAIN).strip() in (b"", _FACTORY_MAIN):
        return MainScript.ABSENT
    return MainScript.FOREIGN
