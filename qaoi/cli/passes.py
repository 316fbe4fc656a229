"""qaoi passes: the contact windows of a calendar scenario."""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import print_json, qaoi_command, scenario_argument
from qaoi_offline.base.units import format_seconds

if TYPE_CHECKING:
    from qaoi_offline.site.contacts import Pass
    from qaoi_offline.site.scenario import Scenario

_HEADER = ["Satellite", "Name", "Start (UTC)", "End (UTC)", "Length", "Highest"]
_LINE = "{:>9}  {:{name_width}}  {:19}  {:19}  {:>8}  {:>7}"


@qaoi_command
@scenario_argument
def command(scenario: "Scenario", as_json: bool) -> None:
    """List the satellite passes over a scenario's site."""
    from qaoi_offline.site.contacts import find_passes, orbit_notes

    passes = find_passes(scenario)
    if as_json:
        print_json([each.to_json() for each in passes])
        return
    if passes:
        # `print_table` would take longer than the search: a season has some 50,000 rows.
        name_width = max(len("Name"), *(len(each.name) for each in passes))
        rows = [_HEADER, *map(_row, passes)]
        click.echo("\n".join(_LINE.format(*row, name_width=name_width).rstrip() for row in rows))
    if orbits := orbit_notes(scenario).summary:
        click.echo(orbits)
    click.echo(_summary(scenario, passes))


def _row(contact: "Pass") -> list[str]:
    return [
        "" if contact.satellite is None else str(contact.satellite),
        contact.name,
        _to_the_second(contact.start),
        _to_the_second(contact.end),
        format_seconds(contact.duration_s),
        "" if contact.max_elevation is None else f"{contact.max_elevation:.1f}°",
    ]


def _to_the_second(moment: datetime) -> str:
    return f"{moment + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"


def _summary(scenario: "Scenario", passes: list["Pass"]) -> str:
    timeline = scenario.timeline
    gaps, covered_until = [], timeline.start
    for each in passes:
        gaps.append(max((each.start - covered_until).total_seconds(), 0))
        covered_until = max(covered_until, each.end)
    gaps.append((timeline.end - covered_until).total_seconds())
    horizon_s = (timeline.end - timeline.start).total_seconds()
    return (
        f"{len(passes)} {'pass' if len(passes) == 1 else 'passes'} in {format_seconds(horizon_s)}: "
        f"in contact {1 - sum(gaps) / horizon_s:.1%} of the time, "
        f"longest gap {format_seconds(max(gaps))}"
    )
