"""Where a battery's charge goes, and how long it lasts.

docs/reference/budgets.md cites the defaults. Currents are in amperes and charges in
ampere-seconds, all as seen at the battery, which is never recharged.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qaoi_offline.base.units import format_seconds

DAY_S = 86_400
YEAR_DAYS = 365.25
AS_PER_MAH = 3.6


class BoardCurrents(NamedTuple):
    """By `node.sleep`, without a modem."""

    awake: float
    light: float
    deep: float


BOARDS = {
    # The node never puts an RP2040 into deep sleep, which would lose the time.
    "pico": BoardCurrents(awake=21e-3, light=0.99e-3, deep=0.99e-3),
    "feathers3": BoardCurrents(awake=46e-3, light=1.3e-3, deep=43e-6),
    "esp32-devkit": BoardCurrents(awake=32.7e-3, light=8.7e-3, deep=7.6e-3),
}
UNNAMED_BOARD_AWAKE_A = 30e-3
RTC_A = {"ds3231": 110e-6}
"""By `node.rtc`."""
# A node listens for the time after a reset, and after a planned attempt that found no network.
LISTENS_PER_ATTEMPT = 0.1
# How long the board is awake for one reading. A deep sleep ends in a boot.
SAMPLE_S = {"awake": 0, "light": 1, "deep": 3}
# As in qaoi_node.clock: a deep sleep ends early, and a short wait is spent in light sleep.
_BOOT_MARGIN_S, _SHORTEST_DEEP_SLEEP_S, _EARLY_SHARE_WITH_RTC = 15, 300, 1 / 8


def light_sleep_s(wait_s: float, has_rtc: bool) -> float:
    """The part of a wait that a node set to deep sleep spends in light sleep."""
    while wait_s >= _SHORTEST_DEEP_SLEEP_S:
        wait_s = _BOOT_MARGIN_S + wait_s * _EARLY_SHARE_WITH_RTC * has_rtc
    return wait_s


class DailyCharge(NamedTuple):
    """Ampere-seconds a day, by use."""

    sleep: float
    rtc: float
    attempts: float
    listening: float
    samples: float
    self_discharge: float

    @property
    def total(self) -> float:
        return math.fsum(self)


@dataclass(frozen=True)
class Battery:
    """The [battery] table with every default filled in."""

    capacity_as: float
    usable: float
    wanted_life_days: float | None
    self_discharge: float
    """The share of the whole capacity that is lost in a year."""
    sleep_current_a: float
    """Every part, between attempts."""
    rtc_a: float
    """The part of that which a clock chip draws; 0 where the whole was measured."""
    awake_current_a: float
    """The board awake, with the modem at rest."""
    attempt_charge_as: float
    """Board and modem, from waking to sleep, the fresh reading included."""
    listening_as_per_attempt: float
    """For the network's time, on average."""
    sample_charge_as: float
    waiting_as_per_sample: float
    """For the light sleep before it, beyond what deep sleep would take."""
    samples_per_day: float
    """On the timer alone."""

    @property
    def usable_as(self) -> float:
        return self.capacity_as * self.usable

    @property
    def attempts_per_day(self) -> float | None:
        """The most with which the battery lasts its wanted life; None if none is wanted."""
        if self.wanted_life_days is None:
            return None
        spare_as = self.usable_as / self.wanted_life_days - self.daily_charge(0).total
        return spare_as / (self.attempt_charge_as + self.listening_as_per_attempt)

    def daily_charge(self, attempts_per_day: float) -> DailyCharge:
        return DailyCharge(
            sleep=(self.sleep_current_a - self.rtc_a) * DAY_S,
            rtc=self.rtc_a * DAY_S,
            attempts=self.attempt_charge_as * attempts_per_day,
            listening=self.listening_as_per_attempt * attempts_per_day,
            samples=(self.sample_charge_as + self.waiting_as_per_sample) * self.samples_per_day,
            self_discharge=self.self_discharge * self.capacity_as / YEAR_DAYS,
        )

    def life_days(self, attempts_per_day: float) -> float:
        daily_as = self.daily_charge(attempts_per_day).total
        return self.usable_as / daily_as if daily_as else math.inf

    def capacity_needed_as(self, attempts_per_day: float, life_days: float) -> float:
        """Infinite if self-discharge alone would take all that is usable in that time."""
        charge = self.daily_charge(attempts_per_day)
        share_left = self.usable - self.self_discharge * life_days / YEAR_DAYS
        drawn_as = (charge.total - charge.self_discharge) * life_days
        return drawn_as / share_left if share_left > 0 else math.inf


def three_figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def format_days(days: float) -> str:
    if days >= YEAR_DAYS:
        years = f"{days / YEAR_DAYS:.3g}" if days < 100 * YEAR_DAYS else "over 100"
        return "1 year" if years == "1" else f"{years} years"
    return f"{days:.3g} days" if days >= 2 else format_seconds(days * DAY_S)


def format_capacity(charge_as: float) -> str:
    mah = charge_as / AS_PER_MAH
    return f"{three_figures(mah / 1000)} Ah" if mah >= 999.5 else f"{mah:.3g} mAh"


def format_current(current_a: float) -> str:
    return f"{current_a * 1e3:.3g} mA" if current_a >= 1e-3 else f"{current_a * 1e6:.3g} uA"
