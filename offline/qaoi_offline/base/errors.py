"""The failures that users see as one message, and the log that carries warnings."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("qaoi")
_is_muted = ContextVar("is_muted", default=False)
log.addFilter(lambda _: not _is_muted.get())


@contextmanager
def muted() -> Iterator[None]:
    """Drop this thread's warnings, for work on a scenario that the user did not write."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


class QaoiError(Exception):
    """A failure whose message says all that a user needs."""


class InputError(QaoiError, ValueError):
    """Bad input. The message names the file, the field and the mend. Exit status 2."""


class CheckFailed(QaoiError):
    """A check failed, a solve did not converge, or the board did not answer. Exit status 1."""


class Unbounded(InputError):
    """The age has no finite long-run mean, so there is nothing to minimise or to report."""


class NotConverged(CheckFailed):
    """An iteration ended without an answer that can be trusted."""
