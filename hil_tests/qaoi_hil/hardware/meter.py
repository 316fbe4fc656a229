"""Adds up the time that board and modem spend in each power state, and the charge that takes."""

from collections import defaultdict
from dataclasses import dataclass, field

from qaoi_offline.site import battery as figures
from qaoi_offline.site.battery import Battery
from qaoi_offline.site.scenario import Scenario


@dataclass
class Meter:
    resting_s: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By "awake", "light", "deep", and "modem" for one that is switched on."""
    sending_s: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The same within attempts, and "session"."""
    attempts: int = 0
    samples: int = 0

    def add(self, span_ms: float, mode: str, is_sending: bool, modem_is_on: bool) -> None:
        seconds = self.sending_s if is_sending else self.resting_s
        seconds[mode] += span_ms / 1000
        seconds["modem"] += span_ms / 1000 * modem_is_on

    def seconds(self, state: str) -> float:
        return self.resting_s[state] + self.sending_s[state]

    @property
    def days(self) -> float:
        return sum(map(self.seconds, ("awake", "light", "deep"))) / figures.DAY_S

    def charge_as(self, scenario: Scenario, battery: Battery) -> tuple[float, float]:
        """Between attempts, self-discharge included; and within them."""
        node, given = scenario.settings.node, scenario.settings.battery
        assert given
        radio, at_rest_a = node.radio_kind, node.modem_at_rest_a
        currents_a = dict.fromkeys(("light", "deep"), battery.sleep_current_a)
        currents_a["awake"] = battery.awake_current_a
        currents_a[node.sleep] = battery.sleep_current_a
        if node.sleep == "deep" and given.board:
            light_a = figures.BOARDS[given.board].light + at_rest_a + battery.rtc_a
            currents_a["light"] = max(light_a, battery.sleep_current_a)
        currents_a["modem"] = radio.idle_a
        currents_a["session"] = radio.session_a - radio.idle_a

        resting = {state: self.resting_s[state] * each for state, each in currents_a.items()}
        # The emulated sensor draws nothing, so a sample costs what the scenario says.
        samples_as = self.samples * battery.sample_charge_as
        is_always_awake = node.sleep == "awake"
        resting["awake"] = max(resting["awake"], samples_as + resting["awake"] * is_always_awake)
        resting_as = sum(resting.values()) + battery.daily_charge(0).self_discharge * self.days
        if radio.driver is None:
            return resting_as, self.attempts * battery.attempt_charge_as
        # A measured attempt_charge stands for one nominal session, and scales the currents.
        nominal_a = radio.session_a + battery.awake_current_a - at_rest_a
        scale = battery.attempt_charge_as / (radio.session_s * nominal_a)
        return resting_as, scale * sum(
            self.sending_s[state] * each for state, each in currents_a.items()
        )
