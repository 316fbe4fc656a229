"""The threshold map: from what age the node sends, by time and tokens."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qaoi.report.drawing import QUERY_MARK, Canvas, patch_key, query_key
from qaoi.time_axis import label_times, time_text
from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.site.scenario.stationary import IntervalQueries, UniformQueries
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.stationary.model import StationaryModel

_MOST_COLUMNS, _MOST_PANELS, _QUERIES_SHOWN = 400, 4, 3
_WAITS_COLOUR = "#e9ecef"


@dataclass(frozen=True)
class ThresholdMap:
    policy: Policy
    panels: dict[str, Ints]
    """By title, the policy's position in each column."""
    labels: list[str]
    axis_label: str
    queries_before: Ints
    """The columns that a query comes just before."""
    caption: str

    @classmethod
    def of_calendar(cls, policy: Policy, model: CalendarModel) -> "ThresholdMap":
        expected = np.cumsum(model.query_probability)
        stop = np.searchsorted(expected, _QUERIES_SHOWN - 1e-6)
        can_send = policy.rules.can_send
        active = np.flatnonzero(can_send if can_send.any() else model.loss < 1)
        slots = active[: max(int(np.searchsorted(active, stop)), 10)][-_MOST_COLUMNS:]
        zone = policy.scenario.settings.zone
        moments = [model.timeline.time_of(slot).astimezone(zone) for slot in slots.tolist()]
        first, last = moments[0], moments[-1]
        form = "%H:%M" if (last - first).days < 1 else "%d %b\n%H:%M"
        labels = [format(moment, form) for moment in moments]
        sure = np.flatnonzero(model.query_probability > 0.999)
        sure = sure[(sure > slots[0]) & (sure <= max(stop, slots[-1] + 1))]
        caption = (
            f"Each column is a slot in which it might send, from {first:%d %b %H:%M} to "
            f"{last:%d %b %H:%M}; in all others it waits."
        )
        axis_label = f"slot ({zone})"
        return cls(policy, {"": slots}, labels, axis_label, np.searchsorted(slots, sure), caption)

    @classmethod
    def of_stationary(cls, policy: Policy, model: StationaryModel) -> "ThresholdMap":
        """Columns follow what tells of the next query. What else the node looks at makes panels."""
        layout, slot_s = policy.layout, float(model.timeline.slot_s)
        positions = np.arange(layout.size).reshape(layout.period, layout.channel_states, -1)
        phases, sure = np.arange(layout.period), np.zeros(0, dtype=np.int64)
        if layout.query_states > 1:
            columns = np.arange(layout.query_states)[-_MOST_COLUMNS:]
            axis_label, labels = "query state", [str(state) for state in columns]
            if isinstance(policy.scenario.settings.queries, UniformQueries | IntervalQueries):
                axis_label, labels = "time since the last query", _times(columns, slot_s)
            panels = {
                _title(channel, layout.channel_states, phase, layout.period): row[columns]
                for phase, by_channel in enumerate(positions)
                for channel, row in enumerate(by_channel)
            }
        else:
            axis_label, times = "time in the cycle", phases
            if model.queries.is_clocked and layout.period % model.queries.size == 0:
                # The columns end at a query, since the slots before one matter most.
                phases = np.roll(phases, model.queries.start)[-_MOST_COLUMNS:]
                states = (model.queries.start + phases) % model.queries.size
                axis_label, times = "time to the next query", model.queries.size - states
                sure = np.flatnonzero(model.is_query[(states + 1) % model.queries.size]) + 1
            labels = _times(times[:_MOST_COLUMNS], slot_s) if layout.period > 1 else ["any time"]
            panels = {
                _title(channel, layout.channel_states): positions[
                    phases[:_MOST_COLUMNS], channel, 0
                ]
                for channel in range(layout.channel_states)
            }

        can_send = policy.rules.can_send
        titles = [title for title, row in panels.items() if can_send[row].any()] or [*panels][:1]
        shown = {title: panels[title] for title in titles[:_MOST_PANELS]}
        is_whole = len(shown) == len(titles) and len(labels) * len(panels) == layout.size
        caption = "" if is_whole else "The table is large, so only a part is shown."
        return cls(policy, shown, labels, axis_label, sure, caption)

    def thresholds_s(self, positions: Ints) -> Floats:
        """By tokens - 1 and column, the first age at which to send; NaN if there is none."""
        rules = self.policy.rules
        rows = positions * rules.bucket + np.arange(rules.bucket)[:, None]
        first_switches = np.append(rules.switches, 0)[rules.offsets[rows]]
        ages = np.where(rules.offsets[rows + 1] > rules.offsets[rows], first_switches, np.nan)
        return ages * float(self.policy.model.timeline.slot_s)

    def draw(self, canvas: Canvas) -> Figure:
        images = {title: self.thresholds_s(row) for title, row in self.panels.items()}
        slot_s = float(self.policy.model.timeline.slot_s)
        oldest_s = max(np.nanmax(image, initial=10 * slot_s) for image in images.values())
        norm = LogNorm(slot_s, oldest_s)
        colours = colormaps["viridis_r"].with_extremes(bad=_WAITS_COLOUR)

        figure = canvas.figure(1.7 + 1.45 * len(images))
        column = figure.subplots(len(images), sharex=True, squeeze=False)[:, 0]
        for axes, (title, image) in zip(column, images.items(), strict=True):
            extent = (0, len(self.labels), 0.5, len(image) + 0.5)
            drawn = axes.imshow(
                image,
                colours,
                norm,
                aspect="auto",
                interpolation="none",
                origin="lower",
                extent=extent,
            )
            self._label(axes, title, len(image), canvas)
        column[-1].set_xlabel(self.axis_label)
        bar = figure.colorbar(
            drawn, ax=column.tolist(), location="bottom", aspect=6 * canvas.width_in, fraction=0.1
        )
        bar.set_label("sends once the data is this old")
        bar.outline.set_visible(False)
        label_times(bar.ax.xaxis, canvas.most_ticks + 1)
        keys = [patch_key("waits at any age", _WAITS_COLOUR)]
        canvas.legend(figure, [*keys, query_key()] if len(self.queries_before) else keys)
        return figure

    def _label(self, axes: Axes, title: str, bucket: int, canvas: Canvas) -> None:
        axes.set_title(title or " ")  # A blank one keeps room for the queries' marks.
        axes.set(ylabel="tokens", xlim=(0, len(self.labels)), ylim=(0.5, bucket + 0.5))
        axes.grid(False)
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        locator = MaxNLocator(canvas.most_ticks, integer=True, steps=[1, 2, 3, 5, 6, 10])
        step = locator.tick_values(0, len(self.labels))[1]
        ticks = np.arange(0, len(self.labels), max(int(step), 1))
        axes.set_xticks(ticks + 0.5, [self.labels[tick] for tick in ticks])
        above = np.full(len(self.queries_before), 1.05)
        axes.plot(self.queries_before, above, transform=axes.get_xaxis_transform(), **QUERY_MARK)


def _times(slots: Ints, slot_s: float) -> list[str]:
    return [time_text(count * slot_s) for count in slots.tolist()]


def _title(channel: int, channel_states: int, phase: int = 0, period: int = 1) -> str:
    parts = [f"channel state {channel}"] * (channel_states > 1)
    return ", ".join(parts + [f"slot {phase} of a cycle of {period}"] * (period > 1))
