"""The [battery] table, and the [energy] keys that it stands in for."""

import itertools
import math
import re
import unicodedata
from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import AfterValidator, PlainValidator, model_validator

from qaoi_offline.site.battery import (
    BOARDS,
    DAY_S,
    LISTENS_PER_ATTEMPT,
    RTC_A,
    SAMPLE_S,
    UNNAMED_BOARD_AWAKE_A,
    Battery,
    format_capacity,
    format_current,
    format_days,
    light_sleep_s,
)
from qaoi_offline.site.scenario.energy import simple_fraction_below
from qaoi_offline.site.scenario.fields import Seconds, Section, to_probability
from qaoi_offline.site.scenario.node import NodeSettings

# Enough to ride out a run of losses. More gains little, and tables grow with the bucket.
DEFAULT_BUCKET = 8
# Where losses keep their token, this share of the attempts is planned. The rest is for bad luck.
_PLANNED_SHARE = 0.9
# Stands for a loss that the table does not bound: the poorest site in published logs.
_UNKNOWN_LOSS = 0.75

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_CURRENTS = {"a": 1.0}
_CHARGES = {"ah": 3600.0, "ahr": 3600.0, "as": 1.0, "asec": 1.0, "c": 1.0}
_SPELLED_OUT = (
    ("milli", "m"),
    ("micro", "u"),
    ("nano", "n"),
    (r"amp(?:ere)?s?(?=$|hour|hr|sec)", "a"),
    ("hours?", "h"),
    ("seconds?", "s"),
    ("coulombs?", "c"),
)
_QUANTITY = re.compile(r"(\d{1,12}(?:\.\d{0,12})?|\.\d{1,12})(e[-+]?\d{1,2})?(\D*)")


def _to_quantity(value: Any, units: dict[str, float], what: str, example: str) -> float:
    if not isinstance(value, str):
        raise ValueError(f"{value!r} needs a unit; write text such as {example}")
    text = re.sub(
        r"[\s·⋅*_]|(?<=[a-z])-(?=[a-z])", "", unicodedata.normalize("NFKC", value).lower()
    )
    if "," in text:
        raise ValueError(f"{value!r} has a comma; write a decimal point, and no other separator")
    found = _QUANTITY.fullmatch(text)
    unit = found[3] if found else ""
    for word, symbol in _SPELLED_OUT:
        unit = re.sub(word, symbol, unit)
    for (prefix, factor), (name, size) in itertools.product(_PREFIXES.items(), units.items()):
        if found and unit == prefix + name:
            return float(found[1] + (found[2] or "")) * factor * size
    if re.fullmatch(r"[kmuμ]?(?:wh?|ws|j|watts?h?)", unit):
        raise ValueError(
            f"{value!r} is not a {what}; divide it by the battery's voltage, and write text "
            f"such as {example}"
        )
    raise ValueError(f"{value!r} is not a {what}; write a number and a unit, as in {example}")


def _to_capacity(value: Any) -> float:
    return _to_quantity(value, _CHARGES, "charge", '"12Ah" or "2600mAh"')


def to_charge(value: Any) -> float:
    return _to_quantity(value, _CHARGES, "charge", '"4As" or "1.1mAh"')


def to_current(value: Any) -> float:
    return _to_quantity(value, _CURRENTS, "current", '"0.3mA" or "50uA"')


def _to_share(value: Any) -> float:
    try:
        return to_probability(value)
    except ValueError as error:
        raise ValueError(str(error).replace("a probability", "a share")) from None


def _above_zero(value: Any) -> Any:
    if not value:
        raise ValueError("this cannot be 0; raise it")
    return value


def _to_board(value: Any) -> str:
    name = re.sub(r"[\s_-]", "", str(value).lower())
    for board in BOARDS:
        if name == board.replace("-", ""):
            return board
    raise ValueError(
        f"no currents are known for {value!r}; choose from {', '.join(BOARDS)}, or remove it "
        "and give sleep_current"
    )


Current = Annotated[float, PlainValidator(to_current)]
Charge = Annotated[float, PlainValidator(to_charge)]
Share = Annotated[float, PlainValidator(_to_share)]
AboveZero = AfterValidator(_above_zero)


class BatterySettings(Section):
    """In amperes, ampere-seconds and seconds."""

    capacity: Annotated[float, PlainValidator(_to_capacity), AboveZero]
    life: Annotated[Seconds, AboveZero] | None = None
    usable: Annotated[Share, AboveZero] = 0.8
    self_discharge: Share = 0.0
    board: Annotated[str, PlainValidator(_to_board)] | None = None
    sleep_current: Current | None = None
    awake_current: Current | None = None
    attempt_charge: Annotated[Charge, AboveZero] | None = None
    sample_charge: Charge | None = None

    @model_validator(mode="after")
    def _sleep_is_known(self) -> Self:
        if self.board is None and self.sleep_current is None:
            raise ValueError(
                'sleep decides most of a battery\'s life; add sleep_current, such as "0.3mA", '
                f"or a board: {', '.join(BOARDS)}"
            )
        return self

    def filled_in(self, node: NodeSettings, slot_s: Fraction) -> Battery:
        """With the defaults for this board and node."""

        def either(figure: float | None, default: float) -> float:
            return default if figure is None else figure

        radio, rtc_a = node.radio_kind, RTC_A[node.rtc] if node.rtc else 0.0
        parts_a = node.modem_at_rest_a + rtc_a
        board = BOARDS[self.board] if self.board else None
        board_awake_a = board.awake if board else UNNAMED_BOARD_AWAKE_A
        awake_a = either(self.awake_current, board_awake_a + parts_a)
        # The table insists on a board or a sleep current.
        never_sleeps = board is None or node.sleep == "awake"
        sleep_a = awake_a if never_sleeps else getattr(board, node.sleep) + parts_a
        is_measured = self.sleep_current is not None or (never_sleeps and self.awake_current)
        beside_the_modem_a = either(self.awake_current, board_awake_a)
        session_as = radio.session_s * (radio.session_a + beside_the_modem_a)
        listen_as = radio.listen_s * (radio.idle_a + beside_the_modem_a)
        sample_s, waiting_as = float((node.sample_every or 0) * slot_s), 0.0
        if board and node.sleep == "deep":
            above_deep_a = max(board.light + parts_a - either(self.sleep_current, sleep_a), 0)
            waiting_as = above_deep_a * light_sleep_s(sample_s, node.rtc is not None)
        return Battery(
            capacity_as=self.capacity,
            usable=self.usable,
            wanted_life_days=float(self.life / DAY_S) if self.life else None,
            self_discharge=self.self_discharge,
            sleep_current_a=either(self.sleep_current, sleep_a),
            rtc_a=0.0 if is_measured else rtc_a,
            awake_current_a=awake_a,
            attempt_charge_as=either(self.attempt_charge, session_as + (self.sample_charge or 0)),
            listening_as_per_attempt=LISTENS_PER_ATTEMPT * listen_as,
            sample_charge_as=either(self.sample_charge, awake_a * SAMPLE_S[node.sleep]),
            waiting_as_per_sample=waiting_as,
            samples_per_day=DAY_S / sample_s if sample_s else 0.0,
        )

    def require_spare_charge(self, node: NodeSettings, slot_s: Fraction) -> None:
        """Refuse a battery that would not last its life even if the node never sent."""
        battery = self.filled_in(node, slot_s)
        days, resting = battery.wanted_life_days, battery.daily_charge(0)
        if days is None or battery.life_days(0) > days:
            return
        others = {"sampling": resting.samples, "self-discharge": resting.self_discharge}
        also = " and ".join(name for name, charge_as in others.items() if charge_as)
        raise ValueError(
            f"sleep alone, at {format_current(battery.sleep_current_a)}"
            f"{also and f' and with {also}'}, drains it after {format_days(battery.life_days(0))}, "
            f"short of a life of {format_days(days)}; "
            + ", or ".join(self._remedies(battery, node, days))
        )

    def _remedies(self, battery: Battery, node: NodeSettings, days: float) -> list[str]:
        remedies, resting = [], battery.daily_charge(0)
        if self.sleep_current is None and self.board:
            currents = BOARDS[self.board]
            if node.modem_never_sleeps:
                idle = format_current(node.radio_kind.idle_a)
                remedies.append(f"wire node.modem_sleep_pin, since the modem idles at {idle}")
            best = "deep" if currents.deep < currents.light else "light"
            if getattr(currents, best) < getattr(currents, node.sleep):
                remedies.append(f'set node.sleep = "{best}"')
        left_a = (battery.usable_as / days - resting.total) / DAY_S + battery.sleep_current_a
        if left_a > 0:
            remedies.append(f"bring sleep_current well under {format_current(left_a)}")
        if resting.samples > resting.total / 10:
            remedies.append("lengthen node.sample_every")
        if math.isfinite(needed_as := battery.capacity_needed_as(0, days)):
            remedies.append(f"raise capacity well over {format_capacity(needed_as)}")
        else:
            remedies.append("use cells of less self_discharge")
        return [*remedies, "shorten life"]


def energy_on_battery(
    table: dict[str, Any], battery: Battery, losses: Any, outage_share: float, slot_s: Fraction
) -> dict[str, Any]:
    """The [energy] table with the keys that it lacks. `losses` is the channel's key."""
    table = {"bucket": DEFAULT_BUCKET, **table}
    if "rate" in table:
        return table
    if battery.attempts_per_day is None:
        raise ValueError("give either energy.rate or battery.life, from which a rate follows")
    per_day = battery.attempts_per_day
    if table.get("charge") == "delivery":
        per_day *= _PLANNED_SHARE * (1 - _worst_loss(losses)) * (1 - outage_share)
    rate = simple_fraction_below(min(1.0, per_day * float(slot_s) / DAY_S))
    return {"refill": "steady", **table, "rate": float(rate)}


def _worst_loss(losses: Any) -> float:
    """Of the slots with a link. A node tries the worst too, where a loss costs no token."""
    if losses is None:
        return _UNKNOWN_LOSS
    stated = losses if isinstance(losses, list) else [losses]
    if isinstance(stated[0], tuple):
        # A curve by elevation that reaches 1 passes through every loss below it.
        stated = [loss if loss < 1 else _UNKNOWN_LOSS for _, loss in stated]
    return max((float(loss) for loss in stated if loss < 1), default=0.0)
