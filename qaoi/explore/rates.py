"""The token rates that sizing chooses among. Each can be typed into a scenario exactly."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.refill_cycle import simplest_between
from qaoi_offline.solver.model import Layout, Model

_LOWEST_RATE = Fraction(1, 10**6)
_LOWEST_A_DAY = Fraction(1, 100)  # On a calendar, whose long run lasts a few years at most.
# Three figures, in steps of at most 1%.
_MANTISSAS = (*range(100, 200), *range(200, 500, 2), *range(500, 1000, 5))
_FINE_STEP, _COARSE_STEP = 1.02, 1.08
_CHEAP_JOINT_STATES = 1200


def candidate_rates(scenario: Scenario, model: Model) -> list[Fraction]:
    """In tokens per slot, rising to 1."""
    if model.has_refill_cycle:
        return _short_cycle_rates(replace(model, energy=replace(model.energy, steady=False)).layout)
    per_day = 86400 / scenario.timeline.slot_s
    if scenario.is_calendar:
        return _round_rates(per_day, _LOWEST_A_DAY / per_day)
    return _round_rates(per_day, _LOWEST_RATE)


def rate_text(rate: Fraction, slot_s: Fraction) -> str:
    """`rate` as a value of `energy.rate`, with nothing lost."""
    per_day = rate * 86400 / slot_s
    if Fraction(text := np.format_float_positional(float(per_day), 9, trim="-")) == per_day:
        return f"{text}/day"
    span_s = rate.denominator * slot_s
    for unit, unit_s in (("h", 3600), ("min", 60), ("s", 1)):
        if span_s % unit_s == 0:
            return f"{rate.numerator}/{span_s // unit_s}{unit}"
    return f"{rate.numerator}/{np.format_float_positional(float(span_s))}s"


def _round_rates(slots_per_day: Fraction, lowest: Fraction) -> list[Fraction]:
    """Round numbers of tokens a day."""
    rates = (
        mantissa * Fraction(10) ** power / slots_per_day
        for power in range(-9, 7)
        for mantissa in _MANTISSAS
    )
    return [*(rate for rate in rates if lowest <= rate < 1), Fraction(1)]


def _short_cycle_rates(layout: Layout) -> list[Fraction]:
    """Steady refill multiplies the states by the periods after which it repeats, so keep them few.

    Every coarse step gives its simplest number of tokens a period, and every fine step does
    where that is cheap.
    """
    tokens = {Fraction(layout.period)}
    for step, most_states in ((_COARSE_STEP, math.inf), (_FINE_STEP, _CHEAP_JOINT_STATES)):
        count = math.ceil(math.log(_LOWEST_RATE, 1 / step))
        bounds = [Fraction(layout.period / step**power) for power in range(count)]
        simplest = (simplest_between(low, high) for high, low in pairwise(bounds))
        tokens |= {each for each in simplest if each.denominator * layout.size <= most_states}
    return sorted(each / layout.period for each in tokens)
