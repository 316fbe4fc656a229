"""One line of a check."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    part: str
    result: Literal["pass", "fail", "skip"]
    detail: str
    """What was seen."""
    mend: str | None = None
    """What to do about a failure."""


def passed(part: str, detail: str) -> Finding:
    return Finding(part, "pass", detail)


def failed(part: str, detail: str, mend: str) -> Finding:
    return Finding(part, "fail", detail, mend)


def skipped(part: str, detail: str) -> Finding:
    return Finding(part, "skip", detail)
