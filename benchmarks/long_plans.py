"""Calendars of up to five years: the time a day, the memory and the size of the table.

    python benchmarks/long_plans.py [CASE ...]

Each solve runs in a process of its own, after a short one that loads the compiled code.
"""

import argparse
import resource
import sys
from dataclasses import dataclass
from typing import Any

from timing import best_time_s

import qaoi
from qaoi_codegen.packing import pack
from qaoi_codegen.table_file import table_file
from qaoi_offline.solver.processes import build_model
from solver import START, example, in_own_process

TOLERANCE = {**START, "policy.tolerance": 0.01}
OFFICE_HOURS = {
    "channel": {"kind": "constant", "loss": 0.1},
    "queries": {
        "kind": "schedule",
        "times": "09:00-17:00",
        "days": "mon-fri",
        "timezone": "Europe/Oslo",
    },
    "energy": {"rate": "8/day", "bucket": 6, "refill": "steady"},
}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "river": ("river-gauge", TOLERANCE),
    "valley": ("iridium-valley", TOLERANCE),
    "valley-exact": ("iridium-valley", {**START, "policy.tolerance": 0}),
    "office": ("iridium-valley", {**TOLERANCE, **OFFICE_HOURS}),
}
HORIZONS_DAYS = (90, 365, 1826)


@dataclass(frozen=True)
class Measurement:
    passes_s: float
    solve_s: float
    baselines_s: float
    peak_mb: float
    table_bytes: int
    given_up: float

    @property
    def total_s(self) -> float:
        return self.passes_s + self.solve_s + self.baselines_s

    def __str__(self) -> str:
        return (
            f"passes {self.passes_s:.2f} s, solve {self.solve_s:.2f} s, "
            f"baselines {self.baselines_s:.2f} s, {self.peak_mb:.0f} MB, "
            f"table {self.table_bytes / 1000:,.1f} KB, gap {self.given_up:.2%}"
        )


def measure(scenario: qaoi.Scenario) -> Measurement:
    qaoi.compare(qaoi.solve(scenario.with_values({"clock.horizon": "7d"})))
    last: dict[str, Any] = {}

    def solve() -> None:
        last.pop("policy", None)  # Two at once would count towards the peak.
        last["policy"] = qaoi.solve(scenario, model=last["model"])

    passes_s = best_time_s(lambda: last.update(model=build_model(scenario)))
    solve_s = best_time_s(solve)
    policy = last["policy"]
    baselines_s = best_time_s(lambda: qaoi.compare(policy))
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
    table_bytes = len(table_file(pack(policy.rules), "table").content)
    given_up = policy.certificate.gap_slots / policy.metrics.qaoi
    return Measurement(passes_s, solve_s, baselines_s, peak_mb, table_bytes, given_up)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    cases = parser.parse_args().cases or list(CASES)
    if unknown := set(cases) - set(CASES):
        parser.error(f"no case {min(unknown)!r}; use any of {', '.join(CASES)}")
    for case in cases:
        name, values = CASES[case]
        shortest_s_per_day = None
        for days in HORIZONS_DAYS:
            found = in_own_process(measure, example(name, {**values, "clock.horizon": f"{days}d"}))
            shortest_s_per_day = shortest_s_per_day or found.total_s / days
            ratio = found.total_s / days / shortest_s_per_day
            print(f"{case}, {days} days: {found}; {ratio:.2f}× the time a day", flush=True)


if __name__ == "__main__":
    main()
