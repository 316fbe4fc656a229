"""The figures of a log: its ages over time and in all, and its losses by elevation."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qaoi.plot_style import FAINT, INK, PALETTE
from qaoi.report.drawing import PASS_COLOUR, UNCLIPPED, Canvas, coarsened, patch_key
from qaoi.time_axis import label_dates, label_times
from qaoi_field.ages import moment
from qaoi_field.findings import MEASURED, ON_AS_MANY, PLANNED, PREDICTED, promises
from qaoi_field.review import ModemReview, Review
from qaoi_offline.base.arrays import Floats
from qaoi_offline.site.scenario.calendar import OrbitChannel
from qaoi_offline.site.scenario.channel import Outages

COLOURS = {MEASURED: PALETTE[1], PREDICTED: PALETTE[0], PLANNED: PALETTE[0], ON_AS_MANY: PALETTE[2]}
_SILENCE_COLOUR = "#fbe9c0"
_MOST_DOTS, _MOST_SILENCES, _MOST_BARS = 600, 100, 120
_LEAST_SHARE, _CURVE_POINTS = 1e-3, 160
_LOSS_BINS, _ATTEMPTS_A_DOT = 16, 20
_LOG_SCALE_RATIO = 10
_DAY_S = 86400


def draw_history(modem: ModemReview, review: Review, canvas: Canvas) -> Figure:
    reads, arrived_s = modem.reads, modem.updates.arrived_s
    start_s, figure = arrived_s[0] // _DAY_S * _DAY_S, canvas.figure(4.0)
    ages, messages = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    times_s, ages_s = coarsened(np.append(reads.times_s, 0), reads.ages * review.slot_s, _MOST_DOTS)
    name, promise = next(iter(promises(modem, review).items()))
    dots: dict[str, Any] = {"ms": 3.5, "mew": 0, "color": COLOURS[MEASURED], "zorder": 3}
    handles = [
        *ages.plot(times_s[:-1] - start_s, ages_s, "o", label="a query", **dots),
        ages.axhline(
            (reads.mean or 0) * review.slot_s, color=COLOURS[MEASURED], lw=1.3, label="mean"
        ),
        ages.axhline(promise.ages.mean * review.slot_s, color=COLOURS[name], ls="--", label=name),
    ]
    silences = modem.silences[:_MOST_SILENCES]
    for silence in silences:
        span_s = (each.timestamp() - start_s for each in (silence.start, silence.end))
        ages.axvspan(*span_s, color=_SILENCE_COLOUR, zorder=0)
    ages.set_ylabel("age at query")
    if ages_s.max() > _LOG_SCALE_RATIO * np.median(ages_s):
        ages.set_yscale("log")
    else:
        ages.set_ylim(0, 1.1 * ages.get_ylim()[1])
    label_times(ages.yaxis, 6)

    days = (modem.health.as_of.timestamp() - start_s) / _DAY_S
    step_days = max(math.ceil(days / _MOST_BARS), 1)
    bars = ((arrived_s - start_s) // (step_days * _DAY_S)).astype(int)
    counts = np.bincount(bars, minlength=math.ceil(days / step_days))
    edges_s = np.arange(len(counts) + 1) * step_days * _DAY_S
    messages.stairs(counts / step_days, edges_s, fill=True, color=PASS_COLOUR)
    messages.set(ylabel="messages\na day", xlabel="UTC", xlim=(0, edges_s[-1]))
    messages.yaxis.set_major_locator(MaxNLocator(3, integer=step_days == 1))
    label_dates(messages.xaxis, canvas.most_ticks, moment(start_s))
    canvas.legend(figure, handles + [patch_key("silent spell", _SILENCE_COLOUR)] * bool(silences))
    return figure


def draw_ages(modem: ModemReview, review: Review, canvas: Canvas) -> Figure:
    reads, promised = modem.reads, promises(modem, review)
    tails = [each.ages.percentile(100 * (1 - _LEAST_SHARE)) for each in promised.values()]
    youngest, oldest = np.clip(reads.percentile(1), 0.1, 0.9), max(reads.ages.max(), *tails, 8)
    ages = np.geomspace(youngest, 1.3 * oldest, _CURVE_POINTS)
    weights = np.bincount(np.searchsorted(ages, reads.ages), reads.weights, len(ages))
    curves = {MEASURED: 1 - np.cumsum(weights) / weights.sum()} | {
        name: each.ages.ccdf.take(ages.astype(int), mode="clip") for name, each in promised.items()
    }
    figure = canvas.figure(3.4)
    axes = figure.subplots()
    for name, shares in curves.items():
        style: dict[str, Any] = {"lw": 2.6 if name == MEASURED else 1.3, "color": COLOURS[name]}
        axes.step(ages * review.slot_s, shares.clip(_LEAST_SHARE / 2), label=name, **style)
    axes.set(xscale="log", yscale="log", xlabel="age", ylabel="queries that read older data")
    axes.set_yticks([1, 0.5, 0.1, 0.05, 0.01, 0.001], ["100%", "50%", "10%", "5%", "1%", "0.1%"])
    axes.set(ylim=(_LEAST_SHARE, 1.15), xlim=ages[[0, -1]] * review.slot_s)
    axes.minorticks_off()
    label_times(axes.xaxis, canvas.most_ticks + 1)
    canvas.legend(figure, axes.get_lines())
    return figure


def _with_outages(losses: Floats, outages: Outages | None) -> Floats:
    return losses + (1 - losses) * outages.share if outages else losses


def draw_losses(modem: ModemReview, canvas: Canvas) -> Figure:
    fit, channel = modem.advice.fit, modem.plan.scenario.settings.channel
    assert fit and isinstance(channel, OrbitChannel)
    figure = canvas.figure(3.4)
    axes = figure.subplots()
    tried, lost = fit.elevations.clip(0), ~fit.delivered
    lowest = max(min(tried.min(), channel.min_elevation) - 5, 0)
    elevations = np.linspace(lowest, min(tried.max() + 3, 90), 400)
    planned = np.interp(elevations, *np.transpose(channel.loss))
    planned[elevations < channel.min_elevation] = 1
    # The dots count the attempts in outages too, so the curves must.
    found = modem.advice.outages.outages if modem.advice.outages else None
    planned = _with_outages(planned, channel.outages)
    fitted = _with_outages(fit.loss_at(elevations), found)
    handles = [
        *axes.plot(elevations, planned, color=COLOURS[PREDICTED], ls="--", label="scenario"),
        *axes.plot(elevations, fitted, color=COLOURS[MEASURED], label="fitted"),
    ]
    band: dict[str, Any] = {"color": COLOURS[MEASURED], "alpha": 0.18, "lw": 0}
    _, low, high = np.transpose([*fit.loss.values()])
    above = elevations[elevations >= (fit.mask.value if fit.mask else 0)]
    low, high = (_with_outages(np.interp(above, [*fit.loss], each), found) for each in (low, high))
    axes.fill_between(above, low, high, **band)
    if fit.mask:
        axes.axvspan(fit.mask.low, fit.mask.high, **band)

    # No group straddles the mask, which would blur its edge.
    order, size = np.argsort(tried), max(_ATTEMPTS_A_DOT, len(tried) // _LOSS_BINS)
    sides = np.split(order, [np.count_nonzero(tried < above[0])])
    groups = [g for s in sides if len(s) for g in np.array_split(s, max(len(s) // size, 1))]
    points = np.transpose([(tried[group].mean(), lost[group].mean()) for group in groups])
    label = f"about {size:,} attempts"
    handles += axes.plot(*points, "o", ms=5, color=INK, mec=FAINT, label=label, **UNCLIPPED)
    axes.set(xlabel="elevation of the best satellite", ylabel="attempts that fail")
    axes.set(ylim=(0, 1.03), xlim=elevations[[0, -1]])
    axes.xaxis.set_major_formatter("{x:g}°")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.legend(figure, handles)
    return figure
