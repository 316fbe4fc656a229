"""Adds up the time that board and modem spend in each power state, and the charge that takes."""

from collections import defaultdict
from dataclasses import dataclass, field

from qaoi_hil.hardware.modem import MEAN_SESSION_S, MEAN_START_S
from qaoi_offline.site import battery as figures
from qaoi_offline.site.battery import Battery
from qaoi_offline.site.scenario import Scenario

_AWAKE_SHARE_OF_A_START = 0.6  # The board naps between its questions to a modem that starts.


@dataclass
class Meter:
    by_task_s: dict[str, dict[str, float]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(float))
    )
    """By "resting", "sending" and "recovering", which is listening and all that a fault forces;
    then by "awake", "light", "deep", "modem" for one that is switched on, and "session"."""
    attempts: list[int] = field(default_factory=lambda: [0, 0])
    """Those that count as sending, and as recovering."""
    samples: int = 0
    downloads: int = 0

    def add(self, span_ms: float, state: str, task: str, modem_is_on: bool = False) -> None:
        seconds = self.by_task_s[task]
        seconds[state] += span_ms / 1000
        seconds["modem"] += span_ms / 1000 * modem_is_on

    def seconds(self, state: str) -> float:
        return sum(each[state] for each in self.by_task_s.values())

    @property
    def days(self) -> float:
        return sum(map(self.seconds, ("awake", "light", "deep"))) / figures.DAY_S

    def charge_as(self, scenario: Scenario, battery: Battery) -> tuple[float, float, float]:
        """Resting, self-discharge included; sending; and recovering."""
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

        resting, sending, recovering = (
            {state: self.by_task_s[task][state] * each for state, each in currents_a.items()}
            for task in ("resting", "sending", "recovering")
        )
        # The emulated sensor draws nothing, so a sample costs what the scenario says.
        samples_as = self.samples * battery.sample_charge_as
        is_always_awake = node.sleep == "awake"
        resting["awake"] = max(resting["awake"], samples_as + resting["awake"] * is_always_awake)
        resting_as = sum(resting.values()) + battery.daily_charge(0).self_discharge * self.days
        if radio.driver is None:
            sending_as, failing_as = (count * battery.attempt_charge_as for count in self.attempts)
            sending_as += self.downloads * radio.download_s * radio.session_a
            return resting_as, sending_as, failing_as + sum(recovering.values())
        # attempt_charge stands for an attempt in which the emulated modem takes its mean times.
        usual_as = MEAN_SESSION_S * (battery.awake_current_a + currents_a["session"])
        if not node.modem_never_sleeps:
            awake_s = MEAN_START_S * (1 if is_always_awake else _AWAKE_SHARE_OF_A_START)
            usual_as += (MEAN_START_S + MEAN_SESSION_S) * radio.idle_a
            usual_as += awake_s * battery.awake_current_a
        scale = battery.attempt_charge_as / usual_as
        return resting_as, scale * sum(sending.values()), sum(recovering.values())
