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
    from qaoi.explore.sizing import Need, Probe, Target
    from qaoi_offline.base.timeline import Timeline
    from qaoi_offline.site.scenario import Scenario
    from qaoi_offline.solver.battery_life import BatteryEstimate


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
    from qaoi.explore.sizing import Target, size
    from qaoi_offline.solver.lasting import OPTIMAL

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
    _warn_of_budgets(optimum.probe, scenario)


def _warn_of_budgets(probe: "Probe", scenario: "Scenario") -> None:
    """Of what the answer would break: the scenario's credits, its battery, or its readings."""
    from qaoi_offline.site.battery import format_capacity, format_days

    assert probe.airtime
    budget, bill = scenario.credits_per_month, probe.airtime.credits_per_month
    if budget is not None and bill > budget:
        problem = f"the target takes {_figure(bill)} credits a month, over your {_figure(budget)}"
        log.warning(str(scenario.error("energy.rate", problem)))
    if (estimate := probe.battery(scenario)) and estimate.falls_short:
        battery = estimate.battery
        problem = (
            f"at the rate for the target, {format_capacity(battery.capacity_as)} lasts "
            f"{format_days(estimate.life_days)}, short of "
            f"{format_days(battery.wanted_life_days or 0)}"
        )
        log.warning(str(scenario.error("battery.capacity", problem)))
    if warning := probe.airtime.warning:
        log.warning(
            str(scenario.error("node.sample_every", f"at the rate for the target, {warning}"))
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
        "credits_per_month": probe.airtime and probe.airtime.credits_per_month,
        "carried_per_day": probe.airtime and probe.airtime.carried_per_day,
        "carries_all": probe.airtime and probe.airtime.carries_all,
        "capacity_mah": capacity_as and round(capacity_as / AS_PER_MAH, 6),
        "life_days": battery and battery.summary()["life_days"],
    }


def _print_needs(
    target: "Target", needs: Mapping[str, "Need | None"], scenario: "Scenario"
) -> None:
    from qaoi.explore.sizing import settings_for
    from qaoi_offline.solver.lasting import OPTIMAL

    optimum, timeline = needs[OPTIMAL], scenario.timeline
    assert optimum is not None and optimum.probe.airtime is not None
    airtime = optimum.probe.airtime
    least, per_day = optimum.probe.rate, timeline.slots_per_day
    answer = f"{_figure(least * per_day)} tokens a day"
    click.echo(f"To reach {_goal(target, timeline)} for good, the optimal policy needs {answer}:")
    for key, value in settings_for(scenario, least).items():
        click.echo(f'  {key} = "{value}"')
    if optimum.rate_that_misses is not None:
        click.echo(f"With {_figure(optimum.rate_that_misses * per_day)} a day it misses.")

    header = ["policy", "tokens/day", "vs optimal", "attempts/day", "age reached", "credits/month"]
    cost = f"That takes {_figure(airtime.credits_per_month)} credits a month"
    if battery := optimum.probe.battery(scenario):
        header.append(_battery_column(battery)[0])
        click.echo(f"{cost}; {': '.join(_battery_column(battery))}.")
    else:
        click.echo(f"{cost}. Add a [battery] to size that too.")
    if airtime.readings_per_day:
        click.echo(f"Its messages carry {airtime.describe_readings()}.")
    click.echo()
    rows = [[name, *_cells(need, least, scenario)] for name, need in needs.items()]
    print_table(header, [row + ["-"] * (len(header) - len(row)) for row in rows])


def _cells(need: "Need | None", least: Fraction, scenario: "Scenario") -> list[str]:
    if need is None:
        return ["too large to compute"]
    probe, per_day = need.probe, scenario.timeline.slots_per_day
    age = _time(probe.age_slots, scenario.timeline)
    if probe.airtime is None:
        return ["unreachable", "-", "-", f"at best {age}"]
    ratio = f"{float(probe.rate / least):.1f}×"
    cells = [_figure(probe.rate * per_day), ratio, _figure(probe.tx_rate * per_day), age]
    cells.append(_figure(probe.airtime.credits_per_month))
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
