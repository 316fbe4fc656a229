"""Turns the unix port into a board: its own flash in place of the host's files, then main.py."""

import gc
import os
import sys

import board_machine
import board_time
import host_link
import vfs

_BLOCK_COUNT, _BLOCK_SIZE, _BLOCK_ERASE = 4, 5, 6
_LONGEST_PROGRAM_BYTES = 512


class _Flash:
    def __init__(self, storage_fd: int, block_bytes: int, block_count: int) -> None:
        self._file = open(storage_fd, "rb")
        self._block_bytes = block_bytes
        self._block_count = block_count

    def readblocks(self, block: int, buffer: bytearray, offset: int = 0) -> None:
        self._file.seek(block * self._block_bytes + offset)
        self._file.readinto(buffer)

    def writeblocks(self, block: int, buffer: bytes, offset: int = 0) -> None:
        offset += block * self._block_bytes
        for start in range(0, len(buffer), _LONGEST_PROGRAM_BYTES):
            piece = buffer[start : start + _LONGEST_PROGRAM_BYTES]
            host_link.request(host_link.PROGRAM, offset + start, piece)

    def ioctl(self, operation: int, block: int) -> int:
        if operation == _BLOCK_COUNT:
            return self._block_count
        if operation == _BLOCK_SIZE:
            return self._block_bytes
        if operation == _BLOCK_ERASE:
            host_link.request(host_link.ERASE, block * self._block_bytes)
        return 0


def _mount(flash: _Flash, filesystem: str) -> None:
    """Mount littlefs as an RP2040 does, or FAT as an STM32 does; format what will not mount."""
    name, root = ("VfsFat", "/flash") if filesystem == "fat" else ("VfsLfs2", "/")
    kind = getattr(vfs, name)
    vfs.umount("/")
    try:
        vfs.mount(kind(flash), root)
    except OSError:
        kind.mkfs(flash)
        vfs.mount(kind(flash), root)
    os.chdir(root)
    sys.path[:] = ["", ".frozen", root.rstrip("/") + "/lib"]


def _run_if_present(script: str) -> None:
    try:
        os.stat(script)
    except OSError:
        return
    with open(script) as source:
        code = compile(source.read(), script, "exec")
    exec(code, __import__("__main__").__dict__)


def start(
    link_fd: int,
    storage_fd: int,
    filesystem: str,
    block_bytes: int,
    block_count: int,
    epoch_year: int,
    clock_offset_us: int,
    reset_cause: int,
    run_main: bool,
) -> None:
    try:
        host_link.connect(link_fd)
        _mount(_Flash(storage_fd, block_bytes, block_count), filesystem)
    except Exception as error:
        # A REPL on the host's own files would let `mpremote rm` loose on them.
        print(repr(error))
        sys.exit(1)
    board_time.epoch_unix_s = board_time.mktime((epoch_year, 1, 1, 0, 0, 0))
    board_time.offset_us = clock_offset_us
    board_machine.last_reset = reset_cause
    sys.modules.clear()
    sys.modules.update(time=board_time, utime=board_time, machine=board_machine)
    gc.collect()
    host_link.request(host_link.BOOTED)
    _run_if_present("boot.py")
    if run_main:
        _run_if_present("main.py")
