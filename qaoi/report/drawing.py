"""What the report's figures share: two widths, the marks for passes and queries, inline SVG."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
from markupsafe import Markup
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from qaoi.plot_style import INK, POLICY_COLOURS, render
from qaoi_offline.base.arrays import Floats

PASS_COLOUR, SEND_COLOUR = "#a9b4bf", POLICY_COLOURS["optimal"]
UNCLIPPED: dict[str, Any] = {"clip_on": False, "in_layout": False}
QUERY_MARK: dict[str, Any] = {"marker": "v", "ms": 6, "ls": "", "color": INK, **UNCLIPPED}
# More bars than this take less room as pixels, which are fine enough for a dense screen.
_MOST_VECTOR_BARS, _PIXELS_AN_INCH = 200, 220


@dataclass(frozen=True)
class Canvas:
    """Each figure is drawn at two widths, so that its text keeps its size on a phone."""

    name: str
    width_in: float
    most_ticks: int
    legend_columns: int

    def figure(self, height_in: float) -> Figure:
        return Figure(figsize=(self.width_in, height_in))

    def legend(self, figure: Figure, handles: Sequence[Artist]) -> None:
        spacing: dict[str, Any] = {"handlelength": 1.3, "handletextpad": 0.5, "columnspacing": 1.3}
        figure.legend(
            handles=handles, loc="outside upper left", ncols=self.legend_columns, **spacing
        )


WIDE, NARROW = Canvas("wide", 9.0, 9, 6), Canvas("narrow", 3.8, 4, 2)


def patch_key(label: str, colour: str) -> Artist:
    return Patch(color=colour, label=label)


def query_key() -> Artist:
    return Line2D([], [], label="query", **QUERY_MARK)


def draw_bars(axes: Axes, edges: Floats, heights: Floats, base: float, colour: str) -> None:
    """Bars that rise from `base`, as one path. The outline keeps the thinnest visible."""
    (shown,) = np.nonzero(heights)
    left, right, top = edges[shown], edges[shown + 1], base + heights[shown]
    # Neighbours of one height are one bar, which keeps a link that never ends small.
    joins = (left[1:] == right[:-1]) & (top[1:] == top[:-1])
    if len(shown):
        left, right = left[np.append(True, ~joins)], right[np.append(~joins, True)]
        top = top[np.append(True, ~joins)]
    bottom = np.full(len(top), base)
    corners = np.array([(left, bottom), (left, top), (right, top), (right, bottom)])
    path = Path.make_compound_path_from_polys(corners.transpose(2, 0, 1))
    bars = PathPatch(path, color=colour, lw=0.6 if colour == SEND_COLOUR else 0.2)
    if len(heights) > _MOST_VECTOR_BARS:
        bars.set(rasterized=True, antialiased=False)
    axes.add_artist(bars)


def coarsened(edges: Floats, heights: Floats, most_bars: int) -> tuple[Floats, Floats]:
    """At most `most_bars` bars, each as high as the highest that it stands for."""
    firsts = np.arange(0, len(heights), -(-len(heights) // most_bars))
    return edges[np.append(firsts, len(heights))], np.maximum.reduceat(heights, firsts)


def inline_svg(figure: Figure, name: str) -> Markup:
    """The figure as an element of a page. `name` keeps its ids apart from other figures'."""
    with rc_context({"svg.hashsalt": name, "savefig.dpi": _PIXELS_AN_INCH}):
        svg = ElementTree.fromstring(render(figure, "svg"))
    for element in svg.iter():
        # HTML has no namespaces. Groups are numbered alike in every figure, and never referred to.
        element.tag = _local(element.tag)
        element.attrib = {_local(key): value for key, value in element.items()}
        element[:] = [each for each in element if _local(each.tag) not in ("metadata", "style")]
        element.tail = None
        if element.tag == "g":
            element.attrib.pop("id", None)
    svg.attrib = {"viewBox": svg.attrib["viewBox"]}
    return Markup(ElementTree.tostring(svg, "unicode"))


def _local(name: str) -> str:
    return name.rpartition("}")[2]
