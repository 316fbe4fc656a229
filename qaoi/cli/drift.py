"""`qaoi drift`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import PATH, format_age, load_scenario, print_json, print_table, qaoi_command
from qaoi_offline.base.errors import CheckFailed, InputError, log

if TYPE_CHECKING:
    from qaoi_codegen.bundle import Bundle

_OF_ELEMENTS = "elements_date", "satellites", "median_km", "worst_km"


@qaoi_command
@click.argument("plan", type=PATH)
@click.argument("new", type=PATH)
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set a key of the new scenario, as in channel.longitude=-55.",
)
@click.option("--start", metavar="TIME", help="Start the new scenario then, or 'now'.")
def command(
    plan: Path, new: Path, settings: tuple[str, ...], start: str | None, as_json: bool
) -> None:
    """Tell whether a plan still holds, or you must flash again. Nothing is built.

    PLAN is the flashed bundle, or its scenario. NEW is an element file, a scenario (.toml) or
    another bundle. The exit status is 1 if a new plan is worth a visit, as when the age at query
    is over 10% above a fresh plan's.
    """
    from qaoi_codegen.bundle import Bundle

    is_scenario = new.suffix.lower() == ".toml" and not new.is_dir()
    if (settings or start) and not is_scenario:
        raise InputError(f"{new}: --set and --start change a scenario; give one, ending in .toml")
    bundle = Bundle.open(plan) if plan.is_dir() else None
    if is_scenario or new.is_dir():
        _against_a_plan(plan, bundle, new, settings, start, as_json)
    else:
        _against_elements(plan, bundle, new, as_json)


def _against_a_plan(
    plan: Path,
    bundle: "Bundle | None",
    new: Path,
    settings: tuple[str, ...],
    start: str | None,
    as_json: bool,
) -> None:
    from qaoi.explore.replacement import Replacement
    from qaoi_codegen.bundle import Bundle
    from qaoi_offline.site.scenario import load
    from qaoi_offline.solver.fallback import fallback_for
    from qaoi_offline.solver.solve import solve

    flashed = bundle.scenario if bundle else load(plan)
    fresh = (
        Bundle.open(new).policy if new.is_dir() else solve(load_scenario(new, settings, (), start))
    )
    if flashed.starts_now:
        flashed = flashed.with_values({"clock.start": fresh.scenario.valid_from})
        log.warning(
            f"{plan}: clock.start: there is none, so the old plan is taken to start with the new "
            "one; give its bundle to check the plan that was flashed"
        )
    old = bundle.policy if bundle else solve(flashed)
    change = Replacement.of(old, bundle.fallback if bundle else fallback_for(old), fresh)
    if as_json:
        print_json(dict.fromkeys(_OF_ELEMENTS) | change.summary())
    else:
        click.echo(f"{change.describe()}\n{change.verdict()}")
    if not change.holds:
        raise CheckFailed(f"{plan}: the plan does not hold under {new}")


def _against_elements(plan: Path, bundle: "Bundle | None", elements: Path, as_json: bool) -> None:
    from qaoi.explore.drift import measure_drift
    from qaoi.explore.replacement import HOLDS_WITHIN
    from qaoi_offline.base.timeline import iso_utc
    from qaoi_offline.site.scenario import load

    drift = measure_drift(bundle.scenario if bundle else load(plan), elements)
    date, slot_s = drift.elements_date, float(drift.timeline.slot_s)
    if bundle and bundle.valid_until and date > bundle.valid_until:
        log.warning(f"{plan}: the plan ended on {bundle.valid_until:%Y-%m-%d}; build a new one")
    if as_json:
        keys = *_OF_ELEMENTS[1:], "qaoi", "fresh_qaoi", "cost", "holds"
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
