"""Mean ages against the loss probability."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from matplotlib.figure import Figure

from qaoi.paper.chart import COLOURS, Chart, Row, curve_style, legend_below, title_panels
from qaoi.paper.settings import OBJECTIVES, Results, Setting
from qaoi.plot_style import FAINT

LOSSES = tuple(tenths / 10 for tenths in range(9))


@dataclass(frozen=True)
class AverageAges(Chart):
    panels: tuple[Setting, ...]
    varied: tuple[str, ...]
    """The parameters that tell the panels apart."""

    columns = ("query_period", "pass_period", "rate", "system", "loss", "aoi", "qaoi", "tx_rate")
    size_inches = (9, 6.6)

    def settings(self) -> list[Setting]:
        return [
            each for panel in self.panels for system in OBJECTIVES for each in _curve(panel, system)
        ]

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        grid = figure.subplots(2, 2, sharex=True, sharey="col")
        for axes, panel in zip(grid.flat, self.panels, strict=True):
            for system in OBJECTIVES:
                curve = [results[setting].metrics for setting in _curve(panel, system)]
                aoi, qaoi = [each.aoi for each in curve], [each.qaoi for each in curve]
                axes.plot(LOSSES, aoi, **curve_style(system, "AoI"))
                axes.plot(LOSSES, qaoi, marker="o", markersize=3.5, **curve_style(system, "QAoI"))
                labels = (panel.query_period, panel.pass_period, panel.rate, system)
                for loss, each in zip(LOSSES, curve, strict=True):
                    yield *labels, loss, each.aoi, each.qaoi, each.tx_rate
            axes.set_ylabel("Mean age (slots)")
        for axes in grid[-1]:
            axes.set(xlabel=f"Loss probability ${self.panels[-1].loss_symbol}$", ylim=(0, None))
        title_panels(grid.flat, (panel.caption(*self.varied) for panel in self.panels))
        legend_below(figure, grid[0, 0])


@dataclass(frozen=True)
class DiscountCost(Chart):
    """QAPA with the paper's discount beside QAPA that minimises the long-run average."""

    cases: tuple[tuple[str, Setting], ...]

    columns = ("case", "discounted_qaoi", "average_qaoi", "gain_percent")
    size_inches = (9, 4.4)

    def settings(self) -> list[Setting]:
        return [each for _, case in self.cases for each in (case, replace(case, discount=None))]

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        axes = figure.subplots()
        for index, (label, case) in enumerate(self.cases):
            discounted = results[case].metrics.qaoi
            average = results[replace(case, discount=None)].metrics.qaoi
            gain_percent = 100 * (1 - average / discounted)
            before = axes.barh(index - 0.19, discounted, 0.38, color=FAINT)
            after = axes.barh(index + 0.19, average, 0.38, color=COLOURS["QAPA"])
            axes.bar_label(before, [f"{discounted:.2f}"], padding=3, fontsize="small")
            gain = f"{average:.2f} (−{gain_percent:.0f}%)"
            axes.bar_label(after, [gain], padding=3, fontsize="small")
            yield label, discounted, average, gain_percent
        axes.set_yticks(range(len(self.cases)), [label for label, _ in self.cases])
        axes.set(xlabel="Mean QAoI of QAPA (slots)", xmargin=0.08)
        axes.grid(False, axis="y")
        axes.invert_yaxis()
        axes.legend((before, after), ("Discount 0.95", "Long-run average"), loc="lower right")


def _curve(panel: Setting, system: str) -> list[Setting]:
    return [replace(panel, system=system, loss=loss) for loss in LOSSES]
