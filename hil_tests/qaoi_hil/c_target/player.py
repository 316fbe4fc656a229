"""Compiles a C library with player.c, and makes a script's calls to it."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from enum import IntEnum
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.errors import CheckFailed, InputError

Verb = IntEnum(
    "Verb",
    "START IS_DUE SPEND SETTLE NEXT_WAKE HARVEST LOSE_TIME SET_TIME STATUS "
    "WRITE_STATE DAMAGE LOOK_UP NEXT_ACTIVE USE_TABLE",
    start=0,
)
"""As in player.c, which says what each does."""

_LONGEST_RUN_S = 600


def find_compiler() -> list[str]:
    """$CC, or the first of the usual names."""
    if named := os.environ.get("CC", "").strip():
        try:
            command = shlex.split(named, posix=os.name == "posix")
        except ValueError:
            command = [named]
        if not shutil.which(command[0]):
            raise InputError(f"CC={named}: there is no such compiler; correct it, or unset it")
        return command
    for name in ("cc", "gcc", "clang"):
        if shutil.which(name):
            return [name]
    raise InputError("--target c needs a C compiler; install gcc or clang, or name one in CC")


def write_sources(library: Mapping[str, bytes], folder: Path) -> list[str]:
    """Put the library's src/ and player.c in `folder`; returns the names of what to compile."""
    sources = {Path(name).name: library[name] for name in library if name.startswith("src/")}
    sources["player.c"] = Path(__file__).with_name("player.c").read_bytes()
    for name, content in sources.items():
        (folder / name).write_bytes(content)
    return [name for name in sources if name.endswith(".c")]


def encode(script: ArrayLike) -> bytes:
    """Rows of a verb and three arguments."""
    return np.asarray(script, "<u4").tobytes()


def decode(printed: str) -> Ints:
    """Rows of a result and the state's CRC."""
    return np.frombuffer(bytes.fromhex(printed), ">u4").reshape(-1, 2).astype(np.int64)


class Player:
    def __init__(self, library: Mapping[str, bytes], folder: Path, options: Sequence[str]) -> None:
        self.compiler, self._folder = find_compiler(), folder
        sources = write_sources(library, folder)
        self._run("compile", [*self.compiler, "-std=c99", *options, *sources, "-o", "player.exe"])

    def play(self, script: ArrayLike) -> Ints:
        """Each script starts in a new process."""
        (self._folder / "script").write_bytes(encode(script))
        return decode(self._run("run", [str(self._folder / "player.exe"), "script"]))

    def _run(self, step: str, command: Sequence[str]) -> str:
        try:
            done = subprocess.run(
                command,
                cwd=self._folder,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_LONGEST_RUN_S,
            )
        except subprocess.TimeoutExpired:
            raise CheckFailed(f"the C library took over {_LONGEST_RUN_S} s to {step}") from None
        except OSError as error:
            raise CheckFailed(
                f"the C library does not {step}: {error.strerror}; "
                "CC must name a compiler for this computer, not for a board"
            ) from None
        if done.returncode:
            complaint = done.stderr.strip()[:2000] or f"exit status {done.returncode}"
            raise CheckFailed(f"the C library does not {step}: {complaint}")
        return done.stdout
