"""Reading a scenario file, and varying it without editing it."""

import copy
import difflib
import os
import re
import time
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from qaoi_offline.errors import InputError
from qaoi_offline.files import InputFile
from qaoi_offline.scenario.calendar import OrbitChannel, ScheduleQueries, WindowsChannel
from qaoi_offline.scenario.fields import Context
from qaoi_offline.scenario.messages import explain, known_keys
from qaoi_offline.scenario.schema import UNIX_EPOCH, ClockSettings, Tables
from qaoi_offline.timeline import Timeline

DEFAULT_HORIZON_S = 7 * 86400
MAX_HORIZON_SLOTS = 4_000_000
MAX_HORIZON_S = 3660 * 86400
_ORBIT_SOURCES = ("channel.elements", "channel.walker", "channel.kepler")


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. It holds the files that it names, so it can be pickled and sent."""

    path: Path
    tables: Tables
    timeline: Timeline
    document: dict[str, Any] = field(repr=False)
    files: dict[Path, InputFile] = field(repr=False)

    @property
    def is_calendar(self) -> bool:
        return isinstance(self.tables.channel, OrbitChannel | WindowsChannel)

    def with_values(self, values: Mapping[str, Any]) -> "Scenario":
        """A copy with dotted keys set, as in {"energy.rate": "4/day"}. None removes a key."""
        return from_document(self.document, self.path, values, self.files)

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}: {key}: {problem}")


def load(path: str | Path, values: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file; `values` sets dotted keys as `Scenario.with_values` does."""
    file = InputFile.read(path)
    text = re.sub("[\u00a0\u202f]", " ", file.text())
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file.path}: {_syntax_problem(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{file.path}: brackets are nested too deeply; remove some") from None
    return from_document(document, file.path, values)


def from_document(
    document: Mapping[str, Any],
    path: Path = Path("scenario.toml"),
    values: Mapping[str, Any] | None = None,
    files: Mapping[Path, InputFile] | None = None,
) -> Scenario:
    """Check a parsed scenario. Files are looked up in `files`, then beside `path`."""
    document = copy.deepcopy(dict(document))
    values = dict(values or {})
    if any(values.get(key) is not None for key in _ORBIT_SOURCES):
        # New orbits take the place of the file's, however it gives them.
        values = {key: None for key in _ORBIT_SOURCES if key not in values} | values
    for key, value in values.items():
        _set(document, key, value, path)
    context = Context(path.parent, dict(files or {}))
    clock = document.get("clock")
    if isinstance(clock, dict) and "slot" in clock:
        # Every other duration is measured in slots, so the slot is read first.
        try:
            context.slot_s = ClockSettings.model_validate({"slot": clock["slot"]}).slot
        except ValidationError as error:
            raise InputError(f"{path}: {explain(error, ClockSettings, 'clock.')}") from None
    try:
        tables = Tables.model_validate(document, context=context)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, Tables)}") from None

    is_calendar = isinstance(tables.channel, OrbitChannel | WindowsChannel)
    slot_s = tables.clock.slot
    start: datetime = tables.clock.start or UNIX_EPOCH
    if is_calendar and tables.clock.start is None:
        start += timedelta(seconds=float(int(time.time()) // slot_s * slot_s))
        # Variations of this scenario must not drift with the wall clock.
        document.setdefault("clock", {})["start"] = start
    slots = tables.clock.horizon or DEFAULT_HORIZON_S // slot_s
    scenario = Scenario(path, tables, Timeline(start, slot_s, slots), document, context.files)
    if is_calendar and (slots > MAX_HORIZON_SLOTS or slots * slot_s > MAX_HORIZON_S):
        raise scenario.error(
            "clock.horizon",
            f"{slots:,} slots is over the limit of {MAX_HORIZON_SLOTS:,} slots or ten years; "
            "shorten it",
        )
    if isinstance(tables.queries, ScheduleQueries) and not is_calendar:
        raise scenario.error(
            "queries.kind",
            '"schedule" needs a channel with dates ("orbit" or "windows"); '
            'on this channel use "periodic"',
        )
    return scenario


def parse_value(text: str) -> Any:
    """A value typed on a command line: TOML where it parses as that, else plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return float(text) if re.fullmatch(r"\.\d+", text.strip()) else text.strip()


def _set(document: dict[str, Any], key: str, value: Any, path: Path) -> None:
    *parents, last = key.split(".")
    table = document
    for name in parents:
        table = table.get(name, {}) if value is None else table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"{path}: {key}: {name} is not a table; check the key")
    if value is not None:
        table[last] = _as_in_toml(value)
    elif last in table:
        del table[last]
    elif key not in (keys := known_keys(Tables)):
        # A misspelt removal would otherwise leave the real key in force, unnoticed.
        (nearest,) = difflib.get_close_matches(key, keys, n=1, cutoff=0)
        raise InputError(f"{path}: {key}: unknown key; did you mean {nearest!r}?")


def _as_in_toml(value: Any) -> Any:
    """A copy with Python's usual stand-ins (NumPy values, tuples, paths) made plain."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_in_toml(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_in_toml(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _syntax_problem(text: str, problem: str) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", problem)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()
    code = line.partition("#")[0].strip()
    if percent := re.search(r"(\d+(?:\.\d+)?)\s*%", code):
        mend = f"for {percent[0]} write {float(percent[1]) / 100:g}"
    elif re.search("[\u2018\u2019\u201c\u201d]", code):
        mend = 'use straight quotes (")'
    elif "\\" in code:
        mend = "write a path with forward slashes, or in single quotes"
    elif comma := re.search(r"=\s*(-?\d+),(\d+)$", code):
        mend = f"write {comma[1]}.{comma[2]}, with a decimal point"
    elif bare := re.search(r"=\s*([\d.]*\s*/?[A-Za-z][\w./-]*)$", code):
        mend = f'put text in quotes: "{bare[1]}"'
    else:
        mend = f"this is not valid TOML: {problem.partition(' (at ')[0].lower()}"
    return f"line {number}: {line[:80]!r}: {mend}"
