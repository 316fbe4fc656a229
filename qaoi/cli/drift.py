"""`qaoi drift`"""

from pathlib import Path

import click

from qaoi.cli.common import PATH, format_age, print_json, print_table, qaoi_command
from qaoi_offline.base.errors import CheckFailed, log


@qaoi_command
@click.argument("plan", type=PATH)
@click.argument("elements", type=PATH)
def command(plan: Path, elements: Path, as_json: bool) -> None:
    """Check a plan's orbits against today's elements.

    PLAN is a bundle or a scenario, and ELEMENTS an element file. The exit status is 1 if the
    satellites have drifted so far that the age at query is over 10% above a fresh plan's.
    """
    from qaoi.explore.drift import HOLDS_WITHIN, measure_drift
    from qaoi_codegen.bundle import SCENARIO_FILE, Bundle
    from qaoi_offline.base.timeline import iso_utc
    from qaoi_offline.site.scenario import load

    bundle = Bundle.open(plan) if plan.is_dir() else None
    drift = measure_drift(load(plan / SCENARIO_FILE if bundle else plan), elements)
    date, slot_s = drift.elements_date, float(drift.timeline.slot_s)
    if bundle and bundle.valid_until and date > bundle.valid_until:
        log.warning(f"{plan}: the plan ended on {bundle.valid_until:%Y-%m-%d}; build a new one")
    if as_json:
        keys = "satellites", "median_km", "worst_km", "qaoi", "fresh_qaoi", "cost", "holds"
        print_json({"elements_date": iso_utc(date)} | {key: getattr(drift, key) for key in keys})
    else:
        distances = f"{drift.median_km:,.0f} km at the median, {drift.worst_km:,.0f} km at most"
        rows = [
            ("days checked", f"{drift.timeline.start:%Y-%m-%d} to {drift.timeline.end:%Y-%m-%d}"),
            ("satellites off by", distances),
            ("age at query", format_age(drift.qaoi, slot_s)),
            ("with a fresh plan", format_age(drift.fresh_qaoi, slot_s)),
        ]
        print_table(None, rows, text_columns=2)
        if drift.holds:
            click.echo(f"The plan holds: drift costs {drift.cost:.1%}.")
    if not drift.holds:
        raise CheckFailed(
            f"{plan}: drift costs {drift.cost:.0%}, over {HOLDS_WITHIN:.0%}; "
            f"build a new plan with {elements.name} among its elements"
        )
