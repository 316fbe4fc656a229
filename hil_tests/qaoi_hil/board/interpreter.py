"""Finding a MicroPython interpreter for this machine."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

from qaoi_offline.base.errors import CheckFailed, InputError

_SETTING = "QAOI_MICROPYTHON"

# The wheel is an extension module. Starting it without `site` makes a reset several times faster.
_START_WHEEL = (
    "import sys; sys.path.append({folder!r}); import micropython_unix; "
    "sys.exit(micropython_unix.main())"
)


class NoInterpreter(CheckFailed):
    """This machine cannot run the virtual board. The message says how to change that."""


def find_interpreter() -> list[str]:
    """The command that starts MicroPython: from QAOI_MICROPYTHON, else the wheel, else PATH."""
    if not hasattr(os, "openpty"):
        raise NoInterpreter(
            "the virtual board needs pseudo-terminals, which Windows lacks; "
            "run it under WSL, or use a real board with --port"
        )
    if named := os.environ.get(_SETTING):
        if (program := shutil.which(named)) is None:
            raise InputError(f"{_SETTING}={named}: not a program; name MicroPython's unix port")
        return [program]
    if (wheel := importlib.util.find_spec("micropython_unix")) and wheel.origin:
        start = _START_WHEEL.format(folder=str(Path(wheel.origin).parent))
        return [sys.executable, "-I", "-S", "-c", start]
    if program := shutil.which("micropython"):
        return [program]
    raise NoInterpreter(
        "the virtual board needs a MicroPython interpreter, and none was found; build the unix "
        "port (github.com/micropython/micropython, ports/unix) or install it with your package "
        f"manager, then put `micropython` on PATH or name it in {_SETTING}; "
        "or use a real board with --port"
    )
