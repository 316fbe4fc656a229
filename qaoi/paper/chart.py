"""What every figure has: settings to solve, a drawing, and the drawing's numbers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, ClassVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qaoi.explore.spreadsheet import Cell
from qaoi.paper.settings import Results, Setting
from qaoi.plot_style import PALETTE, POLICY_COLOURS

Row = tuple[Cell, ...]

COLOURS = {"PQ": POLICY_COLOURS["greedy"], "QAPA": POLICY_COLOURS["optimal"], "EAoI": PALETTE[2]}
# Wide and pale under thin and solid, so that both show where the curves coincide.
_STROKES: dict[str, dict[str, Any]] = {
    "AoI": {"linewidth": 4, "alpha": 0.4, "zorder": 2},
    "QAoI": {"linewidth": 1.4, "zorder": 3},
}


@dataclass(frozen=True)
class Chart(ABC):
    name: str
    """The stem of its files."""
    title: str

    columns: ClassVar[tuple[str, ...]]
    size_inches: ClassVar[tuple[float, float]]

    def settings(self) -> list[Setting]:
        return []

    @abstractmethod
    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        """Draw on `figure`, yielding the numbers as they are drawn."""


def curve_style(system: str, metric: str) -> dict[str, Any]:
    """Colour tells the system, and the stroke the metric."""
    return {"color": COLOURS[system], "label": f"{system}, {metric}", **_STROKES[metric]}


def title_panels(panels: Iterable[Axes], titles: Iterable[str]) -> None:
    for letter, axes, title in zip(ascii_lowercase, panels, titles, strict=False):
        axes.set_title(f"({letter}) {title}")


def legend_below(figure: Figure, axes: Axes) -> None:
    """One legend for the whole figure, from the curves of `axes`."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
