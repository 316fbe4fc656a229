"""A sweep's plot: the age at query along the first key, with a line for each of the rest."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qaoi.explore.grid import Grid, describe
from qaoi.explore.sweep import LASTING_COLUMNS, Result, lasting_age
from qaoi.plot_style import PALETTE, POLICY_COLOURS, literal, render, styled
from qaoi.time_axis import label_times
from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.files import write_atomically
from qaoi_offline.base.units import parse_credits_per_second, parse_per_second, parse_seconds
from qaoi_offline.site.scenario.battery import to_charge, to_current

_MOST_TICKS, _MOST_LEGEND_LINES, _LOG_SCALE_SPAN = 10, 16, 15
_READERS: tuple[Callable[[str], SupportsFloat], ...] = (
    float,
    parse_seconds,
    lambda text: parse_credits_per_second(text) or parse_per_second(text),
    to_charge,
    to_current,
)

Line = tuple[str, Any, Floats]
"""A label, a colour, and ages in seconds."""


def write_plot(path: Path, title: str, grid: Grid, results: Sequence[Result]) -> None:
    """With one key, the lines are the policies. A failed point leaves a gap."""
    varied = [key for key, values in grid.axes.items() if len(values) > 1] or list(grid.axes)[:1]
    texts = grid.axes[varied[0]]
    positions = _positions(texts)
    order = np.argsort(positions)
    lines = _by_value(grid, varied, results) if varied[1:] else _by_policy(results)

    with styled():
        figure = Figure(figsize=(8, 4.5))
        axes = figure.subplots()
        drawn = [
            axes.plot(positions[order], ages_s[order], "o-", ms=4, color=colour)[0]
            for _, colour, ages_s in lines
        ]
        shown = range(0, len(lines), math.ceil(len(lines) / _MOST_LEGEND_LINES))
        labels = [_label(lines[index][0], 60) for index in shown]
        figure.legend([drawn[index] for index in shown], labels, loc="outside right upper")
        axes.set(
            title=_label(title, 70), xlabel=_label(varied[0]), ylabel="lasting mean age at query"
        )
        _label_values(axes, positions[order], [texts[index] for index in order])
        _scale_ages(axes, np.concatenate([ages_s for _, _, ages_s in lines]))
        write_atomically(path, render(figure, path.suffix[1:].lower()))


def _by_policy(results: Sequence[Result]) -> list[Line]:
    return [(name, POLICY_COLOURS[name], _ages_s(results, name)) for name in LASTING_COLUMNS]


def _by_value(grid: Grid, varied: Sequence[str], results: Sequence[Result]) -> list[Line]:
    ages_s = _ages_s(results, "optimal").reshape(len(grid.axes[varied[0]]), -1).T
    others = Grid({key: grid.axes[key] for key in varied[1:]}).points
    colours: Any = PALETTE
    if len(others) > len(PALETTE):
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(others)))
    return list(zip(map(describe, others), colours, ages_s, strict=False))


def _ages_s(results: Sequence[Result], policy: str) -> Floats:
    return np.array([(lasting_age(r, policy) or np.nan) * (r["slot_s"] or 1) for r in results])


def _positions(texts: Sequence[str]) -> Floats:
    """To scale where all are numbers, or quantities of one kind; else side by side."""
    for read in _READERS:
        try:
            values = np.array([float(read(text.strip("\"'"))) for text in texts])
        except ValueError:
            continue
        if np.isfinite(values).all():
            return values
    return np.arange(len(texts), dtype=float)


def _label_values(axes: Axes, positions: Floats, texts: Sequence[str]) -> None:
    """Ticks show values as they were typed, leaving out those that would touch."""
    steps = np.diff(positions)
    is_geometric = len(steps) > 1 and positions[0] > 0 and steps[-1] >= 4 * steps[0] > 0
    places = np.log(positions) if is_geometric else positions
    if is_geometric:
        axes.set_xscale("log")
        axes.minorticks_off()
    shown = [0]
    for index, place in enumerate(places):
        if place - places[shown[-1]] > np.ptp(places) / (1.4 * _MOST_TICKS):
            shown.append(index)
    labels = [_label(texts[index] or "(left out)", 30) for index in shown]
    widest = max(map(len, labels))
    is_crowded = widest * np.ptp(places) > 60 * np.diff(places[shown]).min(initial=np.inf)
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
    axes.set_xticks(positions[shown], labels, **slant)


def _scale_ages(axes: Axes, ages_s: Floats) -> None:
    known_s = ages_s[np.isfinite(ages_s)]
    if len(known_s) and known_s.max() > _LOG_SCALE_SPAN * known_s.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.08 * known_s.max(initial=0) or 1)
    label_times(axes.yaxis, most_ticks=9)


def _label(text: str, width: int = 40) -> str:
    return literal(text if len(text) <= width else f"{text[: width - 1]}…")
