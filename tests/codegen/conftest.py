import ast
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

import qaoi
from qaoi_hil.board import NoInterpreter, find_interpreter
from support import REFERENCE

CALENDAR = """
[clock]
start = 2026-07-24T00:00:00Z
horizon = "4d"

[channel]
kind = "windows"
file = "my passes.csv"

[queries]
kind = "periodic"
period = "6h"

[energy]
rate = "8/day"
bucket = 3
"""


@pytest.fixture(scope="session")
def micropython():
    """Runs a script on real MicroPython among the given files, and returns what it printed."""
    try:
        interpreter = find_interpreter()
    except NoInterpreter as error:
        pytest.skip(str(error))

    def run(folder, files, script, heap="64K"):
        for name, content in {**files, "script.py": script.encode()}.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        command = [*interpreter, "-X", f"heapsize={heap}", "script.py"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=100)
        assert result.returncode == 0, result.stdout + result.stderr
        return ast.literal_eval(result.stdout)

    return run


@pytest.fixture(scope="session")
def write_calendar():
    """Writes a scenario of three pages, with a pass of 8 minutes every 100."""

    def write(folder):
        folder.mkdir(parents=True, exist_ok=True)
        first = datetime(2026, 7, 24, 0, 10, tzinfo=UTC)
        starts = [first + timedelta(minutes=100 * number) for number in range(57)]
        rows = [
            f"{start.isoformat()},{(start + timedelta(minutes=8)).isoformat()},0.25"
            for start in starts
        ]
        (folder / "my passes.csv").write_text("\n".join(["start,end,loss", *rows]))
        (folder / "site.toml").write_text(CALENDAR)
        return folder / "site.toml"

    return write


@pytest.fixture(scope="session")
def calendar_policy(write_calendar, tmp_path_factory):
    return qaoi.solve(qaoi.load(write_calendar(tmp_path_factory.mktemp("site"))))


@pytest.fixture(scope="session")
def calendar_bundle(calendar_policy, tmp_path_factory):
    return qaoi.build(calendar_policy, tmp_path_factory.mktemp("bundle"))


@pytest.fixture(scope="session")
def geo_policy():
    return qaoi.solve(qaoi.load(REFERENCE / "geo-qapa.toml"))
