"""Independent tasks, run so that the failure of one loses no other.

A task carries all that it needs and returns all that it makes, so workers share no disk.
"""

import functools
import importlib.metadata
import logging
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from qaoi_offline.base.errors import QaoiError, log

Task = Callable[[], Any]
"""Something that pickles, such as a `functools.partial` of a module's function."""


@dataclass(frozen=True)
class TaskResult:
    """A task's value, or else why it has none."""

    value: Any = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


CRASHED = TaskResult(error="its process died, perhaps for lack of memory; try fewer at a time")


class Workers(Protocol):
    def run(
        self, tasks: Iterable[tuple[int, Task]]
    ) -> Generator[tuple[int, TaskResult], None, None]:
        """Each numbered task's outcome, as it finishes. Tasks are drawn only as needed."""


@functools.cache
def release() -> str:
    """Results are comparable only within one release of qaoi."""
    return importlib.metadata.version("qaoi")


def attempt(task: Task) -> TaskResult:
    with collected_warnings() as warnings:
        try:
            return TaskResult(task(), warnings=warnings)
        except QaoiError as error:
            return TaskResult(error=str(error), warnings=warnings)
        except Exception as error:
            return TaskResult(
                error=f"unexpected {type(error).__name__}: {error}", warnings=warnings
            )


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The warnings that this thread logs within the block, each once."""
    log.addHandler(collector := _Collector())
    try:
        yield collector.messages
    finally:
        log.removeHandler(collector)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())
