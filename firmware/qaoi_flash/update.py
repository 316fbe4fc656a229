"""Working out an update: which folders to make, what to send, and the room that takes.

Nothing in use is ever changed or renamed. New files go in new folders, and one empty marker
file then puts those in use: see on_board/qaoi_boot.py. Renaming would not do on FAT, where it
deletes its target first, and where a power cut leaves two names sharing their clusters.
"""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qaoi_flash.connection import Connection
from qaoi_flash.survey import LOADER, STORE, Survey, call, on_board_source

FIRMWARE_PACKAGE = "qaoi_node"

_BLOCKS_PER_FOLDER = 2  # littlefs keeps a folder in a pair of blocks.
_FOLDER_BYTES_PER_FILE = 128
_POINTER_BYTES_PER_BLOCK = 8
_SPARE_BLOCKS = 4  # For the node's state, and for littlefs to copy a block before changing it.


@dataclass(frozen=True)
class NewFile:
    name: str
    """As the bundle calls it."""
    path: str
    content: bytes
    copy_of: str | None = None
    """A file on the board with the same content, which spares sending it."""


@dataclass(frozen=True)
class Update:
    folders: tuple[int, ...]
    """The folders in use afterwards: the firmware's, then the plan's."""
    staged: tuple[NewFile, ...]
    """The files of those folders that are new."""
    loader: NewFile | None
    leftovers: tuple[str, ...]
    """Entries of the store that an interrupted update left."""
    needed_bytes: int
    available_bytes: int


def marker_name(folders: Iterable[int]) -> str:
    return "-".join(map(str, folders)) + ".use"


def unused(entries: Iterable[str], folders: tuple[int, ...]) -> tuple[str, ...]:
    """The entries that `folders` do not need. Markers come first, so none outlives its folders."""
    needed = {marker_name(folders), *map(str, folders)}
    return tuple(sorted(set(entries) - needed, key=lambda name: (name.isdigit(), name)))


def holds(board: Connection, path: str, content: bytes) -> bool:
    return bool(board.fs_hashfile(path, "sha256") == _digest(content))


def plan_update(board: Connection, found: Survey, files: Mapping[str, bytes]) -> Update:
    """What it takes to bring the board to `files`. Changes nothing."""
    installed = {number: _digests(board, number) for number in found.in_use}
    paths_by_digest = {
        digest: f"{STORE}/{number}/{name}"
        for number, digests in installed.items()
        for name, digest in digests.items()
    }
    highest = max(map(int, re.findall("[0-9]+", " ".join(found.store))), default=0)
    folders, staged = [], []
    for part in _firmware_and_plan(files):
        digests = {name: _digest(content) for name, content in part.items()}
        # An extra file spoils a match too: a stray .py would be imported before its .mpy.
        number = next((number for number in installed if installed[number] == digests), None)
        if number is None:
            number = highest = highest + 1
            staged += [
                NewFile(name, f"{STORE}/{number}/{name}", data, paths_by_digest.get(digests[name]))
                for name, data in part.items()
            ]
        folders.append(number)

    loader = NewFile(LOADER, LOADER, on_board_source(LOADER))
    has_loader = LOADER in found.names and holds(board, LOADER, loader.content)
    leftovers = unused(found.store, found.in_use)
    left_sizes = [size for name in leftovers for _, size in _modules(board, name)]
    return Update(
        folders=tuple(folders),
        staged=tuple(staged),
        loader=None if has_loader else loader,
        leftovers=leftovers,
        needed_bytes=_room_for([*staged] if has_loader else [*staged, loader], found),
        available_bytes=found.free_bytes + _surely_freed(left_sizes, found.block_bytes),
    )


def _firmware_and_plan(files: Mapping[str, bytes]) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """Apart, so that a new plan needs no room for a second copy of the firmware."""
    firmware = {name: files[name] for name in files if name.startswith(f"{FIRMWARE_PACKAGE}/")}
    return firmware, {name: files[name] for name in files if name not in firmware}


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _modules(board: Connection, entry: str | int) -> list[tuple[str, int]]:
    return list(call(board, "modules_in", f"{STORE}/{entry}"))


def _digests(board: Connection, number: int) -> dict[str, bytes]:
    return {
        path.removeprefix(f"{STORE}/{number}/"): board.fs_hashfile(path, "sha256")
        for path, _ in _modules(board, number)
    }


def _room_for(files: list[NewFile], found: Survey) -> int:
    """An upper estimate that serves both filesystems."""
    if not files:
        return 0
    data_bytes = found.block_bytes - _POINTER_BYTES_PER_BLOCK
    file_blocks = sum(math.ceil(len(file.content) / data_bytes) for file in files)
    folder_count = len(new_folders(files)) + (STORE not in found.names)
    folder_count += len(files) * _FOLDER_BYTES_PER_FILE // found.block_bytes
    return (file_blocks + folder_count * _BLOCKS_PER_FOLDER + _SPARE_BLOCKS) * found.block_bytes


def _surely_freed(sizes: list[int], block_bytes: int) -> int:
    # littlefs may keep a file of up to an eighth of a block inside its folder's blocks.
    return sum(
        math.ceil(size / block_bytes) * block_bytes for size in sizes if size > block_bytes // 8
    )


def new_folders(files: Iterable[NewFile]) -> list[str]:
    """The folders under the store that `files` lie in, parents first."""
    paths = [file.path.split("/") for file in files]
    return sorted({"/".join(path[:end]) for path in paths for end in range(2, len(path))})
