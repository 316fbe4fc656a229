"""What outages cost the solver, and what a wrong guess at the link costs a plan.

    python benchmarks/outages.py [PART ...]

`long` times five years with and without outages, each in a process of its own. `sky` flies plans
under other skies than their own, `moved` at other places, and `fit` fits logs of known outages.
Ages are exact means at query, in minutes.
"""

import argparse
import math
from dataclasses import replace
from typing import Any

from field_fit import advice_after, share
from long_plans import CASES, measure

import qaoi
from qaoi_offline.solver.policy import Policy
from solver import START, example, in_own_process

TRACKER = {"channel.outage_share": 0.18, "channel.outage_length": "70s"}
HALF_HOURS = {"channel.outage_share": 0.18, "channel.outage_length": "30min"}
NONE = {"channel.outage_share": 0}
TWO_MONTHS = {**START, "clock.horizon": "60d"}
KM_PER_DEGREE = 111.2
FLIGHTS = 20


def flown(plan: Policy, best: Policy) -> float:
    return replace(plan, model=best.model).metrics.qaoi


def long() -> None:
    cases = {name: CASES[name] for name in ("river", "valley-exact", "office")}
    for case, (name, values) in cases.items():
        without = None
        for label, outages in (("none", NONE), ("70 s", TRACKER), ("30 min", HALF_HOURS)):
            scenario = example(name, {**values, **outages, "clock.horizon": "1826d"})
            found = in_own_process(measure, scenario)
            without = without or found
            print(
                f"{case}, outages {label}: {found}; {found.total_s / without.total_s:.1f}× in all, "
                f"{found.solve_s / without.solve_s:.1f}× for the solve alone",
                flush=True,
            )


def sky() -> None:
    skies: dict[str, dict[str, Any]] = {
        "25°, loss 0.1": {"channel.min_elevation": 25, "channel.loss": 0.1},
        "35°, as the example": {},
        "35°, outages": TRACKER,
        "45°, outages": {"channel.min_elevation": 45, **TRACKER},
    }
    plans = {
        name: qaoi.solve(example("river-gauge", TWO_MONTHS | values))
        for name, values in skies.items()
    }
    print(f"{'planned for / true':22}", *(f"{name:>20}" for name in plans))
    for name, plan in plans.items():
        print(f"{name:22}", *(f"{flown(plan, best):20.1f}" for best in plans.values()))


def moved() -> None:
    ocean = {"channel.latitude": 20, "channel.min_elevation": 20}
    for name, values in (("61° N, mask 35°", {}), ("20° N, mask 20°", ocean)):
        plan = qaoi.solve(home := example("river-gauge", TWO_MONTHS | values))
        latitude, longitude = (home.document["channel"][key] for key in ("latitude", "longitude"))
        rises = []
        for km in (10, 25, 50, 100, 250, 500):
            north = km / KM_PER_DEGREE
            east = north / math.cos(math.radians(latitude))
            places = [{"channel.latitude": latitude + each} for each in (north, -north)]
            places += [{"channel.longitude": longitude + each} for each in (east, -east)]
            bests = (qaoi.solve(home.with_values(place)) for place in places)
            worst = max(flown(plan, best) / best.metrics.qaoi - 1 for best in bests)
            rises.append(f"{km} km {worst:+.0%}")
        print(f"{name}, the worst of four directions: {', '.join(rises)}", flush=True)


def fit() -> None:
    """A plan that knows of no outages flies half a year, and only its messages are fitted."""
    reads = {"kind": "schedule", "times": ["00:00", "06:00", "12:00", "18:00"]}
    budget = {"energy.rate": "12/day", "energy.refill": "steady"}
    half_a_year = {**START, **budget, "clock.horizon": "180d", "queries": reads}
    for name, outages in (
        ("buoy", TRACKER),
        ("buoy", HALF_HOURS),
        ("buoy", NONE | {"channel.loss": 0.2}),
        ("iridium-valley", HALF_HOURS),
        ("iridium-valley", NONE),
    ):
        truth = example(name, half_a_year | outages)
        best, planned = qaoi.solve(truth), qaoi.solve(truth.with_values(NONE))
        under = replace(planned, model=best.model)
        fits = [advice_after(planned, under, seed).outages for seed in range(FLIGHTS)]
        verdicts = [each.verdict if each else "no fit" for each in fits]
        print(f"{name}, {truth.settings.channel.outages}:", end=" ")
        print({verdict: verdicts.count(verdict) for verdict in sorted(set(verdicts))}, end="")
        for key, true in zip(("share", "length_s"), best.model.outages or (), strict=False):
            found = [estimate for each in fits if each and (estimate := getattr(each, key))]
            print(f"; {key} held in {share([e.low <= true <= e.high for e in found])}", end="")
        print(flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (long, sky, moved, fit)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part {min(unknown)!r}; use any of {', '.join(parts)}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
