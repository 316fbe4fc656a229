"""The figures of the finite-horizon example."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from qaoi.paper.chart import COLOURS, Chart, Row, curve_style, legend_below, title_panels
from qaoi.paper.settings import Results
from qaoi_offline.solver.finite_horizon import Episode, Objective, Outcome

SLOTS, LOSS = 50, 0.2
SEND_COSTS = (1, 5, 10, 20)
HIGHEST_INITIAL_AGE = 100
# PQ pays for the age in every slot, so the paper makes its sends dearer too.
PQ_COST_FACTOR = 100
_HIGHEST_THRESHOLD = 10_000
_OBJECTIVES: dict[str, Objective] = {"PQ": "aoi", "QAPA": "qaoi", "EAoI": "eaoi"}


def episode(system: str, send_cost: float) -> Episode:
    factor = PQ_COST_FACTOR if system == "PQ" else 1
    return Episode(SLOTS, LOSS, factor * send_cost, _OBJECTIVES[system])


def outcome(system: str) -> Outcome:
    """From a random initial age. The paper does not give the cost, so this takes its first."""
    initial_age_pmf = np.append(0, np.full(HIGHEST_INITIAL_AGE, 1 / HIGHEST_INITIAL_AGE))
    return episode(system, SEND_COSTS[0]).outcome(initial_age_pmf)


class EpisodeThresholds(Chart):
    columns = ("system", "send_cost", "slot", "threshold")
    size_inches = (10, 5.6)

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        whole, ending = figure.subplots(2, len(SEND_COSTS), sharey=True)
        slots = range(1, SLOTS + 1)
        for overview, detail, send_cost in zip(whole, ending, SEND_COSTS, strict=True):
            for system, marker in zip(_OBJECTIVES, "sox", strict=True):
                example = episode(system, send_cost)
                thresholds = example.thresholds(_HIGHEST_THRESHOLD)
                style = {"color": COLOURS[system], "linewidth": 1.3, "markersize": 4.5}
                overview.semilogy(slots, thresholds, **style)
                detail.semilogy(slots, thresholds, marker=marker, label=system, **style)
                for slot, age in zip(slots, thresholds, strict=True):
                    yield system, example.send_cost, slot, age if np.isfinite(age) else None
            overview.set(xlim=(0, SLOTS + 1), ylim=(1, _HIGHEST_THRESHOLD))
            detail.set(xlabel="Slot $t$", xticks=slots, xlim=(SLOTS - 5.4, SLOTS + 0.4))
            detail.set_title("The last six slots")
        for axes in (whole[0], ending[0]):
            axes.set_ylabel(r"Threshold $\Delta^*$ (slots)")
        title_panels(
            whole, (rf"$\gamma = {cost}$ ({PQ_COST_FACTOR * cost} for PQ)" for cost in SEND_COSTS)
        )
        legend_below(figure, ending[0])


class EpisodeDistributions(Chart):
    columns = ("system", "quantity", "value", "cdf")
    size_inches = (10, 3.9)

    def draw(self, figure: Figure, results: Results) -> Iterator[Row]:
        ages, counts = panels = figure.subplots(1, 2, sharey=True)
        for index, system in enumerate(_OBJECTIVES):
            exact = outcome(system)
            pmfs = {"AoI": exact.aoi_pmf, "QAoI": exact.qaoi_pmf, "sends": exact.sends_pmf}
            for quantity, pmf in pmfs.items():
                cdf, values = np.cumsum(pmf), np.arange(len(pmf))
                if quantity == "sends":
                    beside = values + 0.27 * (index - 1)
                    counts.bar(beside, cdf, 0.27, color=COLOURS[system], label=system)
                else:
                    ages.step(values, cdf, where="post", **curve_style(system, quantity))
                yield from ((system, quantity, *point) for point in enumerate(cdf))
        ages.set(xlabel="Age (slots)", ylabel="CDF", xscale="log", xlim=(0.9, 150), ylim=(0, 1.02))
        ages.xaxis.set_major_formatter("{x:g}")
        counts.set(xlabel=r"Transmissions $N_\mathrm{tx}$", xlim=(-0.5, 8.5))
        counts.grid(False, axis="x")
        title_panels(panels, ("AoI and QAoI", "Transmissions in an episode"))
        legend_below(figure, ages)
