"""The failures that users see as one message, and the log that carries warnings."""

import logging

log = logging.getLogger("qaoi")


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
