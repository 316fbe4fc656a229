"""The distribution of the age: by slots since a query, and its tail."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from qaoi.paper.chart import Chart, Row, curve_style, legend_below, title_panels
from qaoi.paper.settings import Results, Setting
from qaoi_offline.base.arrays import Floats
from qaoi_offline.solver.stationary.since_query import age_by_slots_since_query

LOSSES = (0.2, 0.7)
_LEAST_PROBABILITY = 1e-4
_HIGHEST_MAPPED_AGE = 90


@dataclass(frozen=True)
class AgeDistributions(Chart):
    setting: Setting

    columns = ("loss", "system", "quantity", "slots_since_query", "age", "probability")
    size_inches = (10.5, 6.6)

    def settings(self) -> list[Setting]:
        cases = (replace(self.setting, loss=loss) for loss in LOSSES)
        return [each for case in cases for each in case.for_both_systems()]

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        grid, titles = figure.subplots(len(LOSSES), 3, width_ratios=(1, 1, 1.35)), []
        for (*maps, tails), loss in zip(grid, LOSSES, strict=True):
            case = replace(self.setting, loss=loss)
            for axes, setting in zip(maps, case.for_both_systems(), strict=True):
                pmfs = age_by_slots_since_query(results[setting].policy)
                pmfs = pmfs[:, 1 : _HIGHEST_MAPPED_AGE + 1]
                image = _draw_map(axes, pmfs)
                titles.append(f"{setting.system}, {case.caption('loss')}")
                for (since, older), chance in np.ndenumerate(pmfs):
                    yield loss, setting.system, "AoI pmf", since, older + 1, chance
            maps[0].set_ylabel("AoI (slots)")
            figure.colorbar(image, ax=maps[-1], extend="min").ax.set_title("pmf")
            for system, quantity, age, above in draw_tails(tails, case, results):
                yield loss, system, quantity, None, age, above
            titles.append(f"Complementary CDF, {case.caption('loss')}")
        title_panels(grid.flat, titles)
        legend_below(figure, grid[0, -1])


def draw_tails(
    axes: Axes, case: Setting, results: Results
) -> Iterator[tuple[str, str, int, float]]:
    """Yields the system, the quantity, an age and the probability of a higher one."""
    for setting in case.for_both_systems():
        metrics = results[setting].metrics
        for metric, ages in (
            ("AoI", metrics.aoi_distribution),
            ("QAoI", metrics.qaoi_distribution),
        ):
            ccdf = ages.ccdf[: np.argmax(ages.ccdf < _LEAST_PROBABILITY) + 1]
            axes.step(range(len(ccdf)), ccdf, where="post", **curve_style(setting.system, metric))
            yield from ((setting.system, f"{metric} ccdf", *point) for point in enumerate(ccdf))
    axes.set(xlabel="Age $a$ (slots)", ylabel="P(age > $a$)", yscale="log", xmargin=0)
    axes.set_ylim(_LEAST_PROBABILITY, 1.2)


def _draw_map(axes: Axes, pmfs: Floats) -> AxesImage:
    axes.set_xlabel("Slots since the last query")
    axes.grid(False)
    return axes.imshow(
        np.maximum(pmfs.T, _LEAST_PROBABILITY),
        norm=LogNorm(_LEAST_PROBABILITY, 1),
        origin="lower",
        aspect="auto",
        interpolation="none",
        extent=(-0.5, len(pmfs) - 0.5, 0.5, pmfs.shape[1] + 0.5),
    )
