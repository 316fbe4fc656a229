"""Passes, queries and likely sends on a timeline."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qaoi.report.drawing import (
    PASS_COLOUR,
    QUERY_MARK,
    SEND_COLOUR,
    Canvas,
    coarsened,
    draw_bars,
    patch_key,
    query_key,
)
from qaoi.time_axis import label_times
from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.units import format_seconds
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.simulation import simulate
from qaoi_offline.solver.stationary.model import StationaryModel

_DAY_S, _MOST_ROWS, _MOST_BARS_A_ROW = 86400, 15, 720
_SIMULATED_SLOTS, _MOST_FOLDED_SLOTS = 400_000, 4000
_VISIBLE_SHARE, _SURE = 0.02, 0.999


@dataclass(frozen=True)
class Strip:
    """One row. Between successive `edges_s` lies a slot, and a query comes as its slot begins."""

    label: str
    edges_s: Floats
    success: Floats
    sends: Floats
    queries: Floats
    """By edge."""


@dataclass(frozen=True)
class StripChart:
    strips: list[Strip]
    span_s: float
    axis_label: str
    caption: str
    is_by_day: bool = False

    @classmethod
    def of_calendar(
        cls, model: CalendarModel, send_probability: Floats, zone: tzinfo = UTC
    ) -> "StripChart":
        """A row for each day, unless the plan is short or its slots are long."""
        timeline = model.timeline
        edges_s = np.arange(timeline.slots + 1) * float(timeline.slot_s)

        def strip(label: str, first: int, stop: int, origin_s: float) -> Strip:
            slots, edges = slice(first, stop), slice(first, stop + 1)
            queries = model.query_probability[edges].copy()
            queries[-1] *= stop == timeline.slots  # or else it opens the next row
            success, sends = 1 - model.loss[slots], send_probability[slots]
            return Strip(label, edges_s[edges] - origin_s, success, sends, queries)

        if edges_s[-1] < _DAY_S or timeline.slot_s > 3600:
            whole = strip("", 0, timeline.slots, 0)
            return cls([whole], edges_s[-1], "time from the start", "The whole plan.")
        first_day = timeline.start.astimezone(zone).date()
        days = (timeline.time_of(timeline.slots - 1).astimezone(zone).date() - first_day).days + 1

        def since_start_s(day: int, hour: int) -> float:
            moment = datetime.combine(first_day + timedelta(days=day), time(hour), zone)
            return moment.timestamp() - timeline.start.timestamp()

        midnights_s = [since_start_s(day, 0) for day in range(min(days, _MOST_ROWS) + 1)]
        firsts = np.searchsorted(edges_s[:-1], midnights_s).tolist()
        # Clocks change at night, so a row that is placed by its noon is right for the waking day.
        strips = [
            strip(
                f"{first_day + timedelta(days=day):%d %b}",
                first,
                stop,
                since_start_s(day, 12) - _DAY_S / 2,
            )
            for day, (first, stop) in enumerate(pairwise(firsts))
            if first < stop
        ]
        extent = (
            "The whole plan" if days <= _MOST_ROWS else f"The first {_MOST_ROWS} of {days:,} days"
        )
        return cls(
            strips,
            _DAY_S,
            f"time of day ({zone})",
            f"{extent}, a row a day. Passes that are close together merge.",
            is_by_day=True,
        )

    @classmethod
    def of_stationary(cls, policy: Policy, model: StationaryModel) -> "StripChart":
        """A long run, folded by the clock where that tells the queries, else by the last query."""
        trace, slot = simulate(policy, _SIMULATED_SLOTS), np.arange(_SIMULATED_SLOTS)
        channel_period = model.channel.size if model.channel.is_clocked else 1
        if model.queries.is_clocked:
            cycle = math.lcm(channel_period, model.queries.size)
            cycle = cycle if cycle <= _MOST_FOLDED_SLOTS else model.queries.size
            column, axis_label = slot % cycle, "time in the cycle"
            queries = _mean_by(column, trace.is_query)
            queries = np.append(queries, queries[0])
            extent = f"One cycle of {format_seconds(cycle * float(model.timeline.slot_s))}"
        else:
            column = slot - np.maximum.accumulate(np.where(trace.is_query, slot, 0))
            column = np.minimum(column, int(np.percentile(column, 99.9)) + 1)
            axis_label, extent = "time since the last query", "From one query to the next"
            queries = np.append(1, _mean_by(column, np.roll(trace.is_query, -1)))
        # A channel that no clock tells looks the same at every time, so it is not drawn.
        success = (1 - model.loss[slot % channel_period]) * model.channel.is_clocked
        edges_s = np.arange(len(queries), dtype=float) * float(model.timeline.slot_s)
        strip = Strip("", edges_s, _mean_by(column, success), _mean_by(column, trace.sent), queries)
        caption = f"{extent}, averaged over a simulated run of {_SIMULATED_SLOTS:,} slots."
        return cls([strip], edges_s[-1], axis_label, caption)

    @property
    def has_random_queries(self) -> bool:
        return any(((each.queries > 0) & (each.queries < _SURE)).any() for each in self.strips)

    def draw(self, canvas: Canvas) -> Figure:
        rows = len(self.strips)
        figure = canvas.figure(1.0 + 0.42 * rows if self.is_by_day else 2.6)
        axes = figure.subplots()
        scale = 0.72 if self.is_by_day else 1.0
        for row, strip in enumerate(self.strips):
            _draw_strip(axes, strip, -row, scale, canvas)
        axes.set(xlim=(0, self.span_s), xlabel=self.axis_label)
        if self.is_by_day:
            hours = range(0, 25, 3 if canvas.most_ticks > 8 else 6)
            axes.set_xticks([hour * 3600 for hour in hours], [f"{hour:02}:00" for hour in hours])
            axes.set_yticks(0.36 - np.arange(rows), [strip.label for strip in self.strips])
            axes.set_ylim(1 - rows, 1)
            axes.tick_params(left=False)
            axes.spines["left"].set_visible(False)
            axes.grid(False)
            axes.hlines(-np.arange(rows), 0, self.span_s, PASS_COLOUR, lw=0.5)
        else:
            axes.set_yticks([0, 0.5, 1], ["0", "50%", "100%"])
            axes.set_ylim(0, 1.16)
            label_times(axes.xaxis, canvas.most_ticks)
        keys = [patch_key("chance of a send", SEND_COLOUR), query_key()]
        if any(strip.success.any() for strip in self.strips):
            keys.insert(1, patch_key("link: chance to get through", PASS_COLOUR))
        canvas.legend(figure, keys)
        return figure


def _draw_strip(axes: Axes, strip: Strip, base: float, scale: float, canvas: Canvas) -> None:
    most_bars = round(_MOST_BARS_A_ROW * canvas.width_in / 9)
    likely_sends = np.where(strip.sends < _VISIBLE_SHARE * strip.sends.max(), 0, strip.sends)
    for chances, colour in ((strip.success.round(2), PASS_COLOUR), (likely_sends, SEND_COLOUR)):
        draw_bars(axes, *coarsened(strip.edges_s, chances * scale, most_bars), base, colour)
    edges_s, queries = coarsened(np.append(strip.edges_s, 0), strip.queries, most_bars)
    times_s, height = edges_s[:-1], base + scale + 0.1
    is_sure = queries >= _SURE
    axes.plot(times_s[is_sure], np.full(is_sure.sum(), height), **QUERY_MARK)
    is_possible = ~is_sure & (queries > 0)
    faint: dict[str, Any] = QUERY_MARK | {"alpha": 0.3, "ms": 3.5, "mew": 0}
    axes.plot(times_s[is_possible][::2], np.full(is_possible.sum(), height)[::2], **faint)


def _mean_by(column: Ints, values: NDArray[Any]) -> Floats:
    means: Floats = np.bincount(column, values) / np.bincount(column)
    return means
