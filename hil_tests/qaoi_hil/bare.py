"""A bundle on a bare MicroPython interpreter, for the benchmarks and tests that play hundreds.

It leaves out the virtual board's serial port, flash and flashing, which take most of a short test.
"""

import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any
from unittest.mock import patch

from qaoi_codegen.bundle import Bundle
from qaoi_flash.survey import LOADER
from qaoi_hil import runner
from qaoi_hil.board import find_interpreter
from qaoi_hil.verdict import Verdict
from qaoi_hil.wire.link import Link, proxy_source

# The node collects its garbage early, to fit a small heap. Here that would only cost time.
_START = """
import gc, sys
class Lazy:
    collect = gc.collect
    threshold = int
sys.modules["gc"] = Lazy
import proxy
"""


def run_bare(bundle: Bundle, changed: Mapping[str, bytes] | None = None, **options: Any) -> Verdict:
    """As `qaoi_hil.run`. `changed` takes the place of some of the board's files."""
    files = bundle.board_files(compiled=True) | dict(changed or {})
    if bundle.plan.get("DOWNLINK"):
        files[LOADER] = (resources.files("qaoi_flash") / "on_board" / LOADER).read_bytes()
    with patch.object(runner, "_linked", lambda *_: bare_link(files, bundle.manifest.format)):
        return runner.run(bundle, **options)


@contextmanager
def bare_link(files: Mapping[str, bytes], bundle_format: int) -> Iterator[Link]:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(content)
        Path(folder, "proxy.py").write_bytes(proxy_source() + b"serve(%d, '')" % bundle_format)
        command = [*find_interpreter(), "-X", "heapsize=300K", "-c", _START]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, bufsize=0) as process:
            source, sink = process.stdout, process.stdin
            assert source
            assert sink
            try:
                yield Link(lambda: source.read(4096), sink.write)
            finally:
                process.kill()
