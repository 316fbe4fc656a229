"""`qaoi build --sites`"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import format_age, print_json, print_table
from qaoi.cli.progress import progress_bar
from qaoi_offline.base.errors import CheckFailed, InputError, log

if TYPE_CHECKING:
    from qaoi.explore.fleet import Built
    from qaoi.explore.tasks import Workers
    from qaoi_offline.site.scenario import Scenario


def build_sites(
    scenario: "Scenario",
    sites_path: Path,
    folder: Path,
    workers: "Workers",
    is_compared: bool,
    target: str,
    as_json: bool,
) -> None:
    from qaoi.explore.fleet import build_fleet
    from qaoi.explore.sites import SUMMARY_FILE, read_sites

    sites = read_sites(sites_path, scenario)
    if all(isinstance(site.scenario, InputError) for site in sites):
        raise InputError(f"{sites[0].scenario} (no site in the file is valid)")
    with progress_bar("Building sites") as progress:
        fleet = build_fleet(sites, folder, workers, progress, is_compared, target)

    errors = [each.error for each in fleet if each.error]
    if as_json:
        print_json({"folder": str(folder), "sites": [each.summary(is_compared) for each in fleet]})
    else:
        _print_sites(fleet, is_compared)
        done = len(fleet) - len(errors)
        click.echo(f"Built {done} of {len(fleet)} sites in {folder}; see {folder / SUMMARY_FILE}.")
    for error in errors:
        log.warning(error)
    if errors:
        raise CheckFailed(
            f"{len(errors)} of {len(fleet)} sites failed; any earlier bundle of theirs is unchanged"
        )


def _print_sites(fleet: Sequence["Built"], is_compared: bool) -> None:
    rows = [_cells(each) for each in fleet]
    header = ["site", "folder", "passes", *["lasting age"] * is_compared, "age at query"]
    header += ["attempts/day", "table bytes", *["best baseline"] * is_compared]
    header += ["old plan"] * any("old plan" in row for row in rows)
    print_table(header, [[row.get(title, "-") for title in header] for row in rows], text_columns=2)
    if not is_compared:
        click.echo(" The ages are over the plans' own dates; --baselines adds those that last.")


def _cells(built: "Built") -> dict[str, str]:
    name = "".join(each if each.isprintable() else " " for each in built.site.name)
    if (manifest := built.manifest) is None:
        return {"site": name, "age at query": "failed"}
    figures = built.summary(is_compared=True)

    def age(column: str) -> str:
        return format_age(figures[column], manifest.slot_s) if figures[column] else "-"

    cells = {
        "site": name,
        "folder": built.site.folder,
        "passes": f"{manifest.passes:,}",
        "lasting age": age("lasting_qaoi"),
        "age at query": age("qaoi"),
        "attempts/day": f"{figures['attempts_per_day']:.1f}",
        "table bytes": f"{manifest.table_bytes:,}",
    }
    if rival := figures["best_baseline"]:
        cells["best baseline"] = f"{rival}, {age('best_baseline_qaoi')}"
    if (holds := figures["old_plan_holds"]) is not None:
        cells["old plan"] = f"{age('old_plan_qaoi')}: {'holds' if holds else 'flash again'}"
    return cells
