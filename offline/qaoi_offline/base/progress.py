"""Long computations say how far they are. Nothing is shown unless someone is watching."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Report = Callable[[int, int], None]
"""Takes the work done and its total, which is 0 if that is not known."""
Watcher = Callable[[str], AbstractContextManager[Report]]


def unwatched(label: str) -> AbstractContextManager[Report]:
    return nullcontext(lambda done, total: None)


_watcher: ContextVar[Watcher] = ContextVar("watcher", default=unwatched)


def stage(label: str) -> AbstractContextManager[Report]:
    """A part of the work, named for the user. Report at least once a second."""
    return _watcher.get()(label)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
