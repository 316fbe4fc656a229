"""A grid of solves that survives failures and interruptions."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from qaoi.explore.grid import Grid, Point, describe, scenario_at
from qaoi.explore.journal import Journal, fingerprint
from qaoi.explore.tasks import Task, Workers
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.site.scenario import Scenario

# These stand here again so that the process which only hands out work loads no compiler.
BASELINE_COLUMNS = {
    name: f"baseline_{name}" for name in ("aoi", "greedy", "simple", "fixed", "retry")
}
_FIGURES = (
    "qaoi",
    "qaoi_p50",
    "qaoi_p95",
    "qaoi_p99",
    "aoi",
    "tx_rate",
    "slot_s",
    "qaoi_minutes",
    "messages_per_day",
)
LASTING_COLUMNS = {
    "optimal": "lasting_qaoi",
    **{name: f"lasting_{column}" for name, column in BASELINE_COLUMNS.items()},
}
_BUDGETS = (
    *_FIGURES,
    *BASELINE_COLUMNS.values(),
    "best_baseline",
    "credits_per_month",
    "battery_days",
)
RESULT_COLUMNS = (
    *_BUDGETS,
    *LASTING_COLUMNS.values(),
    "lasting_qaoi_p95",
    "attempts_per_day",
    "deliveries_per_day",
    "carries_all",
    "error",
)
# Each heading that a release has written, so that its files are still known as ours.
HEADINGS = (
    RESULT_COLUMNS,
    (*_BUDGETS, "error"),
    (*_FIGURES, "baseline_aoi", "baseline_greedy", "baseline_simple", "baseline_fixed", "error"),
)

Result = dict[str, Any]
"""By `RESULT_COLUMNS`. A failed point has only its error."""


@dataclass(frozen=True)
class Sweep:
    base: Scenario
    points: list[Point]
    journal: Journal
    fingerprints: dict[int, str]
    """By the number of each valid point."""
    results: dict[int, Result]
    """What is known before any solve: invalid points, and those that the journal holds."""

    @classmethod
    def prepare(cls, base: Scenario, grid: Grid, journal: Journal) -> "Sweep":
        if base.starts_now and journal.start:
            # "Now" has moved on since the interruption, and all points must see the same days.
            with suppress(InputError):
                earlier = cls._at(base.with_values({"clock.start": journal.start}), grid, journal)
                if earlier.resumed:
                    return earlier
        return cls._at(base.with_values({}), grid, journal)

    @classmethod
    def _at(cls, base: Scenario, grid: Grid, journal: Journal) -> "Sweep":
        points, fingerprints, results = grid.points, {}, {}
        for number, point in enumerate(points):
            try:
                fingerprints[number] = fingerprint(scenario_at(base, point))
            except InputError as error:
                results[number] = _failure(str(error))
            else:
                if fingerprints[number] in journal.results:
                    results[number] = _in_columns(journal.results[fingerprints[number]])
        if not fingerprints:
            raise InputError(f"--vary {describe(points[0])}: {results[0]['error']}")
        return cls(base, points, journal, fingerprints, results)

    @property
    def resumed(self) -> int:
        return len(self.results.keys() & self.fingerprints.keys())

    @property
    def missing_columns(self) -> list[str]:
        """Those that an earlier release, whose points are taken over, did not have."""
        kept = [self.journal.results.get(each) for each in self.fingerprints.values()]
        return [name for name in RESULT_COLUMNS if any(each and name not in each for each in kept)]

    def run(self, workers: Workers, progress: Callable[[int, int], None]) -> list[Result]:
        """Each point's result, in the grid's order."""
        results, solved_as = dict(self.results), {}

        def tasks() -> Iterator[tuple[int, Task]]:
            for number in sorted(self.fingerprints.keys() - self.results.keys()):
                scenario = scenario_at(self.base, self.points[number])
                # A varied file is read again here, and may have changed.
                solved_as[number] = fingerprint(scenario)
                yield number, partial(solve_point, scenario)

        self.journal.open()
        progress(len(results), len(self.points))
        with closing(workers.run(tasks())) as outcomes:
            for number, outcome in outcomes:
                for warning in outcome.warnings:
                    log.warning(warning)
                if outcome.error is None:
                    self.journal.add(solved_as[number], self.base.timeline.start, outcome.value)
                results[number] = outcome.value or _failure(outcome.error)
                progress(len(results), len(self.points))
        return [results[number] for number in range(len(self.points))]


def solve_point(scenario: Scenario) -> Result:
    from qaoi_offline.solver.airtime import Airtime
    from qaoi_offline.solver.baselines import best_baseline, compare
    from qaoi_offline.solver.battery_life import estimate
    from qaoi_offline.solver.lasting import Lasting
    from qaoi_offline.solver.metrics import PERCENTILES
    from qaoi_offline.solver.policy import evaluate
    from qaoi_offline.solver.solve import solve

    policy = solve(scenario)
    metrics, timeline = evaluate(policy), scenario.timeline
    baselines, lasting = compare(policy), Lasting.if_any(policy)
    rates = lasting or Lasting.unchanged(policy)
    airtime, battery = Airtime.of(rates), estimate(policy, rates.metrics.tx_rate)
    ages = {"optimal": lasting.metrics, **lasting.baselines(policy, baselines)} if lasting else {}
    return {
        "qaoi": metrics.qaoi,
        **{f"qaoi_p{p}": metrics.qaoi_distribution.percentile(p) for p in PERCENTILES},
        "aoi": metrics.aoi,
        "tx_rate": metrics.tx_rate,
        "slot_s": float(timeline.slot_s),
        "qaoi_minutes": metrics.qaoi * float(timeline.slot_s) / 60,
        "messages_per_day": metrics.tx_rate * timeline.slots_per_day,
        **{BASELINE_COLUMNS[name]: each and each.qaoi for name, each in baselines.items()},
        "best_baseline": best[0] if (best := best_baseline(baselines)) else None,
        "credits_per_month": airtime.credits_per_month,
        "battery_days": battery and battery.summary()["life_days"],
        **{
            column: each.qaoi if (each := ages.get(name)) else None
            for name, column in LASTING_COLUMNS.items()
        },
        "lasting_qaoi_p95": lasting and lasting.run.ages(lasting.policy).percentile(95),
        "attempts_per_day": rates.metrics.tx_rate * timeline.slots_per_day,
        "deliveries_per_day": airtime.messages_per_day,
        "carries_all": airtime.carries_all,
        "error": None,
    }


def lasting_age(result: Result, policy: str) -> float | None:
    """The plan's own age stands in where there is none, as in an earlier release's points."""
    own = BASELINE_COLUMNS.get(policy, "qaoi")
    age: float | None = result[LASTING_COLUMNS[policy] if result["lasting_qaoi"] else own]
    return age


def _failure(error: str | None) -> Result:
    return _in_columns({"error": error})


def _in_columns(result: Result) -> Result:
    return {name: result.get(name) for name in RESULT_COLUMNS}
