"""What the rest of the package asks of the stationary solver."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.stationary.model import StationaryModel
from qaoi_offline.solver.stationary.optimum import StationaryOptimum
from qaoi_offline.solver.stationary.routes import Route
from qaoi_offline.solver.stationary.tolerance import Simplifier

_MOST_EXACT_ROWS, _COMPARISON_TOLERANCE = 20_000, 1e-3
"""Refill cycle times bucket. Past it, a baseline's last digits would take longer than the solve."""
_LONG_REFILL_SLOTS, _SLIGHT_TOLERANCE = 100, 1e-5
"""Below that size too, the digits past these would double the time of a solve."""
_LEAST_ROUNDED_SLOTS = 400
"""Between tokens. Rounding so many to a whole number loses far less than that tolerance."""
_FEWER_SENDS_TOLERANCE = 0.04
"""A loss of age that most users would call next to nothing."""


def solve(
    scenario: Scenario,
    model: StationaryModel,
    method: str = "structured",
    routes: Sequence[Route] | None = None,
) -> Policy:
    """`routes` are tried in place of those that the model would choose."""
    optimum = StationaryOptimum(scenario, model, routes)
    if method == "textbook":
        return optimum.exact(partial(_by_textbook, scenario, model))
    if not scenario.settings.policy.tolerance:
        return optimum.exact()
    simplifier = Simplifier(scenario, optimum)
    return simplifier.simplified(simplifier.start())


def solve_for_comparison(scenario: Scenario, model: StationaryModel) -> Policy:
    """Exact where that is quick, and else within a tolerance that is not spent on simplicity."""
    energy, asked = model.energy, scenario.settings.policy
    is_dear = energy.period * energy.bucket > _MOST_EXACT_ROWS
    if not asked.tolerance and (is_dear or energy.period > _LONG_REFILL_SLOTS):
        # Where a loss costs nothing, many policies all but tie, and those digits come slowest.
        is_rough = is_dear or energy.loss_is_free
        scenario = scenario.with_tolerance(_COMPARISON_TOLERANCE if is_rough else _SLIGHT_TOLERANCE)
    is_uneven = 1 < energy.rate.numerator <= energy.period / _LEAST_ROUNDED_SLOTS
    channel_has_clock = model.channel.is_clocked and model.channel.size > 1
    if is_dear and is_uneven and asked.objective == "aoi" and not channel_has_clock:
        return _with_evenly_spaced_tokens(scenario, model)
    optimum = StationaryOptimum(scenario, model)
    is_exact = not scenario.settings.policy.tolerance
    return optimum.exact() if is_exact else Simplifier(scenario, optimum).start()


def with_fewer_sends(policy: Policy, model: StationaryModel) -> Policy:
    scenario = policy.scenario.with_values({"policy.tolerance": _FEWER_SENDS_TOLERANCE})
    return Simplifier(scenario, StationaryOptimum(scenario, model)).with_fewer_sends(policy)


def _with_evenly_spaced_tokens(scenario: Scenario, model: StationaryModel) -> Policy:
    """Plan for one token every whole number of slots, and count those from each real token."""
    energy = model.energy
    spacing = round(1 / energy.rate)
    evenly = replace(model, energy=replace(energy, rate=Fraction(1, spacing)))
    planned = solve_for_comparison(scenario, evenly)
    slots, (tokens, period) = np.arange(energy.period), energy.rate.as_integer_ratio()
    until_token = (period - 1 - slots * tokens % period) // tokens
    states = planned.layout.channel_states
    positions = np.add.outer(np.maximum(spacing - 1 - until_token, 0) * states, np.arange(states))
    rules = planned.rules.picked(positions.ravel(), np.arange(energy.bucket))
    # The planned gap says nothing of this model.
    certificate = planned.certificate and replace(planned.certificate, gap_slots=math.inf)
    return Policy(scenario, model, replace(planned.layout, period=period), rules, certificate)


def _by_textbook(scenario: Scenario, model: StationaryModel, cap: int) -> Policy:
    from qaoi_offline.solver.stationary.textbook import solve_textbook

    return replace(solve_textbook(scenario, replace(model, max_age=cap)), model=model)
