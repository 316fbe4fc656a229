"""Keeping a stationary model small under steady refill, which repeats with its denominator."""

import math
import re
from fractions import Fraction

from qaoi_offline.site.scenario.schema import Settings
from qaoi_offline.site.scenario.stationary import PeriodicChannel, PeriodicQueries

MOST_ROUNDING = Fraction(1, 100)
_MONTHS_OR_YEARS = re.compile(r"[/\d\s.](mo|y)|credit", re.IGNORECASE)


def with_short_refill_cycle(settings: Settings, typed_rate: object) -> Settings:
    """Round a steady rate down, if it is per month or year, or follows from credits or a battery.

    Nobody means those to the last digit. Any other rate is kept as it was typed.
    """
    energy = settings.energy
    is_rough = typed_rate is None or _MONTHS_OR_YEARS.search(str(typed_rate))
    if energy.refill != "steady" or not is_rough:
        return settings
    period = _clock_period(settings)
    tokens = energy.rate * period
    cycles = simplest_between(tokens * (1 - MOST_ROUNDING), tokens).denominator
    rate = Fraction(math.floor(tokens * cycles), cycles * period)
    return settings.model_copy(update={"energy": energy.model_copy(update={"rate": rate})})


def simplest_between(low: Fraction, high: Fraction) -> Fraction:
    """The fraction with the least denominator, by continued fractions."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / simplest_between(1 / (high - whole), 1 / (low - whole))


def _clock_period(settings: Settings) -> int:
    """The slots after which passes and queries repeat."""
    channel, queries, period = settings.channel, settings.queries, 1
    if isinstance(channel, PeriodicChannel):
        period = len(channel.loss) if isinstance(channel.loss, list) else channel.period or 1
    return math.lcm(period, queries.period if isinstance(queries, PeriodicQueries) else 1)
