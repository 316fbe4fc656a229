"""The compiled forward sweep: where the probability mass goes under a given policy.

As in the backward sweep, only the layers at age 1 and at the age cap are stored. Each bit of
mass is followed up the ages until it is delivered or too small to matter.
"""

from typing import NamedTuple

import numpy as np

from qaoi_offline.compiled import compiled
from qaoi_offline.model import Floats, Ints
from qaoi_offline.stationary.backward import CAPPED, FRESH
from qaoi_offline.stationary.environment import Dynamics

NEGLIGIBLE = 1e-15


class Lookup(NamedTuple):
    """A policy's `Rules`, with each joint state's first row."""

    first_rows: Ints
    offsets: Ints
    switches: Ints


@compiled
def sweep(
    dynamics: Dynamics, lookup: Lookup, cap_steps: int, mass: Floats, labels: Ints, visits: Floats
) -> tuple[Floats, float]:
    """Carry `mass` to its first delivery in a later period, or `cap_steps` slots past the cap.

    Adds the slots spent on the way to `visits[labels[state], age]`, whose last column is the
    cap. Returns the mass that arrives, and the number of sends.
    """
    groups, _, _, _, success, _, _ = dynamics
    first_rows, offsets, switches = lookup
    period, width, cap = len(groups) - 1, mass.shape[2], visits.shape[1] - 1
    arrived = np.zeros_like(mass)
    here, missed = np.zeros_like(mass[FRESH]), np.zeros_like(mass[FRESH])
    # Deliveries by sending state: those that this sweep will still follow, and the rest.
    delivered = np.zeros_like(mass)
    sends = 0.0
    for path in range(2 * period):
        layer, group = path // period, path % period
        for state in range(groups[group], groups[group + 1]):
            for tokens in range(width):
                here[state, tokens] = mass[layer, state, tokens]
        if 0 < path < period:
            _advance(dynamics, groups[group - 1], groups[group], delivered[0], here)
        first_age = cap if layer == CAPPED else 1
        for step in range(cap - first_age + cap_steps):
            age = min(first_age + step, cap)
            outlet = 0 if path + step + 1 < period else 1
            first, last = groups[group], groups[group + 1]
            remaining = 0.0
            for state in range(np.uint64(first), np.uint64(last)):
                total, size = 0.0, 0.0
                for tokens in range(width):
                    share = here[state, tokens]
                    missed[state, tokens], here[state, tokens] = share, 0.0
                    total, size = total + share, size + abs(share)
                if size == 0:
                    continue
                remaining += size
                visits[labels[state], age] += total
                row = np.uint64(first_rows[state])
                if offsets[row] == offsets[row + np.uint64(width - 1)]:
                    continue
                for left in range(width - 1):
                    index = np.uint64(offsets[row + np.uint64(left)])
                    end, sending = np.uint64(offsets[row + np.uint64(left + 1)]), False
                    while index < end and switches[index] <= age:
                        index, sending = index + np.uint64(1), not sending
                    if sending:
                        share = missed[state, left + 1]
                        missed[state, left + 1] = 0.0
                        missed[state, left] += share * (1 - success[state])
                        delivered[outlet, state, left] += share * success[state]
                        sends += share
            if remaining * period < NEGLIGIBLE:
                break
            _advance(dynamics, first, last, missed, here)
            group = group + 1 if group + 1 < period else 0
        for state in range(groups[group], groups[group + 1]):
            for tokens in range(width):
                arrived[CAPPED, state, tokens] += here[state, tokens]
                here[state, tokens] = 0.0
    _advance(dynamics, 0, len(here), delivered[1], arrived[FRESH])
    return arrived, sends


@compiled
def _advance(dynamics: Dynamics, first: int, last: int, source: Floats, target: Floats) -> None:
    """Add the mass of states `first` up to `last` to `target`, after token and transition."""
    _, offsets, successors, probabilities, _, arrival, _ = dynamics
    full = source.shape[1] - 1
    for state in range(np.uint64(first), np.uint64(last)):
        for edge in range(np.uint64(offsets[state]), np.uint64(offsets[state + np.uint64(1)])):
            successor = np.uint64(successors[edge])
            gain = probabilities[edge] * arrival[state]
            keep = probabilities[edge] - gain
            target[successor, 0] += keep * source[state, 0]
            for tokens in range(full):
                target[successor, tokens + 1] += (
                    keep * source[state, tokens + 1] + gain * source[state, tokens]
                )
            target[successor, np.uint64(full)] += gain * source[state, np.uint64(full)]
