"""`qaoi size`"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import click

from qaoi.cli.common import (
    print_json,
    print_table,
    qaoi_command,
    scenario_argument,
)
from qaoi_offline.base.errors import CheckFailed, InputError, log
from qaoi_offline.base.progress import stage
from qaoi_offline.base.units import format_seconds, parse_seconds

if TYPE_CHECKING:
    from qaoi.explore.sizing import Need, Target
    from qaoi_offline.base.timeline import Timeline
    from qaoi_offline.site.scenario import Scenario
    from qaoi_offline.solver.battery_life import BatteryEstimate

_MOST_SPENT_PER_TOKEN = 1.1


@qaoi_command
@scenario_argument
@click.option(
    "--target",
    "target_text",
    required=True,
    metavar="AGE",
    help="The age at query to reach: a time, such as 30min, or a number of slots.",
)
@click.option(
    "--percentile",
    "percentile_text",
    metavar="P",
    help="Ask that P% of queries meet the target, rather than their mean.",
)
def command(
    scenario: "Scenario", target_text: str, percentile_text: str | None, as_json: bool
) -> None:
    """Find the least rate, credits and battery for an age at query, and what baselines need."""
    from qaoi.explore.sizing import OPTIMAL, Target, size

    timeline = scenario.timeline
    target = Target(_age_slots(target_text, timeline), _percentile(percentile_text))
    with stage("Sizing"):
        needs = size(scenario, target)
    optimum = needs[OPTIMAL]
    assert optimum is not None
    if as_json:
        baselines = {
            name: need and _summary(need, scenario)
            for name, need in needs.items()
            if name != OPTIMAL
        }
        goal = {"target": target.age_slots, "percentile": target.percentile}
        print_json({**goal, **_summary(optimum, scenario), "baselines": baselines})
    elif optimum.reachable:
        _print_needs(target, needs, scenario)
    if not optimum.reachable:
        cause = "the passes and losses" if scenario.is_calendar else "the channel"
        best = _time(optimum.probe.age_slots, timeline)
        raise CheckFailed(
            f"{_goal(target, timeline)} is unreachable: with {cause} of {scenario.path}, the best "
            f"possible is {best} ({optimum.probe.age_slots:.4g} slots), with a token for every slot"
        )
    if optimum.probe.lasting_share * _MOST_SPENT_PER_TOKEN < 1:
        sends = _figure(optimum.probe.tx_rate * timeline.slots_per_day)
        log.warning(
            f"{scenario.path}: clock.horizon: this rate cannot keep up the plan's {sends} sends a "
            "day, which draw on the full bucket that it starts with; lengthen the horizon to size "
            "a lasting budget"
        )


def _age_slots(text: str, timeline: "Timeline") -> float:
    try:
        age_slots = float(text)
    except ValueError:
        try:
            age_slots = float(parse_seconds(text) / timeline.slot_s)
        except ValueError as error:
            raise InputError(f"--target: {error}") from None
    if not 0 < age_slots < math.inf:
        raise InputError(f"--target {text}: give an age above 0, as in 30min")
    return age_slots


def _percentile(text: str | None) -> float | None:
    if text is None:
        return None
    try:
        percentile = float(text.lower().removeprefix("p").removesuffix("%"))
    except ValueError:
        percentile = math.nan
    if not 1 <= percentile < 100:
        raise InputError(f"--percentile {text}: give a number from 1 to below 100, such as 95")
    return percentile


def _summary(need: "Need", scenario: "Scenario") -> dict[str, Any]:
    from qaoi.explore.rates import rate_text
    from qaoi_offline.site.battery import AS_PER_MAH

    probe, reachable, timeline = need.probe, need.reachable, scenario.timeline
    battery = probe.battery(scenario) if reachable else None
    capacity_as = battery and battery.capacity_for_wanted_life_as
    return {
        "reachable": reachable,
        "rate": float(probe.rate) if reachable else None,
        "rate_per_day": float(probe.rate * 86400 / timeline.slot_s) if reachable else None,
        "rate_setting": rate_text(probe.rate, timeline.slot_s) if reachable else None,
        "rate_that_misses": None if need.rate_that_misses is None else float(need.rate_that_misses),
        "age": probe.age_slots if math.isfinite(probe.age_slots) else None,
        "tx_rate": probe.tx_rate,
        "credits_per_month": probe.credits_per_month if reachable else None,
        "capacity_mah": capacity_as and round(capacity_as / AS_PER_MAH, 6),
        "life_days": battery and battery.summary()["life_days"],
    }


def _print_needs(
    target: "Target", needs: Mapping[str, "Need | None"], scenario: "Scenario"
) -> None:
    from qaoi.explore.sizing import OPTIMAL, settings_for

    optimum, timeline = needs[OPTIMAL], scenario.timeline
    assert optimum is not None
    least, per_day = optimum.probe.rate, timeline.slots_per_day
    answer = f"{_figure(least * per_day)} tokens a day"
    if not least:
        answer = "no tokens beyond the full bucket that the node starts with"
    click.echo(f"To reach {_goal(target, timeline)}, the optimal policy needs {answer}:")
    for key, value in settings_for(scenario, least).items():
        click.echo(f'  {key} = "{value}"')
    if optimum.rate_that_misses is not None:
        click.echo(f"With {_figure(optimum.rate_that_misses * per_day)} a day it misses.")

    header = ["policy", "tokens/day", "vs optimal", "sends/day", "age reached", "credits/month"]
    cost = f"That takes {_figure(optimum.probe.credits_per_month)} credits a month"
    if battery := optimum.probe.battery(scenario):
        header.append(_battery_column(battery)[0])
        click.echo(f"{cost}; {': '.join(_battery_column(battery))}.\n")
    else:
        click.echo(f"{cost}. Add a [battery] to size that too.\n")
    rows = [[name, *_cells(need, least, scenario)] for name, need in needs.items()]
    print_table(header, [row + ["-"] * (len(header) - len(row)) for row in rows])


def _cells(need: "Need | None", least: Fraction, scenario: "Scenario") -> list[str]:
    if need is None:
        return ["too large to compute"]
    probe, per_day = need.probe, scenario.timeline.slots_per_day
    age = _time(probe.age_slots, scenario.timeline)
    if not need.reachable:
        return ["unreachable", "-", "-", f"at best {age}"]
    ratio = f"{float(probe.rate / least):.1f}×" if least else "-"
    cells = [_figure(probe.rate * per_day), ratio, _figure(probe.tx_rate * per_day), age]
    cells.append(_figure(probe.credits_per_month))
    return [*cells, _battery_column(battery)[1]] if (battery := probe.battery(scenario)) else cells


def _battery_column(estimate: "BatteryEstimate") -> tuple[str, str]:
    """A title and a figure: the capacity for the wanted life or, without one, the life."""
    from qaoi_offline.site.battery import format_capacity, format_days

    battery, needed_as = estimate.battery, estimate.capacity_for_wanted_life_as
    if needed_as is None or battery.wanted_life_days is None:
        return f"life of {format_capacity(battery.capacity_as)}", format_days(estimate.life_days)
    return f"battery for {format_days(battery.wanted_life_days)}", format_capacity(needed_as)


def _goal(target: "Target", timeline: "Timeline") -> str:
    age = _time(target.age_slots, timeline)
    if target.percentile is None:
        return f"a mean age at query of {age}"
    return f"an age of at most {age} at {target.percentile:g}% of queries"


def _time(age_slots: float, timeline: "Timeline") -> str:
    age_s = age_slots * float(timeline.slot_s)
    return format_seconds(age_s) if math.isfinite(age_s) else "unbounded"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
