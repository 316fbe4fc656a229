"""Draws the README's picture, of the demo's plan. Run it with `python docs/img/overview.py`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import qaoi
from qaoi.cli.demo import demo_scenario
from qaoi.plot_style import INK, POLICY_COLOURS, render, styled
from qaoi.report.ages import Run
from qaoi.report.drawing import PASS_COLOUR, patch_key
from qaoi.time_axis import label_times
from qaoi_offline.base.units import format_seconds
from qaoi_offline.solver.baselines import baseline, best_baseline

SLOTS_SHOWN, QUERIES_SHOWN = 90, 6


def main() -> None:
    scenario = demo_scenario()
    optimal = qaoi.solve(scenario)
    baselines = qaoi.compare(optimal)
    best, _ = best_baseline(baselines) or ("", None)
    means = {"optimal": optimal.metrics.qaoi} | {n: m.qaoi for n, m in baselines.items() if m}
    run = Run.typical({"optimal": optimal, best: baseline(scenario, optimal.model, best)}, means)

    slot_s = float(scenario.timeline.slot_s)
    means_s = {name: means[name] * slot_s for name in sorted(means, key=means.__getitem__)}
    with styled():
        figure = Figure(figsize=(9, 4.4))
        figure.set_layout_engine("constrained", w_pad=0.15, h_pad=0.07)
        sends, ages = figure.subplots(1, 2, width_ratios=[2.3, 1])
        draw_sends(sends, run)
        draw_means(ages, means_s, best)
        marks = (("o", "delivered"), ("x", "lost"))
        keys = [patch_key(name, POLICY_COLOURS[name]) for name in run.traces]
        keys += [Line2D([], [], color=INK, ls="", marker=m, ms=5, label=text) for m, text in marks]
        keys += [patch_key("a pass: chance to get through", PASS_COLOUR)]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        figure.suptitle(
            f"On the same budget, the data is {format_seconds(means_s['optimal'])} old when read; "
            f"the best baseline gives {format_seconds(means_s[best])}",
            fontweight="bold",
            fontsize=11,
        )
        Path(__file__).with_suffix(".png").write_bytes(render(figure, "png"))


def draw_sends(axes: Axes, run: Run) -> None:
    """A row for each query, with a lane in it for each policy."""
    timeline, loss = run.model.timeline, run.model.clocked_loss
    assert loss is not None
    minutes = np.arange(-SLOTS_SHOWN, 0) * float(timeline.slot_s) / 60
    middles = minutes + float(timeline.slot_s) / 120
    queries = np.flatnonzero(run.traces["optimal"].is_query)[:QUERIES_SHOWN].tolist()
    for row, query in enumerate(queries):
        before = slice(query - SLOTS_SHOWN, query)
        axes.bar(middles, 0.85 * (1 - loss[before]), 1, -row, color=PASS_COLOUR, alpha=0.6, lw=0)
        for height, (name, trace) in zip((0.55, 0.2), run.traces.items(), strict=True):
            colour, lane = POLICY_COLOURS[name], np.full(SLOTS_SHOWN, height - row)
            for marker, slots in (("o", trace.delivered), ("x", trace.sent & ~trace.delivered)):
                at = slots[before]
                axes.plot(middles[at], lane[at], marker, color=colour, ms=4.5, mew=1.3)
            age = format_seconds(trace.age[query] * float(timeline.slot_s))
            axes.text(1, height - row, age, color=colour, va="center", fontsize=9)
    labels = [f"{timeline.time_of(query).astimezone(run.zone):%a %H:%M}" for query in queries]
    axes.set_yticks(0.38 - np.arange(len(queries)), labels)
    axes.set(xlim=(minutes[0], 0), ylim=(1 - len(queries), 0.9), xlabel="minutes before the query")
    axes.set_xticks(
        range(int(minutes[0]), 1, 15), [str(m) for m in range(-int(minutes[0]), -1, -15)]
    )
    axes.set_title("Sends before six queries, and the age read")
    axes.hlines(-np.arange(len(queries)), minutes[0], 0, PASS_COLOUR, lw=0.5)
    axes.spines["left"].set_visible(False)
    axes.spines["right"].set_visible(True)
    axes.tick_params(left=False)
    axes.grid(False)


def draw_means(axes: Axes, means_s: Mapping[str, float], best: str) -> None:
    colours = [POLICY_COLOURS[n] if n in ("optimal", best) else PASS_COLOUR for n in means_s]
    bars = axes.barh(list(means_s), list(means_s.values()), 0.6, color=colours)
    axes.bar_label(bars, [format_seconds(each) for each in means_s.values()], padding=3, fontsize=9)
    axes.set(xlim=(0, 1.4 * max(means_s.values())), title="Mean over a year", xlabel="age at query")
    axes.invert_yaxis()
    axes.tick_params(left=False)
    axes.grid(False)
    label_times(axes.xaxis, 4)


if __name__ == "__main__":
    main()
