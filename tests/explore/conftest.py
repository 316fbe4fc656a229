import json
import sys

import pytest

from qaoi.explore.local import LocalWorkers
from qaoi.explore.tasks import attempt
from support import call_qaoi

STATIONARY = """
[channel]
kind = "constant"
loss = 0.2
[queries]
kind = "periodic"
period = 10
[energy]
rate = 0.2
bucket = 3
"""
ORBIT = """
[clock]
start = 2026-03-10T00:00:00Z
horizon = "1d"
[channel]
kind = "orbit"
elements = "flock.tle"
latitude = 57
longitude = 10
loss = 0.2
[queries]
kind = "periodic"
period = "6h"
[energy]
rate = "8/day"
bucket = 3
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with stationary.toml and orbit.toml."""
    from orbit_support import FLOCK, as_tle

    (tmp_path / "stationary.toml").write_text(STATIONARY)
    (tmp_path / "orbit.toml").write_text(ORBIT)
    (tmp_path / "flock.tle").write_text(as_tle(FLOCK[:2]))
    monkeypatch.chdir(tmp_path)
    return tmp_path


class Commands:
    """Runs commands in this process, tasks included, which saves starting the solver again."""

    def __init__(self):
        self.tasks_run = 0
        self.interrupt_after = sys.maxsize

    def __call__(self, *arguments, status=0):
        self.tasks_run = 0
        return call_qaoi(*arguments, status=status)

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).stdout)

    def run_tasks(self, tasks):
        for number, task in tasks:
            if self.tasks_run == self.interrupt_after:
                self.interrupt_after = sys.maxsize
                raise KeyboardInterrupt
            self.tasks_run += 1
            yield number, attempt(task)


@pytest.fixture
def cli(folder, monkeypatch):
    commands = Commands()
    monkeypatch.setattr(LocalWorkers, "run", lambda _, tasks: commands.run_tasks(tasks))
    return commands
