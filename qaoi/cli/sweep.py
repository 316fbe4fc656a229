"""`qaoi sweep`"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import (
    PATH,
    format_age,
    note,
    print_json,
    print_table,
    qaoi_command,
    scenario_argument,
    warn_if_misnamed,
)
from qaoi.cli.progress import progress_bar
from qaoi.cli.workers import workers_options
from qaoi_offline.base.errors import CheckFailed, InputError, log

if TYPE_CHECKING:
    from qaoi.explore.grid import Point
    from qaoi.explore.sweep import Result, Sweep
    from qaoi.explore.tasks import Workers
    from qaoi_offline.site.scenario import Scenario

_MOST_ROWS_PRINTED = 40


@qaoi_command
@scenario_argument
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=V1,V2",
    help="A scenario key and its values. Repeat it for a grid.",
)
@click.option("-o", "--output", type=PATH, required=True, metavar="FILE.csv", help="The results.")
@click.option(
    "--plot", type=PATH, metavar="FILE", help="A .png, .svg or .pdf.  [default: FILE.png]"
)
@workers_options
def command(
    scenario: "Scenario",
    vary: tuple[str, ...],
    output: Path,
    plot: Path | None,
    workers: "Workers",
    as_json: bool,
) -> None:
    """Solve a scenario for every combination of some keys' values, to CSV and a plot.

    After an interruption, the same command goes on where it stopped.
    """
    from qaoi.explore.grid import Grid, describe
    from qaoi.explore.journal import Journal
    from qaoi.explore.spreadsheet import refuse_foreign_csv, write_csv
    from qaoi.explore.sweep import HEADINGS, RESULT_COLUMNS, Sweep
    from qaoi.explore.sweep_plot import write_plot

    grid = Grid.parse(vary)
    refuse_foreign_csv(output, *HEADINGS)
    plot = _checked_plot_path(plot or output.with_suffix(".png"), output)
    warn_if_misnamed(output, ".csv")
    sweep = Sweep.prepare(scenario, grid, Journal(output))
    results = _run(sweep, workers)

    rows = [point | result for point, result in zip(sweep.points, results, strict=True)]
    write_csv(output, [*grid.axes, *RESULT_COLUMNS], rows)
    write_plot(plot, scenario.path.name, grid, results)
    if as_json:
        print_json(
            {"csv": str(output), "plot": str(plot), "resumed": sweep.resumed, "points": rows}
        )
    else:
        _print_results(sweep.points, results)
        click.echo(f"Wrote {output} and {plot}.")
    failures = [number for number, result in enumerate(results) if result["error"]]
    if not failures:
        sweep.journal.remove()
        return
    for number in failures[:_MOST_ROWS_PRINTED]:
        log.warning(f"{describe(sweep.points[number])}: {results[number]['error']}")
    raise CheckFailed(
        f"{len(failures)} of {len(rows)} points failed; the error column of {output} says why, "
        "and another run solves only what is missing"
    )


def _checked_plot_path(plot: Path, output: Path) -> Path:
    from qaoi.plot_style import FORMATS, is_our_plot
    from qaoi_offline.base.files import refuse_foreign

    if plot.suffix[1:].lower() not in FORMATS:
        raise InputError(f"--plot {plot}: end the name in one of .{', .'.join(FORMATS)}")
    if plot.resolve() == output.resolve():
        raise InputError(f"-o {output}: this is also the plot's name; end it in .csv")
    refuse_foreign(plot, is_our_plot)
    return plot


def _run(sweep: "Sweep", workers: "Workers") -> list["Result"]:
    from qaoi_offline.base.timeline import iso_utc

    if sweep.resumed:
        note(f"Resuming: {sweep.resumed} of {len(sweep.points)} points are already solved.")
    if missing := sweep.missing_columns:
        note(
            f"An earlier release solved them, so they lack {', '.join(missing)}; "
            "a run from the start fills those in."
        )
    if (start := sweep.base.valid_from) and "clock.start" not in sweep.points[0]:
        note(f"Plans start at {iso_utc(start)}.")
    try:
        with progress_bar("Solving points") as progress:
            return sweep.run(workers, progress)
    except KeyboardInterrupt:
        note("The finished points are kept; run the same command again to go on.")
        raise


def _print_results(points: Sequence["Point"], results: Sequence["Result"]) -> None:
    from qaoi_offline.site.battery import format_days

    has_battery, rows = any(result["battery_days"] for result in results), []
    for point, result in zip(points[:_MOST_ROWS_PRINTED], results, strict=False):
        figures = ["failed", "-", "-", "-"] if result["error"] else _figures(result)
        if has_battery:
            figures.append(format_days(days) if (days := result["battery_days"]) else "-")
        rows.append([*point.values(), *figures])
    header = [*points[0], "lasting age at query", "p95", "attempts/day", "best baseline"]
    print_table(header + ["battery lasts"] * has_battery, rows, len(points[0]))
    if len(points) > len(rows):
        click.echo(f" and {len(points) - len(rows):,} more")
    if count := sum(result["carries_all"] is False for result in results):
        click.echo(f"{count:,} of the points drop readings; the column carries_all tells which.")


def _figures(result: "Result") -> list[str]:
    from qaoi.explore.sweep import BASELINE_COLUMNS, lasting_age
    from qaoi_offline.base.units import format_seconds

    slot_s = result["slot_s"]
    rivals = [(age, name) for name in BASELINE_COLUMNS if (age := lasting_age(result, name))]
    return [
        format_age(lasting_age(result, "optimal") or 0, slot_s),
        format_seconds((result["lasting_qaoi_p95"] or result["qaoi_p95"]) * slot_s),
        f"{result['attempts_per_day'] or result['messages_per_day']:.1f}",
        f"{min(rivals)[1]}, {format_seconds(min(rivals)[0] * slot_s)}" if rivals else "-",
    ]
