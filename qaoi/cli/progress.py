"""Progress on stderr: a bar on a terminal, and otherwise a line now and then."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from qaoi_offline.base.progress import Report, unwatched, watched_by

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_S, _LINE_EVERY_S, _REFRESH_S = 2.0, 5.0, 0.2


@contextmanager
def progress_bar(label: str, quarters_only: bool = False) -> Iterator[Report]:
    """For work that comes in countable pieces. The stages within those are not shown.

    Off a terminal it prints each quarter, and a line every few seconds unless `quarters_only`.
    """
    quarters_shown = {0}
    with watched_by(unwatched):
        if not sys.stderr.isatty():
            with (
                nullcontext(lambda done, total: None)
                if quarters_only
                else SlowStages()(label) as report
            ):

                def print_quarters(done: int, total: int) -> None:
                    report(done, total)
                    if (quarter := 4 * done // max(total, 1)) not in quarters_shown:
                        quarters_shown.add(quarter)
                        click.echo(_Stage(label, done, total).line, err=True)

                yield print_quarters
            return
        with _bar() as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)


@dataclass
class _Stage:
    label: str
    done: int = 0
    total: int = 0

    def report(self, done: int, total: int) -> None:
        self.done, self.total = done, total

    @property
    def line(self) -> str:
        return f"{self.label}..." + (f" {self.done / self.total:.0%}" if self.total else "")


class SlowStages:
    """Shows the stages of a command once it has run for two seconds. A `Watcher`."""

    def __init__(self) -> None:
        self._stages: list[_Stage] = []
        self._due_s = time.monotonic() + _QUIET_S

    @contextmanager
    def __call__(self, label: str) -> Iterator[Report]:
        self._stages.append(stage := _Stage(label))
        is_outermost, is_over = len(self._stages) == 1, threading.Event()
        # A thread, because compiling a kernel reports nothing for seconds.
        painter = threading.Thread(target=self._paint, args=(is_over,), daemon=True)
        if is_outermost:
            painter.start()
        try:
            yield stage.report
        finally:
            if is_outermost:
                is_over.set()
                painter.join()
            self._stages.pop()

    def _paint(self, is_over: threading.Event) -> None:
        if not sys.stderr.isatty():
            while not is_over.wait(max(self._due_s - time.monotonic(), 0)):
                self._due_s = time.monotonic() + _LINE_EVERY_S
                click.echo(self._now().line, err=True)
        elif not is_over.wait(max(self._due_s - time.monotonic(), _REFRESH_S)):
            with _bar() as bar:
                shown = task = None
                while not is_over.is_set():
                    now = self._now()
                    if task is None or shown != (now.label, now.total):
                        if task is not None:
                            bar.remove_task(task)
                        shown = now.label, now.total
                        task = bar.add_task(now.label, total=now.total or None)
                    bar.update(task, completed=now.done)
                    is_over.wait(_REFRESH_S)

    def _now(self) -> _Stage:
        stages = self._stages.copy()
        counted = next((each for each in reversed(stages) if each.total), stages[-1])
        first, *inner = dict.fromkeys(each.label for each in stages)
        label = ": ".join([first, *(each[:1].lower() + each[1:] for each in inner)])
        return _Stage(label, counted.done, counted.total)


def _bar() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True)
