"""What is shown while a command works. The waits are shortened, and nothing is timed."""

import io
import re
import threading

import pytest

from qaoi.cli import progress
from qaoi_offline.base.progress import stage, watched_by


class Screen(io.StringIO):
    def __init__(self, is_terminal, awaited):
        super().__init__()
        self.isatty, self._awaited, self.shown = lambda: is_terminal, awaited, threading.Event()

    def write(self, text):
        written = super().write(text)
        if re.search(self._awaited, self.getvalue()):
            self.shown.set()
        return written


def screen_for(monkeypatch, is_terminal, awaited, quiet_s=0):
    monkeypatch.setattr(progress, "_QUIET_S", quiet_s)
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", screen := Screen(is_terminal, awaited))
    return screen


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_slow_stage_is_shown_with_its_share(monkeypatch, is_terminal):
    screen = screen_for(monkeypatch, is_terminal, "Solving: planning.*25%")
    with watched_by(progress.SlowStages()), stage("Solving") as report:
        report(1, 4)
        with stage("Planning"), stage("Planning"):
            assert screen.shown.wait(30), screen.getvalue()


def test_a_quick_command_shows_nothing(monkeypatch):
    screen = screen_for(monkeypatch, False, "", quiet_s=3600)
    with watched_by(progress.SlowStages()), stage("Solving") as report:
        report(1, 4)
    assert not screen.getvalue()


def test_a_sweep_in_a_pipe_is_not_silent_before_its_first_point(monkeypatch):
    screen = screen_for(monkeypatch, False, "points... 0%")
    with progress.progress_bar("points") as report:
        report(0, 100)
        assert screen.shown.wait(30), screen.getvalue()


def test_quarters_in_a_pipe_are_written_as_any_other_progress(monkeypatch):
    screen = screen_for(monkeypatch, False, "", quiet_s=3600)
    with progress.progress_bar("Solving points") as report:
        for done in range(9):
            report(done, 8)
    assert screen.getvalue().splitlines() == [f"Solving points... {n}%" for n in (25, 50, 75, 100)]
