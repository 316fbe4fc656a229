"""What a policy does to its battery, and the warnings that follow from it."""

import math
from dataclasses import dataclass
from typing import Any

from qaoi_offline.base.errors import log
from qaoi_offline.site.battery import (
    AS_PER_MAH,
    RTC_A,
    Battery,
    DailyCharge,
    format_capacity,
    format_current,
    format_days,
    three_figures,
)
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.policy import Policy


@dataclass(frozen=True)
class BatteryEstimate:
    """What a policy does to its battery."""

    battery: Battery
    attempts_per_day: float

    @property
    def daily_charge(self) -> DailyCharge:
        return self.battery.daily_charge(self.attempts_per_day)

    @property
    def life_days(self) -> float:
        return self.battery.life_days(self.attempts_per_day)

    @property
    def falls_short(self) -> bool:
        return self.life_days < (self.battery.wanted_life_days or 0) * (1 - 1e-9)

    @property
    def capacity_for_wanted_life_as(self) -> float | None:
        """Rounded up to the three figures that are shown, so that what is shown is enough."""
        if (days := self.battery.wanted_life_days) is None:
            return None
        if not (needed_as := self.battery.capacity_needed_as(self.attempts_per_day, days)):
            return 0.0
        step_as = AS_PER_MAH * 10.0 ** (math.floor(math.log10(needed_as / AS_PER_MAH)) - 2)
        return math.ceil(needed_as / step_as - 1e-9) * step_as

    def summary(self) -> dict[str, Any]:
        charge = self.daily_charge
        return {
            "capacity_mah": self.battery.capacity_as / AS_PER_MAH,
            "life_days": self.life_days if math.isfinite(self.life_days) else None,
            "wanted_life_days": self.battery.wanted_life_days,
            "attempts_per_day": self.attempts_per_day,
            "mah_per_day": {
                use: charge_as / AS_PER_MAH
                for use, charge_as in (charge._asdict() | {"total": charge.total}).items()
            },
        }

    def describe_life(self) -> str:
        wanted_days = self.battery.wanted_life_days
        return (
            f"{format_capacity(self.battery.capacity_as)} lasts {format_days(self.life_days)} at "
            f"{three_figures(self.attempts_per_day)} attempts a day"
            + (f"; the aim is {format_days(wanted_days)}." if wanted_days else ".")
        )

    def describe_charge(self) -> str:
        charge = self.daily_charge
        uses = sorted(charge._asdict().items(), key=lambda use: -use[1])
        shares = [
            f"{charge_as / charge.total:.0%} {use.replace('_', '-').replace('rtc', 'RTC')}"
            for use, charge_as in uses
            if charge_as
        ]
        return f"{format_capacity(charge.total)} a day: {', '.join(shares) or 'no use'}."

    def shortfall(self, scenario: Scenario) -> str | None:
        """A warning, if it misses its wanted life or, where none is stated, the plan's length."""
        battery, plan_days = self.battery, scenario.dated_slots / scenario.timeline.slots_per_day
        lasts = (
            f"at {three_figures(self.attempts_per_day)} attempts a day the battery lasts "
            f"{format_days(self.life_days)}"
        )
        if wanted_days := battery.wanted_life_days:
            if self.falls_short and (needed_as := self.capacity_for_wanted_life_as):
                problem = (
                    f"{lasts}, short of {format_days(wanted_days)}; it affords "
                    f"{three_figures(battery.attempts_per_day or 0)} a day, so lower "
                    f"energy.rate, or fit {format_capacity(needed_as)}"
                )
                return str(scenario.error("battery.life", problem))
        elif self.life_days < plan_days:
            problem = (
                f"{lasts}, and the plan {format_days(plan_days)}; fit a larger one, or set "
                "battery.life to the time between visits"
            )
            return str(scenario.error("battery.capacity", problem))
        return None


def estimate(policy: Policy, tx_rate: float | None = None) -> BatteryEstimate | None:
    """At `tx_rate`, or else at the plan's own, less what its first bucket pays for.

    None if the scenario has no [battery].
    """
    if (battery := policy.scenario.battery) is None:
        return None
    if tx_rate is None:
        tx_rate = policy.metrics.tx_rate * lasting_share(policy)
    return BatteryEstimate(battery, tx_rate * policy.model.timeline.slots_per_day)


def lasting_share(policy: Policy) -> float:
    """The share of a policy's sending that the rate pays for; the first bucket pays the rest."""
    energy, metrics = policy.model.energy, policy.metrics
    spent = metrics.delivery_rate if energy.loss_is_free else metrics.tx_rate
    return min(1.0, energy.mean_income(policy.model.period) / spent) if spent else 1.0


def warn_if_a_part_is_left_out(scenario: Scenario) -> None:
    """Of a measured sleep current that is too low to hold every part that [node] declares."""
    if (battery := scenario.battery) is None:
        return
    node = scenario.settings.node
    # Half, since a measured current may well lie under the maker's figure.
    if node.modem_never_sleeps and battery.sleep_current_a < node.radio_kind.idle_a / 2:
        problem = (
            "without it the modem never sleeps and takes about "
            f"{format_current(node.radio_kind.idle_a)}, far more than the [battery] table allows "
            "for, so the life will be far shorter; wire the modem's OnOff, and set this key to "
            "that pin"
        )
        log.warning(str(scenario.error("node.modem_sleep_pin", problem)))
    if node.rtc and battery.sleep_current_a < RTC_A[node.rtc]:
        problem = (
            f"it stands for every part, and the {node.rtc.upper()} alone may take "
            f"{format_current(RTC_A[node.rtc])}; measure it with the clock wired, or add that"
        )
        log.warning(str(scenario.error("battery.sleep_current", problem)))
