import ast
import functools
import shutil
import subprocess
import textwrap
from pathlib import Path

import pytest

import qaoi
from qaoi_hil.board import NoInterpreter, find_interpreter
from support import REFERENCE

ON_BOARD = Path(__file__).parent / "on_board"
PRELUDE = "from fake_board import ListeningRadio, Radio, Reset, Stop, board\n"


class Bench:
    """A folder that stands for a board's flash, with a bundle and the fake hardware in it."""

    def __init__(self, folder, bundle):
        self.folder, self.bundle = folder, bundle
        shutil.copytree(ON_BOARD, folder, dirs_exist_ok=True)
        for name, content in bundle.board_files(compiled=True).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)

    def run(self, script, heap="1M"):
        """Run on real MicroPython, and return the value that the script prints last."""
        try:
            command = [*find_interpreter(), "-X", f"heapsize={heap}", "-c", self.program(script)]
        except NoInterpreter as reason:
            pytest.skip(str(reason))
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stdout + done.stderr
        self.printed = done.stdout
        return ast.literal_eval(done.stdout.splitlines()[-1])

    @staticmethod
    def program(script):
        return PRELUDE + textwrap.dedent(script)


@pytest.fixture(scope="session")
def bundle_of(tmp_path_factory):
    """Builds a reference scenario; `energy__rate=1` sets energy.rate."""

    @functools.cache
    def build(name, **settings):
        values = {key.replace("__", "."): value for key, value in settings.items()}
        values |= {key: list(each) for key, each in values.items() if isinstance(each, tuple)}
        policy = qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml", values))
        return qaoi.build(policy, tmp_path_factory.mktemp("bundle"))

    return build


@pytest.fixture
def bench(bundle_of, tmp_path):
    return lambda name="contacts-steady", **settings: Bench(tmp_path, bundle_of(name, **settings))
