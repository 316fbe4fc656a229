"""The points of a sweep, from what was typed after --vary."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from qaoi_offline.base.errors import InputError
from qaoi_offline.site.scenario import Scenario, parse_value

MAX_POINTS = 100_000

_QUOTED_OR_CHARACTER = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)

Point = dict[str, str]
"""Each varied key's value, as typed."""


@dataclass(frozen=True)
class Grid:
    axes: dict[str, list[str]]

    @classmethod
    def parse(cls, options: Sequence[str]) -> "Grid":
        axes: dict[str, list[str]] = {}
        for option in options:
            key, _, values = (part.strip() for part in option.partition("="))
            if not key or not values:
                raise InputError(f"--vary {option}: write KEY=V1,V2, as in energy.rate=4/day,8/day")
            for other in axes:
                if f"{other}.".startswith(f"{key}."):
                    raise InputError(
                        f"--vary {key}: this would replace the values of {other}; "
                        "give each key once, and a table before its keys"
                    )
            axes[key] = list(dict.fromkeys(_split(option, values)))
        if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(
                f"--vary: {count:,} points is over the limit of {MAX_POINTS:,}; give fewer values"
            )
        return cls(axes)

    @property
    def points(self) -> list[Point]:
        """Every combination; the last key changes fastest."""
        combinations = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, values, strict=True)) for values in combinations]


def scenario_at(base: Scenario, point: Point) -> Scenario:
    """An empty value removes its key, as with --set."""
    return base.with_values(
        {key: parse_value(text) if text else None for key, text in point.items()}
    )


def describe(point: Point) -> str:
    return ", ".join(f"{key}={text}" for key, text in point.items())


def _split(option: str, text: str) -> list[str]:
    """Split at the commas that are outside quotes and brackets."""
    values, depth = [""], 0
    for token in _QUOTED_OR_CHARACTER.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    if depth:
        raise InputError(f"--vary {option}: the brackets do not match; close each one")
    return [value.strip() for value in values]
