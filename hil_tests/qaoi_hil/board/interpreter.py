"""Finding a MicroPython interpreter for this machine."""

import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from qaoi_offline.base.errors import CheckFailed, InputError

_SETTING = "QAOI_MICROPYTHON"

# The wheel is an extension module. Starting it without `site` makes a reset several times faster.
_START_WHEEL = (
    "import sys; sys.path.append({folder!r}); import micropython_unix; "
    "sys.exit(micropython_unix.main())"
)
# Some builds leave out threads or the filesystems.
_PROBE = "import _thread, sys, vfs; vfs.VfsLfs2, vfs.VfsFat; print(sys.implementation.version[:2])"
_OLDEST_VERSION = (1, 29)  # That the virtual board was tried on.
_PROBE_TIMEOUT_S = 10


class NoInterpreter(CheckFailed):
    """This machine cannot run the virtual board. The message says how to change that."""


def find_interpreter() -> list[str]:
    """The command that starts MicroPython: from QAOI_MICROPYTHON, else PATH, else the wheel."""
    if not hasattr(os, "openpty"):
        raise NoInterpreter(
            "the virtual board needs pseudo-terminals, which Windows lacks; "
            "run it under WSL, or use a real board with --port"
        )
    if named := os.environ.get(_SETTING):
        if (program := shutil.which(named)) is None:
            raise InputError(f"{_SETTING}={named}: not a program; name MicroPython's unix port")
        return [program]
    on_path = shutil.which("micropython")
    if on_path and _is_suitable(on_path):
        return [on_path]
    if (wheel := importlib.util.find_spec("micropython_unix")) and wheel.origin:
        start = _START_WHEEL.format(folder=str(Path(wheel.origin).parent))
        return [sys.executable, "-I", "-S", "-c", start]
    if on_path:
        return [on_path]  # It still runs the firmware, and the board says what it lacks.
    raise NoInterpreter(
        "the virtual board needs a MicroPython interpreter, and none was found; build the unix "
        "port (github.com/micropython/micropython, ports/unix) or install it with your package "
        f"manager, then put `micropython` on PATH or name it in {_SETTING}; "
        "or use a real board with --port"
    )


@functools.cache
def _is_suitable(program: str) -> bool:
    try:
        printed = subprocess.run(
            [program, "-c", _PROBE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PROBE_TIMEOUT_S,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False
    version = re.fullmatch(rb"\((\d+), (\d+)\)\s*", printed)
    return version is not None and (int(version[1]), int(version[2])) >= _OLDEST_VERSION
