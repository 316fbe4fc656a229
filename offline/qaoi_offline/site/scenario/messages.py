"""Turns a validation failure into one sentence that names the key and the mend."""

import difflib
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

_EXPECTED = {
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "bool_type": "true or false, without quotes",
    "list_type": "a list in square brackets",
    "model_type": "a table, under a [heading]",
    "model_attributes_type": "a table, under a [heading]",
    "too_short": "a longer list",
}
_BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


def explain(error: ValidationError, root: type[BaseModel], prefix: str = "") -> str:
    # A misspelt key also leaves the right one missing; the misspelling is the cause.
    details = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key, table = _locate(root, details["loc"])
    if details["type"].startswith("union_tag"):
        key += ".kind"
    key = f"{prefix}{key}".strip(".")
    if details["type"] == "extra_forbidden":
        return f"{key}: {_unknown_key(key, table, root)}"
    problem = _problem(details, table)
    # It quotes the value, which may be of any length.
    return f"{key}: {problem if len(problem) < 700 else f'{problem[:100]} ... {problem[-200:]}'}"


def suggest(word: object, known: list[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"


def known_keys(table: type[BaseModel], prefix: str = "") -> dict[str, list[str]]:
    """Every dotted key within `table`, with the kinds of table that take it."""
    keys: dict[str, list[str]] = {}
    for name, field in table.model_fields.items():
        keys[prefix + name] = [kind] if (kind := _kind(table)) else []
        for inner in _tables(field.annotation):
            for key, kinds in known_keys(inner, f"{prefix}{name}.").items():
                keys.setdefault(key, []).extend(kinds)
    return keys


def _unknown_key(key: str, table: type[BaseModel], root: type[BaseModel]) -> str:
    """The key may be misspelt, left over from another kind, or under the wrong heading."""
    name, siblings, keys = key.rpartition(".")[2], list(table.model_fields), known_keys(root)
    if kinds := keys.get(key):
        return (
            f"unknown key for kind {_kind(table)!r}; {suggest(name, siblings)} "
            f"({name!r} goes with kind {_either(kinds)})"
        )
    if elsewhere := [each for each in keys if each.endswith(f".{name}")]:
        guesses = [*elsewhere, *difflib.get_close_matches(name, siblings, n=1)]
        return f"unknown key; did you mean {_either(guesses)}?"
    return f"unknown key; {suggest(name, siblings)}"


def _either(words: list[str]) -> str:
    return " or ".join(map(repr, words))


def _problem(details: ErrorDetails, table: type[BaseModel]) -> str:
    kind, value, context = details["type"], details["input"], details.get("ctx", {})
    if kind == "missing":
        return "missing; add it"
    if kind == "union_tag_not_found":
        kinds = map(_kind, _tables(table.model_fields[str(details["loc"][-1])].annotation))
        return f"missing; choose from {', '.join(map(str, kinds))}"
    if kind == "union_tag_invalid":
        known = context["expected_tags"].replace("'", "").split(", ")
        return f"unknown kind {context['tag']!r}; {suggest(context['tag'], known)}"
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        return f"{value!r} is not a choice; write {context['expected']}"
    for bound, words in _BOUNDS.items():
        if bound in context:
            return f"{value!r} is out of range; write a value {words} {context[bound]:g}"
    if kind in _EXPECTED:
        return f"{value!r} does not fit; write {_EXPECTED[kind]}"
    return f"{value!r} does not fit: {details['msg']}"


def _locate(root: type[BaseModel], path: tuple[int | str, ...]) -> tuple[str, type[BaseModel]]:
    """The dotted key at `path`, less the tags of unions, and the table that holds it."""
    key, table, candidates = "", root, [root]
    for part in path:
        tagged = [each for each in candidates if len(candidates) > 1 and _kind(each) == part]
        if isinstance(part, int):
            key += f"[{part}]"
        elif tagged:
            candidates = tagged
        elif candidates:
            table = candidates[0]
            key += f".{part}" if key else part
            field = table.model_fields.get(part)
            candidates = list(_tables(field.annotation)) if field else []
    return key, table


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type):
        if issubclass(annotation, BaseModel):
            yield annotation
    elif get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _tables(argument)


def _kind(table: type[BaseModel]) -> str | None:
    field = table.model_fields.get("kind")
    return get_args(field.annotation)[0] if field else None
