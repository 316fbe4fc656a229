"""The age itself: its distribution at queries, and one run of it over time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from qaoi.plot_style import INK, POLICY_COLOURS
from qaoi.report.drawing import (
    PASS_COLOUR,
    QUERY_MARK,
    UNCLIPPED,
    WIDE,
    Canvas,
    coarsened,
    draw_bars,
)
from qaoi.time_axis import label_dates, label_times
from qaoi_offline.base.arrays import Floats
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.model import Model
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.simulation import Trace, longest_run, simulate

_LEAST_SHARE, _CURVE_POINTS = 1e-3, 160
_QUERIES_A_RUN, _LONGEST_RUN_SLOTS, _SEEDS = 8, 200_000, 40
_MOST_MARKS = 300
# Ages between queries that are this many times those read call for a logarithmic axis.
_DWARFED = 20


def draw_ccdf(results: Mapping[str, Metrics], slot_s: float, canvas: Canvas) -> Figure:
    distributions = {name: metrics.qaoi_distribution for name, metrics in results.items()}
    oldest = max(each.percentile(100 * (1 - _LEAST_SHARE)) for each in distributions.values())
    ages = np.unique(np.geomspace(1, max(1.3 * oldest, 10), _CURVE_POINTS).astype(int))
    figure = canvas.figure(3.4)
    axes = figure.subplots()
    for name, distribution in distributions.items():
        shares = distribution.ccdf.take(ages, mode="clip").clip(_LEAST_SHARE / 2)
        stress: dict[str, Any] = {"lw": 2.6, "zorder": 3} if name == "optimal" else {"lw": 1.3}
        axes.step(
            ages * slot_s, shares, where="post", color=POLICY_COLOURS[name], label=name, **stress
        )
    axes.set(xscale="log", yscale="log", ylim=(_LEAST_SHARE, 1.15), xlim=ages[[0, -1]] * slot_s)
    axes.set(xlabel="age", ylabel="queries that read older data")
    axes.set_yticks([1, 0.5, 0.1, 0.05, 0.01, 0.001], ["100%", "50%", "10%", "5%", "1%", "0.1%"])
    axes.minorticks_off()
    label_times(axes.xaxis, canvas.most_ticks + 1)
    canvas.legend(figure, axes.get_lines())
    return figure


@dataclass(frozen=True)
class TypicalRun:
    """Some policies from the start of one model, all with the same luck."""

    model: Model
    start: datetime | None
    """None for a plan without dates."""
    zone: tzinfo
    traces: dict[str, Trace]

    @classmethod
    def of(cls, policies: Mapping[str, Policy], means: Mapping[str, float]) -> "TypicalRun":
        """Of several runs, the one whose queries read ages closest to the exact `means`."""
        first = next(iter(policies.values()))
        slots, zone = _run_slots(first), first.scenario.settings.zone
        runs = (
            cls(
                first.model,
                first.scenario.valid_from,
                zone,
                {name: simulate(each, slots, seed) for name, each in policies.items()},
            )
            for seed in range(_SEEDS)
        )
        return min(runs, key=lambda run: run._distance(means))

    def _distance(self, means: Mapping[str, float]) -> float:
        return sum(
            abs(math.log(trace.age[trace.is_query].mean() / means[name]))
            if trace.is_query.any()
            else math.inf
            for name, trace in self.traces.items()
        )

    @property
    def slots(self) -> int:
        return len(next(iter(self.traces.values())).age)

    def draw(self, canvas: Canvas) -> Figure:
        heights_in = [0.25 * (2 + len(self.traces)), 2.1, 0.9]
        figure = canvas.figure(sum(heights_in) + 1)
        column = figure.subplots(len(heights_in), sharex=True, height_ratios=heights_in)
        edges_s = np.arange(self.slots + 1, dtype=float) * float(self.model.timeline.slot_s)
        self._draw_events(column[0], edges_s, canvas)
        for name, trace in reversed(self.traces.items()):
            self._draw_age(column[1], edges_s[:-1], trace, POLICY_COLOURS[name])
            _draw_tokens(column[2], edges_s, trace, POLICY_COLOURS[name])
        column[1].set(ylabel="age of the data", ylim=(0, None))
        if self._reads_are_dwarfed():
            column[1].set(yscale="log", ylim=(0.8 * edges_s[1], None))
        label_times(column[1].yaxis, 6)
        self._label_time(column[-1], edges_s, canvas)
        figure.align_ylabels(column[1:])

        keys = [Line2D([], [], color=POLICY_COLOURS[name], label=name) for name in self.traces]
        for label, marker in (("age read", "o"), ("delivered", "|"), ("lost", "x")):
            keys.append(Line2D([], [], color=INK, ls="", marker=marker, mew=1.3, ms=5, label=label))
        canvas.legend(figure, keys)
        return figure

    def _reads_are_dwarfed(self) -> bool:
        trace = next(iter(self.traces.values()))
        read = trace.age[trace.is_query]
        return bool(len(read) and trace.age.max() > _DWARFED * np.median(read))

    def _label_time(self, axes: Axes, edges_s: Floats, canvas: Canvas) -> None:
        axes.set_xlim(0, edges_s[-1])
        if self.start:
            axes.set_xlabel(str(self.zone))
            label_dates(axes.xaxis, canvas.most_ticks, self.start, self.zone)
        else:
            axes.set_xlabel("time from the start")
            label_times(axes.xaxis, canvas.most_ticks)

    def _draw_events(self, axes: Axes, edges_s: Floats, canvas: Canvas) -> None:
        model, lanes = self.model, ["queries"]
        queries = edges_s[:-1][next(iter(self.traces.values())).is_query]
        axes.plot(_thinned(queries), np.zeros_like(_thinned(queries)), **QUERY_MARK)
        if model.clocked_loss is not None:
            has_link = np.resize(model.clocked_loss < 1, self.slots)
            lanes.append("link" if has_link.all() else "passes")
            draw_bars(
                axes, *coarsened(edges_s, np.where(has_link, 0.6, 0), 3000), -1.3, PASS_COLOUR
            )
        for name, trace in self.traces.items():
            for marker, size, slots in (
                ("|", 9, trace.delivered),
                ("x", 4, trace.sent & ~trace.delivered),
            ):
                times = _thinned(edges_s[:-1][slots])
                lane = np.full(len(times), -len(lanes))
                axes.plot(times, lane, marker, ms=size, mew=1.3, color=POLICY_COLOURS[name])
            lanes.append(f"{name} sends" if canvas is WIDE else name)
        axes.set_yticks(-np.arange(len(lanes)), lanes)
        axes.set_ylim(0.5 - len(lanes), 0.5)
        axes.tick_params(left=False, bottom=False)
        axes.grid(False, axis="y")
        axes.spines[:].set_visible(False)

    def _draw_age(self, axes: Axes, times: Floats, trace: Trace, colour: str) -> None:
        ages_s = trace.age * float(self.model.timeline.slot_s)
        axes.plot(times, ages_s, color=colour, lw=1.3)
        read = _thinned(np.flatnonzero(trace.is_query))
        dots: dict[str, Any] = {"ms": 6, "mec": "white", "mew": 0.8, "zorder": 3, **UNCLIPPED}
        axes.plot(times[read], ages_s[read], "o", color=colour, **dots)


def _run_slots(policy: Policy) -> int:
    """Enough for a few queries and a few tokens."""
    model, most = policy.model, longest_run(policy.model, _LONGEST_RUN_SLOTS)
    queries = np.flatnonzero(simulate(policy, most).is_query[1:]) + 1
    if len(queries) < _QUERIES_A_RUN:
        return most
    least = max(int(queries[_QUERIES_A_RUN - 1]), 120, 4 / float(model.energy.rate or 1))
    return min(most, round(least * 1.02) + 2)


def _draw_tokens(axes: Axes, edges_s: Floats, trace: Trace, colour: str) -> None:
    axes.step(edges_s[:-1], trace.tokens, where="post", color=colour, lw=1.3)
    axes.set_ylabel("tokens")
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))


def _thinned(marks: NDArray[Any]) -> NDArray[Any]:
    """Marks so dense that they merge need not all be drawn."""
    return marks[:: 1 + len(marks) // _MOST_MARKS]
