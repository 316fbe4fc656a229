"""Turns the unix port into a board: its own flash in place of the host's files, then main.py."""

import gc
import os
import sys

import board_machine
import board_time
import host_link
import vfs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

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


class _AsChip:
    """Stands for `sys`, whose platform cannot be set."""

    def __init__(self, platform: str) -> None:
        self.platform = platform

    def __getattr__(self, name: str) -> object:
        return getattr(sys, name)


def _mount(flash: _Flash, filesystem: str, platform: "str | None") -> None:
    """Mount littlefs as an ESP32 or RP2040 does, or FAT as an STM32; format what will not mount."""
    options = {"progsize": 256} if platform == "rp2" and filesystem != "fat" else {}
    name, root = ("VfsFat", "/flash") if filesystem == "fat" else ("VfsLfs2", "/")
    kind = getattr(vfs, name)
    vfs.umount("/")
    try:
        vfs.mount(kind(flash, **options), root)
    except OSError:
        kind.mkfs(flash, **options)
        vfs.mount(kind(flash, **options), root)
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


def _play(platform: str) -> None:
    modules: "Any" = sys.modules
    modules["sys"] = _AsChip(platform)
    if platform == "esp32":
        modules["esp32"] = object()
        board_machine.I2C.pins = ", scl=25, sda=26"  # ports/esp32/machine_i2c.h
    else:
        board_machine.I2C.pins = ", scl=7, sda=6"  # ports/rp2/machine_i2c.h
        del board_machine.RTC.memory


def start(
    link_fd: int,
    bell_fd: int,
    storage_fd: int,
    filesystem: str,
    block_bytes: int,
    block_count: int,
    epoch_year: int,
    platform: "str | None",
    rtc_memory: bytes,
    reset_cause: int,
    run_main: bool,
) -> None:
    try:
        host_link.connect(link_fd)
        _mount(_Flash(storage_fd, block_bytes, block_count), filesystem, platform)
    except Exception as error:
        # A REPL on the host's own files would let `mpremote rm` loose on them.
        print(repr(error))
        sys.exit(1)
    board_time.epoch_unix_s = board_time.mktime((epoch_year, 1, 1, 0, 0, 0))
    board_machine.last_reset, board_machine.rtc_memory = reset_cause, rtc_memory
    board_machine.Timer.bell_fd = bell_fd
    sys.modules.clear()
    sys.modules.update(time=board_time, utime=board_time, machine=board_machine)
    if platform:
        _play(platform)
    gc.collect()
    host_link.request(host_link.BOOTED)
    _run_if_present("boot.py")
    if run_main:
        _run_if_present("main.py")
