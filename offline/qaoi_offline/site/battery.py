"""Where a battery's charge goes, and how long it lasts. docs/budgets.md cites the defaults.

Currents are in amperes and charges in ampere-seconds, all as seen at the battery, which is never
recharged. The scenario's own checks use this module, so it imports none of them.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from qaoi_offline.base.errors import log
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.radios import RADIOS

if TYPE_CHECKING:
    from qaoi_offline.site.scenario import Scenario
    from qaoi_offline.site.scenario.battery import BatterySettings
    from qaoi_offline.site.scenario.node import NodeSettings
    from qaoi_offline.solver.policy import Policy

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
MODEM_ASLEEP_A, MODEM_IDLE_A, MODEM_SESSION_A = 0.2e-3, 45e-3, 150e-3
SESSION_S = 20
# How long the board is awake for one reading. A deep sleep ends in a boot.
_SAMPLE_S = {"awake": 0, "light": 1, "deep": 3}


class DailyCharge(NamedTuple):
    """Ampere-seconds a day, by use."""

    sleep: float
    attempts: float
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
    """Board and modem, between attempts."""
    awake_current_a: float
    """The board awake, with the modem at rest."""
    attempt_charge_as: float
    """Board and modem, from waking to sleep, the fresh reading included."""
    sample_charge_as: float
    samples_per_day: float
    """On the timer alone."""

    @classmethod
    def of(cls, scenario: "Scenario") -> "Battery | None":
        settings = scenario.settings
        if settings.battery is None:
            return None
        return cls.from_tables(settings.battery, settings.node, settings.clock.slot)

    @classmethod
    def from_tables(
        cls, given: "BatterySettings", node: "NodeSettings", slot_s: Fraction
    ) -> "Battery":
        def either(figure: float | None, default: float) -> float:
            return default if figure is None else figure

        modem_a = MODEM_IDLE_A if modem_never_sleeps(node) else MODEM_ASLEEP_A
        board = BOARDS[given.board] if given.board else None
        board_awake_a = board.awake if board else UNNAMED_BOARD_AWAKE_A
        awake_a = either(given.awake_current, board_awake_a + modem_a)
        # The table insists on a board or a sleep current.
        never_sleeps = board is None or node.sleep == "awake"
        sleep_a = awake_a if never_sleeps else getattr(board, node.sleep) + modem_a
        session_as = SESSION_S * (MODEM_SESSION_A + either(given.awake_current, board_awake_a))
        sample_slots = node.sample_every
        return cls(
            capacity_as=given.capacity,
            usable=given.usable,
            wanted_life_days=float(given.life / DAY_S) if given.life else None,
            self_discharge=given.self_discharge,
            sleep_current_a=either(given.sleep_current, sleep_a),
            awake_current_a=awake_a,
            attempt_charge_as=either(given.attempt_charge, session_as + (given.sample_charge or 0)),
            sample_charge_as=either(given.sample_charge, awake_a * _SAMPLE_S[node.sleep]),
            samples_per_day=float(DAY_S / (sample_slots * slot_s)) if sample_slots else 0.0,
        )

    @property
    def usable_as(self) -> float:
        return self.capacity_as * self.usable

    @property
    def attempts_per_day(self) -> float | None:
        """The most with which the battery lasts its wanted life; None if none is wanted."""
        if self.wanted_life_days is None:
            return None
        spare_as = self.usable_as / self.wanted_life_days - self.daily_charge(0).total
        return spare_as / self.attempt_charge_as

    def daily_charge(self, attempts_per_day: float) -> DailyCharge:
        return DailyCharge(
            sleep=self.sleep_current_a * DAY_S,
            attempts=self.attempt_charge_as * attempts_per_day,
            samples=self.sample_charge_as * self.samples_per_day,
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
            f"{_three_figures(self.attempts_per_day)} attempts a day"
            + (f"; the aim is {format_days(wanted_days)}." if wanted_days else ".")
        )

    def describe_charge(self) -> str:
        charge = self.daily_charge
        uses = sorted(charge._asdict().items(), key=lambda use: -use[1])
        shares = [
            f"{charge_as / charge.total:.0%} {use.replace('_', '-')}"
            for use, charge_as in uses
            if charge_as
        ]
        return f"{format_capacity(charge.total)} a day: {', '.join(shares) or 'no use'}."

    def warn_if_short(self, scenario: "Scenario") -> None:
        """Of its wanted life or, if none is stated, of the plan's length."""
        battery, plan_days = self.battery, scenario.dated_slots / scenario.timeline.slots_per_day
        lasts = (
            f"at {_three_figures(self.attempts_per_day)} attempts a day the battery lasts "
            f"{format_days(self.life_days)}"
        )
        if wanted_days := battery.wanted_life_days:
            if self.falls_short and (needed_as := self.capacity_for_wanted_life_as):
                problem = (
                    f"{lasts}, short of {format_days(wanted_days)}; it affords "
                    f"{_three_figures(battery.attempts_per_day or 0)} a day, so lower "
                    f"energy.rate, or fit {format_capacity(needed_as)}"
                )
                log.warning(str(scenario.error("battery.life", problem)))
        elif self.life_days < plan_days:
            problem = (
                f"{lasts}, and the plan {format_days(plan_days)}; fit a larger one, or set "
                "battery.life to the time between visits"
            )
            log.warning(str(scenario.error("battery.capacity", problem)))


def estimate(policy: "Policy") -> BatteryEstimate | None:
    """None if the scenario has no [battery]."""
    battery = Battery.of(policy.scenario)
    if battery is None:
        return None
    slots_per_day = float(DAY_S / policy.model.timeline.slot_s)
    return BatteryEstimate(battery, policy.metrics.tx_rate * lasting_share(policy) * slots_per_day)


def lasting_share(policy: "Policy") -> float:
    """The share of a policy's sending that the rate pays for; the first bucket pays the rest."""
    energy, metrics = policy.model.energy, policy.metrics
    spent = metrics.delivery_rate if energy.loss_is_free else metrics.tx_rate
    return min(1.0, energy.mean_income(policy.model.period) / spent) if spent else 1.0


def modem_never_sleeps(node: "NodeSettings") -> bool:
    return RADIOS[node.radio].driver is not None and node.modem_sleep_pin is None


def warn_if_the_modem_is_left_out(scenario: "Scenario") -> None:
    """Of a sleep current that only a sleeping modem allows, on a node that cannot switch it."""
    battery = Battery.of(scenario)
    # Half, since a measured idle current may well lie under the maker's figure.
    is_low = battery is not None and battery.sleep_current_a < MODEM_IDLE_A / 2
    if is_low and modem_never_sleeps(scenario.settings.node):
        problem = (
            f"without it the modem never sleeps and takes about {format_current(MODEM_IDLE_A)}, "
            "far more than the [battery] table allows for, so the life will be far shorter; "
            "wire the modem's OnOff, and set this key to that pin"
        )
        log.warning(str(scenario.error("node.modem_sleep_pin", problem)))


def _three_figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def format_days(days: float) -> str:
    if days >= YEAR_DAYS:
        years = f"{days / YEAR_DAYS:.3g}" if days < 100 * YEAR_DAYS else "over 100"
        return "1 year" if years == "1" else f"{years} years"
    return f"{days:.3g} days" if days >= 2 else format_seconds(days * DAY_S)


def format_capacity(charge_as: float) -> str:
    mah = charge_as / AS_PER_MAH
    return f"{_three_figures(mah / 1000)} Ah" if mah >= 999.5 else f"{mah:.3g} mAh"


def format_current(current_a: float) -> str:
    return f"{current_a * 1e3:.3g} mA" if current_a >= 1e-3 else f"{current_a * 1e6:.3g} uA"
