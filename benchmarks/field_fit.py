"""How good the channel is that `qaoi field` fits to a node's log.

    python benchmarks/field_fit.py [FLIGHTS]

A plan for Iridium at 61° N flies 30 days in the solver's simulation, under a true mask of 35° and
a loss that falls from 0.5 there to 0.1 at 70°. The fit sees only the delivered messages. Each new
plan is then evaluated exactly under the truth. Ages are in minutes.
"""

import argparse
from dataclasses import replace
from datetime import timedelta

import numpy as np

import qaoi
from qaoi import examples
from qaoi_field.advice import Advice, advise
from qaoi_field.delivery import Delivery
from qaoi_field.plans import Plan
from qaoi_field.traffic import by_modem
from qaoi_node import message
from qaoi_offline.solver.policy import Policy

MASK, LOSS = 35, [[35, 0.5], [70, 0.1]]
TRUTH = {
    "clock.start": "2026-07-24",
    "clock.horizon": "30d",
    "channel.constellation": "iridium",
    "channel.min_elevation": MASK,
    "channel.loss": LOSS,
}
# What the plan has wrong, and how tokens come.
CASES = [
    ("mask 25", {"channel.min_elevation": 25}, "steady"),
    ("mask 25", {"channel.min_elevation": 25}, "random"),
    ("loss 0.05", {"channel.loss": 0.05}, "steady"),
    ("nothing", {}, "steady"),
]


def advice_after(planned: Policy, flown: Policy, seed: int) -> Advice:
    timeline = planned.model.timeline
    trace, log = qaoi.simulate(flown, timeline.slots, seed), []
    sequence = np.cumsum(trace.sent).tolist()
    for slot in np.flatnonzero(trace.delivered).tolist():
        time = timeline.time_of(slot)
        payload = message.encode(0, sequence[slot], int(time.timestamp()), b"")
        log.append(Delivery(time + timedelta(seconds=25), "", None, payload))
    plan = Plan(planned, planned.scenario, None, timeline.start, timeline.end)
    return advise(by_modem(log)[0], plan)


def share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flights", type=int, nargs="?", default=20)
    flights = parser.parse_args().flights
    for name, guess, refill in CASES:
        truth = qaoi.load(examples.path_of("iridium-valley"), TRUTH | {"energy.refill": refill})
        best, planned = qaoi.solve(truth), qaoi.solve(truth.with_values(guess))
        flown = replace(planned, model=best.model)
        advices = [advice_after(planned, flown, seed) for seed in range(flights)]
        replanned = (qaoi.solve(truth.with_values(guess | each.settings)) for each in advices)
        ages = [replace(each, model=best.model).metrics.qaoi for each in replanned]
        rises = np.array(ages) / best.metrics.qaoi - 1
        fits = [each.fit for each in advices if each.fit]
        masks = [fit.mask.low <= MASK <= fit.mask.high for fit in fits if fit.mask]
        losses = [
            bool(each.low <= np.interp(elevation, *np.transpose(LOSS)) <= each.high)
            for fit in fits
            for elevation, each in fit.loss.items()
        ]
        print(
            f"{name} wrong, {refill} refill: flown {flown.metrics.qaoi:.1f}, "
            f"best {best.metrics.qaoi:.1f}, new plan {np.median(rises):.1%} above it at the median "
            f"and {rises.max():.1%} at worst\n"
            f"    'differs' in {share([each.verdict == 'differs' for each in advices])}, "
            f"bursts in {share([bool(each.bursts) for each in advices])}; intervals hold "
            f"{share(masks)} masks and {share(losses)} losses",
            flush=True,
        )


if __name__ == "__main__":
    main()
