"""Every figure with its parameters, under the paper's number. Figures 1 to 3 are sketches."""

from dataclasses import replace

from qaoi.paper.averages import AverageAges, DiscountCost
from qaoi.paper.chart import Chart
from qaoi.paper.distributions import AgeDistributions
from qaoi.paper.episodes import EpisodeDistributions, EpisodeThresholds
from qaoi.paper.settings import Setting
from qaoi.paper.strategies import Strategies
from qaoi.paper.traces import Sawtooth, TailsAndSawtooth

CONSTANT = Setting()
PASSES = Setting(pass_period=10)
RANDOM_QUERIES = Setting(pass_period=10, random_queries=True)
GILBERT = Setting(random_queries=True, gilbert_elliott=True)


def _by_pass_period(name: str, title: str, setting: Setting) -> AverageAges:
    panels = tuple(replace(setting, pass_period=period) for period in (1, 5, 10, 20))
    return AverageAges(name, title, panels, ("pass_period", "rate"))


CHARTS: dict[str, Chart] = {
    "4": EpisodeThresholds("fig04-thresholds", "Finite horizon: thresholds"),
    "5": EpisodeDistributions("fig05-episodes", "Finite horizon: ages and transmissions"),
    "6": Sawtooth("fig06-trace", "Constant channel: one run", Setting(rate=0.2)),
    "7": AgeDistributions("fig07-distributions", "Constant channel: age distributions", CONSTANT),
    "8": AverageAges(
        "fig08-averages",
        "Constant channel: mean ages",
        tuple(Setting(query_period=slots, rate=rate) for slots in (10, 40) for rate in (0.05, 0.2)),
        ("query_period", "rate"),
    ),
    "9": Strategies("fig09-strategies", "Constant channel: decisions", CONSTANT),
    "10": AgeDistributions("fig10-distributions", "Periodic passes: age distributions", PASSES),
    "11": _by_pass_period("fig11-averages", "Periodic passes: mean ages", PASSES),
    "11-text": _by_pass_period(
        "fig11-averages-text",
        "Periodic passes: mean ages at the token rate in the paper's text",
        replace(PASSES, rate=0.05),
    ),
    "12": AgeDistributions(
        "fig12-distributions", "Random queries: age distributions", RANDOM_QUERIES
    ),
    "13": _by_pass_period("fig13-averages", "Random queries: mean ages", RANDOM_QUERIES),
    "14": TailsAndSawtooth("fig14-gilbert", "Gilbert-Elliott channel, random queries", GILBERT),
    "discount": DiscountCost(
        "discount",
        "What the long-run average gains over the discount",
        (
            ("Constant channel", CONSTANT),
            ("Constant channel, loss 0.7", replace(CONSTANT, loss=0.7)),
            ("Constant channel, rate 0.05", replace(CONSTANT, rate=0.05)),
            ("Periodic passes", PASSES),
            ("Passes and random queries", RANDOM_QUERIES),
            ("Gilbert-Elliott, random queries", GILBERT),
        ),
    ),
}
