"""A scenario as plain TOML values: reading it, and setting its dotted keys."""

import copy
import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile, as_typed
from qaoi_offline.site.scenario.calendar import ORBIT_SOURCES
from qaoi_offline.site.scenario.messages import known_keys
from qaoi_offline.site.scenario.nesting import TooDeep, parse_toml, require_shallow
from qaoi_offline.site.scenario.schema import Settings

_ORBIT_SOURCES = [f"channel.{key}" for key in ORBIT_SOURCES]


def read_document(path: Path) -> dict[str, Any]:
    file = InputFile.read(path)
    text = re.sub("[\u00a0\u202f]", " ", file.text())
    return parse_document(text, file.path)


def parse_document(text: str, path: Path) -> dict[str, Any]:
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_syntax_problem(text, str(error))}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def as_document(tables: Mapping[Any, Any], path: Path) -> dict[str, Any]:
    """As if `tables` had been read from `path`. A key whose value is None is left out."""

    def checked(value: Any, place: str) -> Any:
        if isinstance(value, list):
            return [checked(each, place) for each in value]
        if not isinstance(value, dict):
            return value
        for key in value:
            if not isinstance(key, str):
                raise InputError(f"{path}: {place}{key!r}: a key is text; put it in quotes")
        return {
            key: checked(each, f"{place}{key}.") for key, each in value.items() if each is not None
        }

    try:
        require_shallow(tables)
    except TooDeep as error:
        raise InputError(f"{path}: {error}") from None
    document: dict[str, Any] = checked(_as_in_toml(tables), "")
    return document


def with_keys_set(
    document: Mapping[str, Any], values: Mapping[str, Any], path: Path
) -> dict[str, Any]:
    """A copy of `document`, the content of `path`. A value of None removes its key."""
    for key, value in values.items():
        try:
            require_shallow([value], key.count("."))
        except TooDeep as error:
            raise InputError(f"{path}: {key[:60]}: {error}") from None
    document = copy.deepcopy(dict(document))
    if any(values.get(key) is not None for key in _ORBIT_SOURCES):
        # New orbits take the place of the file's, however it gives them.
        replaced = [*_ORBIT_SOURCES, "channel.fit_date"]
        values = {key: None for key in replaced if key not in values} | dict(values)
    for key, value in values.items():
        _set(document, key, value, path)
    return document


def parse_value(text: str) -> Any:
    """A value typed on a command line: TOML where it parses as that, else plain text."""
    text = as_typed(text)
    try:
        return parse_toml(f"value = {text}")["value"]
    except ValueError as error:
        if isinstance(error, TooDeep) and text.lstrip().startswith(("[", "{")):
            raise InputError(f"{text[:30]}...: {error}") from None
        return float(text) if re.fullmatch(r"\.\d+", text.strip()) else text.strip()


def _set(document: dict[str, Any], key: str, value: Any, path: Path) -> None:
    *parents, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    table: Any = document
    names = iter(parents)
    for name in names:
        table = table.get(name, {}) if value is None else table.setdefault(name, {})
        if isinstance(table, list) and table and isinstance(table[0], dict):
            numbers = list(map(str, range(len(table))))
            if (number := next(names, None)) not in numbers:
                raise InputError(
                    f"{path}: {key}: there are several [[{name}]] tables; number one from 0 to "
                    f"{numbers[-1]}, as in {name}[0].{last}"
                )
            table = table[int(number)]
        if not isinstance(table, dict):
            raise InputError(f"{path}: {key}: {name} is not a table; check the key")
    if value is not None:
        table[last] = _as_in_toml(value)
    elif last in table:
        del table[last]
    elif re.sub(r"\[\d+\]|\.\d+", "", key) not in (keys := known_keys(Settings)):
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
    line = lines[number - 1].strip()[:200]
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
