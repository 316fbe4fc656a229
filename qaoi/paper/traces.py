"""Simulated runs. Both systems meet the same queries, losses and tokens."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qaoi.paper.chart import COLOURS, Chart, Row, legend_below, title_panels
from qaoi.paper.distributions import draw_tails
from qaoi.paper.settings import BUCKET, Results, Setting
from qaoi.plot_style import FAINT
from qaoi_offline.solver.simulation import Trace, simulate

_SEED = 0
# Late enough for the full bucket of slot 0 to be forgotten.
_SHOWN = range(400, 601)


@dataclass(frozen=True)
class _Simulated(Chart):
    setting: Setting

    def settings(self) -> list[Setting]:
        return self.setting.for_both_systems()

    def _traces(self, results: Results) -> Iterator[tuple[str, Trace]]:
        for setting in self.settings():
            yield setting.system, simulate(results[setting].policy, _SHOWN.stop, _SEED)


class Sawtooth(_Simulated):
    columns = ("system", "slot", "age", "tokens", "sent", "delivered", "is_query")
    size_inches = (10, 3.8)

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        ages, tokens = panels = figure.subplots(1, 2)
        for system, trace in self._traces(results):
            _draw_over_time(ages, system, trace, "age")
            _draw_over_time(tokens, system, trace, "tokens")
            series = [getattr(trace, column) for column in self.columns[2:]]
            for slot in _SHOWN:
                yield system, slot, *[int(each[slot]) for each in series]
        ages.set(ylabel="AoI (slots)", ylim=(0, None))
        tokens.set(ylabel="Tokens", ylim=(-0.3, BUCKET + 0.3))
        title_panels(panels, ("AoI; lines and dots mark the queries", "Tokens in the bucket"))
        legend_below(figure, ages)


class TailsAndSawtooth(_Simulated):
    columns = ("system", "quantity", "age_or_slot", "value")
    size_inches = (10, 3.9)

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        tails, ages = panels = figure.subplots(1, 2, width_ratios=(1, 1.3))
        yield from draw_tails(tails, self.setting, results)
        for system, trace in self._traces(results):
            _draw_over_time(ages, system, trace, "age")
            for quantity, series in (("age", trace.age), ("is_query", trace.is_query)):
                yield from ((system, quantity, slot, int(series[slot])) for slot in _SHOWN)
        ages.set(ylabel="AoI (slots)", ylim=(0, None))
        title_panels(panels, ("Complementary CDF", "AoI; lines and dots mark the queries"))
        tails.legend()
        ages.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, borderaxespad=0)


def _draw_over_time(axes: Axes, system: str, trace: Trace, quantity: str) -> None:
    slots, values = np.array(_SHOWN), getattr(trace, quantity)
    queries = slots[trace.is_query[slots]]
    for slot in queries:
        axes.axvline(slot, color=FAINT, linewidth=0.6, zorder=1)
    axes.plot(slots, values[slots], color=COLOURS[system], linewidth=1.2, label=system)
    axes.plot(queries, values[queries], "o", color=COLOURS[system], markersize=5, zorder=3)
    axes.set(xlabel="Slot", xmargin=0.02)
    axes.grid(False, axis="x")
