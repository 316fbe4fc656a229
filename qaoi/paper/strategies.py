"""The decisions themselves, by age and by slots since a query."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qaoi.paper.chart import Chart, Row, title_panels
from qaoi.paper.settings import Results, Setting

_TOKENS = (1, 2, 3, 4)
_AGES = range(1, 81)
_COLOURS = {"Wait": "#26346b", "Send": "#f6d746"}


@dataclass(frozen=True)
class Strategies(Chart):
    setting: Setting

    columns = ("system", "tokens", "slots_since_query", "age", "sends")
    size_inches = (10, 5.6)

    def settings(self) -> list[Setting]:
        return self.setting.for_both_systems()

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        grid = figure.subplots(2, len(_TOKENS), sharex=True, sharey=True)
        cases = [(setting, tokens) for setting in self.settings() for tokens in _TOKENS]
        phases = range(self.setting.query_period)
        for axes, (setting, tokens) in zip(grid.flat, cases, strict=True):
            policy = results[setting].policy
            sends = np.array([[policy.sends(a, tokens, query=q) for a in _AGES] for q in phases])
            colours = ListedColormap(list(_COLOURS.values()))
            axes.pcolormesh(phases, _AGES, sends.T, cmap=colours, vmin=0, vmax=1, rasterized=True)
            axes.set(xlabel="Slots since the last query", ylabel="AoI (slots)")
            axes.label_outer()
            for (since, index), decision in np.ndenumerate(sends):
                yield setting.system, tokens, since, _AGES[index], int(decision)
        title_panels(grid.flat, (f"{setting.system}, $b = {b}$" for setting, b in cases))
        keys = [Patch(color=colour, label=label) for label, colour in _COLOURS.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
