"""`qaoi build --sites`"""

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
        header = ["site", "folder", "passes", "age at query", "sends/day", "table bytes"]
        rows = [_row(each) + [_rival(each)] * is_compared for each in fleet]
        print_table(header + ["best baseline"] * is_compared, rows, text_columns=2)
        done = len(fleet) - len(errors)
        click.echo(f"Built {done} of {len(fleet)} sites in {folder}; see {folder / SUMMARY_FILE}.")
    for error in errors:
        log.warning(error)
    if errors:
        raise CheckFailed(
            f"{len(errors)} of {len(fleet)} sites failed; any earlier bundle of theirs is unchanged"
        )


def _rival(built: "Built") -> str:
    if built.manifest is None or built.rival is None:
        return "-"
    return f"{built.rival.name}, {format_age(built.rival.qaoi, built.manifest.slot_s)}"


def _row(built: "Built") -> list[str]:
    name = "".join(each if each.isprintable() else " " for each in built.site.name)
    if (manifest := built.manifest) is None:
        return [name, "-", "-", "failed", "-", "-"]
    return [
        name,
        built.site.folder,
        f"{manifest.passes:,}",
        format_age(manifest.predicted.qaoi, manifest.slot_s),
        f"{built.summary()['messages_per_day']:.1f}",
        f"{manifest.table_bytes:,}",
    ]
