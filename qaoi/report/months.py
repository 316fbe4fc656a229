"""The age at query of a long plan, month by month."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
from matplotlib.figure import Figure

from qaoi.plot_style import POLICY_COLOURS
from qaoi.report.drawing import Canvas
from qaoi.time_axis import label_times
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.months import Month, by_month
from qaoi_offline.solver.metrics import Metrics

_SHORTEST_PLAN_DAYS = 45
_MONTHS_BETWEEN_TICKS = (1, 2, 3, 6, 12, 24, 60)


@dataclass(frozen=True)
class MonthChart:
    months: dict[str, list[Month]]
    """By policy."""
    slot_s: float

    @classmethod
    def of(
        cls, model: CalendarModel, results: Mapping[str, Metrics], zone: tzinfo
    ) -> "MonthChart | None":
        """None for a plan too short to have months to compare."""
        if model.horizon < _SHORTEST_PLAN_DAYS * model.timeline.slots_per_day:
            return None
        months = {name: by_month(model, metrics, zone) for name, metrics in results.items()}
        return cls(months, float(model.timeline.slot_s))

    @property
    def read(self) -> list[Month]:
        """The plan's own months, less those without a query."""
        return [month for month in self.months["optimal"] if month.queries]

    def summary(self) -> list[dict[str, str | float]]:
        return [
            {"month": f"{month.first_day:%Y-%m}", "qaoi": month.qaoi, "queries": month.queries}
            for month in self.read
        ]

    def draw(self, canvas: Canvas) -> Figure:
        figure = canvas.figure(3.0)
        axes = figure.subplots()
        days = [month.first_day for month in self.months["optimal"]]
        for name, months in self.months.items():
            ages_s = np.array([month.qaoi for month in months]) * self.slot_s
            size = 4 if len(days) <= 3 * canvas.most_ticks else 2
            axes.plot(ages_s, "o-", ms=size, color=POLICY_COLOURS[name], label=name)
        axes.set(ylabel="mean age at query", xlim=(-0.5, len(days) - 0.5))
        axes.set_ylim(0, 1.08 * axes.dataLim.y1)
        label_times(axes.yaxis, 6)
        step = next(
            each for each in _MONTHS_BETWEEN_TICKS if len(days) <= each * (canvas.most_ticks + 2)
        )
        ticks = [n for n, day in enumerate(days) if (12 * day.year + day.month - 1) % step == 0]
        form = "%Y" if step >= 12 else "%b\n%Y"
        axes.set_xticks(ticks, [format(days[tick], form) for tick in ticks])
        canvas.legend(figure, axes.get_lines())
        return figure
