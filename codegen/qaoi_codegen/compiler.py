"""MicroPython source -> bytecode, through mpy-cross."""

import functools
import subprocess
import tempfile
from pathlib import Path

import mpy_cross

from qaoi_offline.base.errors import CheckFailed


# A fleet's bundles share the firmware, and often the fallback.
@functools.lru_cache(maxsize=256)
def compile_module(source: bytes, name: str) -> bytes:
    """The .mpy form of `source`. Tracebacks on the board will call the file `name`.

    They name the function but no line, since line numbers would take 2 KB of the node's heap.
    """
    with tempfile.TemporaryDirectory(prefix="qaoi-") as folder:
        Path(folder, "module.py").write_bytes(source)
        options = ["-s", name, "-o", "module.mpy", "-O3"]
        try:
            with mpy_cross.run(*options, "module.py", cwd=folder, stderr=subprocess.PIPE) as run:
                complaint = run.communicate()[1].decode(errors="replace").strip()
        except OSError as error:
            raise CheckFailed(
                f"mpy-cross does not run: {error.strerror}; reinstall the mpy-cross package"
            ) from None
        if run.returncode:
            raise CheckFailed(f"mpy-cross cannot compile {name}: {complaint}")
        return Path(folder, "module.mpy").read_bytes()


def mpy_version(compiled: bytes) -> int:
    """The bytecode version, which a board gives as `sys.implementation._mpy & 0xFF`."""
    return compiled[1]
