"""The finished points of a sweep, kept beside its CSV until it is complete.

Each result is filed under a fingerprint of all that it depends on, so a changed scenario, input
file or release of qaoi finds nothing to reuse.
"""

import functools
import hashlib
import json
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from qaoi.explore.tasks import release
from qaoi_offline.base.files import InputFile, refuse_foreign, write_atomically
from qaoi_offline.site.scenario import Scenario

_HEADING = "qaoi sweep journal, format 1\n"


class Journal:
    """One JSON line a point. A line that was cut short is passed over."""

    def __init__(self, csv_path: Path) -> None:
        self.path = csv_path.with_name(f"{csv_path.name}.resume")
        refuse_foreign(self.path, lambda content: content.startswith(_HEADING.encode()))
        self.results: dict[str, dict[str, Any]] = {}
        self.start: datetime | None = None
        """The `clock.start` of the sweep that wrote last."""
        lines = self.path.read_bytes().splitlines() if self.path.exists() else []
        for line in lines[1:]:
            with suppress(ValueError, TypeError):
                key, start, result = json.loads(line)
                self.start, self.results[key] = datetime.fromisoformat(start), dict(result)

    def open(self) -> None:
        """Fails now, before any work, if the file cannot be written."""
        if not self.results:
            write_atomically(self.path, _HEADING)

    def add(self, key: str, start: datetime, result: dict[str, Any]) -> None:
        with self.path.open("a", encoding="ascii") as stream:
            stream.write("\n" + json.dumps([key, start.isoformat(), result]))

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


def fingerprint(scenario: Scenario) -> str:
    files = [_digest(file) for _, file in sorted(scenario.files.items())]
    facts = [release(), scenario.document, files]
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


@functools.lru_cache(maxsize=16)
def _digest(file: InputFile) -> str:
    return hashlib.sha256(file.data).hexdigest()
