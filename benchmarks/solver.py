"""The solver's speed and memory, beside QuantEcon's DiscreteDP and mdpsolver.

    python benchmarks/solver.py [CASE ...] [--all-methods] [--peer-seconds S] [--other QAOI]

Each measurement runs in a process of its own, so that peak memory is that of one solve with
Python and the compiler loaded. Our times are the best of several warm runs; see timing.py.
Install the peers with `pip install -e ".[bench]"`.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import itemgetter
from typing import Any, TypeVar

from timing import best_time_s, time_s

import qaoi
from qaoi import examples

Value = TypeVar("Value")

FIRST = {"policy.max_age": 4000, "policy.discount": 0.95}
AVERAGE = {**FIRST, "policy.discount": None}
START = {"clock.start": "2026-07-24T00:00:00Z"}
LONG_PASSES = {"channel.kind": "periodic", "channel.period": 400, "channel.window": 360}
TENFOLD: tuple[tuple[str, str, dict[str, Any], dict[str, Any]], ...] = (
    ("bucket 10 to 100", "geo", {}, {"energy.bucket": 100}),
    ("40 to 400 periodic joint states", "geo", {}, LONG_PASSES),
    ("80 to 800 random joint states", "leo-random", {"channel.period": 2}, {"channel.period": 20}),
)
AGREEMENT = 1e-6

# Changes to the `geo` example, whose slots last a minute. None has a discount or a `max_age`.
REAL = {"policy.discount": "", "policy.max_age": "", "energy.rate": "8/day", "energy.bucket": 6}
MONTHLY = {**REAL, "queries.period": "6h", "energy.rate": "300/month"}
UNIFORM = {"kind": "uniform", "period": "", "shortest": "12h", "longest": "36h"}
TWICE_A_DAY = {**START, "queries.period": "12h"}
AIRTIME_PLAN = {"clock.horizon": "21d", "energy.rate": "500/month", "energy.bucket": 500}
BUDGETS: dict[str, tuple[str, dict[str, Any]]] = {
    "300 a month, bucket 300": ("geo", {**MONTHLY, "energy.bucket": 300}),
    "300 a month, bucket 1,000": ("geo", {**MONTHLY, "energy.bucket": 1000}),
    "queries 12 to 36 h apart": ("geo", REAL | {f"queries.{k}": v for k, v in UNIFORM.items()}),
    "a query a week": ("geo", {**REAL, "queries.period": "7d"}),
    "Iridium, 500 a month": ("iridium-valley", {**TWICE_A_DAY, **AIRTIME_PLAN}),
    "Iridium, 1 s slots": ("iridium-valley", {**TWICE_A_DAY, "clock.slot": "1s"}),
}
STEADY_BUDGETS = {
    f"{label}, steady": (name, {**values, "energy.refill": "steady"})
    for label, (name, values) in BUDGETS.items()
    if "queries.longest" not in values  # Past the limit on states.
}
# What a user writes first: a constant loss, steady refill and few tokens.
PLAIN = {**REAL, "queries.period": "6h", "energy.refill": "steady"}
BATTERY = {"capacity": "12Ah", "life": "3y", "sleep_current": "0.3mA"}
ON_BATTERY = {**PLAIN, "energy.rate": "", "energy.bucket": ""}
ON_BATTERY |= {f"battery.{key}": value for key, value in BATTERY.items()}
TOLERANCE = 0.01
FIRST_SCENARIOS: dict[str, dict[str, Any]] = {
    "1 a day": {**PLAIN, "energy.rate": "1/day"},
    "12 Ah for 3 years": ON_BATTERY,
    "12 Ah for 3 years, with a tolerance": {**ON_BATTERY, "policy.tolerance": TOLERANCE},
    "30 a month by delivery": {**PLAIN, "energy.rate": "30/month", "energy.charge": "delivery"},
    "100 a month, daily queries": {
        **PLAIN,
        "queries.period": "1d",
        "energy.rate": "100/month",
        "energy.bucket": 20,
    },
}
OTHER_LIMIT_S = 600


@dataclass(frozen=True)
class Measurement:
    solve_s: float
    metrics_s: float
    peak_mb: float
    qaoi: float

    def __str__(self) -> str:
        return f"{self.solve_s * 1000:,.1f} ms, {self.peak_mb:.0f} MB, qaoi {self.qaoi:.5f}"


def in_own_process(work: Callable[..., Value], *arguments: Any) -> Value:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def example(name: str, values: dict[str, Any]) -> qaoi.Scenario:
    return qaoi.load(examples.path_of(name), values)


def _measure(scenario: qaoi.Scenario) -> Measurement:
    policy = qaoi.solve(scenario)
    age = qaoi.evaluate(policy).qaoi
    solve_s = best_time_s(lambda: qaoi.solve(scenario))
    metrics_s = best_time_s(lambda: qaoi.evaluate(replace(policy)))  # A policy keeps its own.
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
    return Measurement(solve_s, metrics_s, peak_mb, age)


def measure(name: str, values: dict[str, Any]) -> Measurement:
    return _measure_once(name, tuple(values.items()))


@cache
def _measure_once(name: str, values: tuple[tuple[str, Any], ...]) -> Measurement:
    return in_own_process(_measure, example(name, dict(values)))


def _fastest_peer_s(all_methods: bool, our_qaoi: float) -> float:
    from solver_peers import METHODS, Peers

    peers, times_s = Peers(example("geo", FIRST)), []
    print(f"peers on the first case, to our certificate's ε = {peers.epsilon:.1e}:")
    for library, methods in METHODS.items():
        for method in methods if all_methods else methods[:1]:
            run = peers.run(library, method)
            print(
                f"  {run.name}: {run.seconds:.2f} s, qaoi {run.qaoi:.5f}, "
                f"{run.differing_decisions:,} decisions differ",
                flush=True,
            )
            if abs(run.qaoi / our_qaoi - 1) > AGREEMENT:
                raise SystemExit(f"{run.name} disagrees with our qaoi of {our_qaoi}")
            times_s.append(run.seconds)
    return min(times_s)


def solve_command(
    name: str, values: dict[str, Any], program: str | None = None, **options: Any
) -> tuple[float, dict[str, Any]]:
    """The time of a whole `qaoi solve`, baselines included, and what it prints."""
    command = [program] if program else [sys.executable, "-m", "qaoi"]
    command += ["solve", str(examples.path_of(name)), "--json"]
    command += [f"--set={key}={value}" for key, value in values.items()]
    outputs: list[bytes] = []
    run = partial(subprocess.check_output, command, stderr=subprocess.DEVNULL, **options)
    return time_s(lambda: outputs.append(run())), json.loads(outputs[0])


def show(label: str, figures: object, ratio: float, meaning: str) -> None:
    print(f"{label}: {figures}; {ratio:,.2f}× {meaning}", flush=True)


@dataclass
class Cases:
    all_methods: bool
    given_peer_s: float | None
    other_program: str | None

    @cached_property
    def peer_s(self) -> float:
        if self.given_peer_s:
            return self.given_peer_s
        return in_own_process(_fastest_peer_s, self.all_methods, measure("geo", FIRST).qaoi)

    def _against_peer(self, label: str, ours: Measurement) -> None:
        show(label, ours, self.peer_s / ours.solve_s, "faster than the peer")

    def first(self) -> None:
        self._against_peer("1.76M states, discounted", measure("geo", FIRST))

    def average(self) -> None:
        self._against_peer("1.76M states, long-run average", measure("geo", AVERAGE))

    def large(self) -> None:
        self._against_peer("35M states, discounted", _large())

    def metrics(self) -> None:
        for label, ours in (
            ("1.76M states", measure("geo", FIRST)),
            ("1.76M states, average", measure("geo", AVERAGE)),
            ("35M states", _large()),
            ("7-day calendar", measure("iridium-valley", START)),
        ):
            figures, ratio = f"{ours.metrics_s * 1000:,.1f} ms", ours.metrics_s / ours.solve_s
            show(f"metrics, {label}", figures, ratio, "its solve")

    def scaling(self) -> None:
        for criterion, values in (("discounted", FIRST), ("average", AVERAGE)):
            for label, name, before, after in TENFOLD:
                base, ours = (measure(name, {**values, **change}) for change in (before, after))
                ratio = ours.solve_s / base.solve_s
                show(f"{label}, {criterion}", ours, ratio, "the time")

    def process(self) -> None:
        seconds = min(solve_command("geo", FIRST)[0] for _ in range(3))
        meaning = "faster than the peer's solve alone"
        show("qaoi solve, whole process", f"{seconds:.2f} s", self.peer_s / seconds, meaning)

    def cold(self) -> None:
        with tempfile.TemporaryDirectory() as empty:
            seconds, _ = solve_command("geo", FIRST, env={**os.environ, "NUMBA_CACHE_DIR": empty})
        print(f"qaoi solve, the first after an install: {seconds:.1f} s", flush=True)

    def first_scenarios(self) -> None:
        for label, values in FIRST_SCENARIOS.items():
            # The first run may have compiled a kernel.
            seconds, found = min(
                (solve_command("geo", values) for _ in range(2)), key=itemgetter(0)
            )
            if missing := [name for name, each in found["baselines"].items() if each is None]:
                raise SystemExit(f"{label}: the baseline {missing[0]} is left out")
            figures = f"{seconds:.1f} s, qaoi {found['qaoi']:.4f}, by {found['route']}"
            show(label, figures, seconds / self.peer_s, "the peer's time")

    def budgets(self) -> None:
        for label, (name, values) in (BUDGETS | STEADY_BUDGETS).items():
            values = {**values, "policy.tolerance": TOLERANCE}
            seconds, found = solve_command(name, values)
            if seconds > 2 * self.peer_s:  # It may have compiled a kernel.
                seconds, found = solve_command(name, values)
            share = found["gap"] / (found["qaoi"] - found["gap"])
            if share > TOLERANCE:
                raise SystemExit(f"{label}: the certificate allows {share:.2%}")
            figures = f"{seconds:.1f} s, qaoi {found['qaoi']:.4f}, within {share:.2%}"
            show(label, figures, seconds / self.peer_s, "the peer's time")

    def exact_budgets(self) -> None:
        for label, (name, values) in (BUDGETS | STEADY_BUDGETS).items():
            seconds, found = solve_command(name, values)
            figures = f"{seconds:.1f} s, qaoi {found['qaoi']:.4f}"
            show(f"{label}, exact", figures, seconds / self.peer_s, "the peer's time")
            if self.other_program:
                self._other(name, values, seconds)

    def _other(self, name: str, values: dict[str, Any], our_s: float) -> None:
        # An older install may not know months.
        if rate := {"300/month": "10/day", "500/month": "16.4/day"}.get(
            values.get("energy.rate", "")
        ):
            values = {**values, "energy.rate": rate}
        try:
            seconds, _ = solve_command(name, values, self.other_program, timeout=OTHER_LIMIT_S)
        except subprocess.SubprocessError:
            print(f"  the other install: no answer within {OTHER_LIMIT_S} s", flush=True)
        else:
            show("  the other install", f"{seconds:.1f} s", seconds / our_s, "our time")

    def horizon(self) -> None:
        _week_and_season({})

    def short_slots(self) -> None:
        _week_and_season({"clock.slot": "10s"})


def _large() -> Measurement:
    return measure("leo-random", {**FIRST, "channel.period": 20})


def _week_and_season(values: dict[str, Any]) -> None:
    """From the Walker parameters to the policy, so pass prediction counts too."""
    week = measure("iridium-valley", {**START, **values})
    season = measure("iridium-valley", {**START, **values, "clock.horizon": "90d"})
    slot = values.get("clock.slot", "60s")
    print(f"7 days, {slot} slots: {week}")
    meaning = "the time of 7 days"
    show(f"90 days, {slot} slots", season, season.solve_s / week.solve_s, meaning)


CASES = (
    "first",
    "average",
    "large",
    "metrics",
    "scaling",
    "process",
    "cold",
    "first_scenarios",
    "budgets",
    "exact_budgets",
    "horizon",
    "short_slots",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--all-methods", action="store_true", help="try each peer's slower methods")
    parser.add_argument(
        "--peer-seconds", type=float, help="reuse a peer's time from an earlier run"
    )
    parser.add_argument("--other", metavar="QAOI", help="another install, for exact_budgets")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {min(unknown)!r}; use any of {', '.join(CASES)}")
    cases = Cases(arguments.all_methods, arguments.peer_seconds, arguments.other)
    for name in arguments.cases or CASES:
        getattr(cases, name)()


if __name__ == "__main__":
    main()
