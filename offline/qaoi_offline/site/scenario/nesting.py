"""TOML that is parsed only once its nesting is known to be shallow.

The parser's time grows with the square of a key's parts, and what reads its result recurses.
"""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

MAX_NESTING = 16
TOO_DEEP = f"keys and brackets are nested too deeply, over the limit of {MAX_NESTING}; remove some"

_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_MOST_CHARACTERS = 200
_LONG_WORD = re.compile(rf"(?<!\w)\w{{{_MOST_CHARACTERS + 1}}}")


class TooDeep(ValueError):
    """The message gives the line, where there is one."""


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `TooDeep`, the parser's own error, or a ValueError for a word of absurd length."""
    code = _TEXT_OR_COMMENT.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)
    if key := _LONG_KEY.search(code):
        line = code.count("\n", 0, key.start()) + 1
        raise TooDeep(f"line {line}: {TOO_DEEP}")
    if _LONG_WORD.search(code):
        raise ValueError(
            f"a key or a number is over the limit of {_MOST_CHARACTERS} characters; shorten it"
        )
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise TooDeep(TOO_DEEP) from None
    require_shallow(document)
    return document


def require_shallow(table: Any, depth: int = 0) -> None:
    """For a table or a list that lies `depth` keys down."""
    level = [table]
    for _ in range(depth, MAX_NESTING):
        tables = (each.values() if isinstance(each, Mapping) else each for each in level)
        inner = (item for each in tables for item in each)
        # By identity, so that a value that holds itself does not multiply.
        level = list({id(x): x for x in inner if isinstance(x, Mapping | list | tuple)}.values())
    if level:
        raise TooDeep(TOO_DEEP)
