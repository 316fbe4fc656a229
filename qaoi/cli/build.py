"""`qaoi build`: solve a scenario and write its bundle."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qaoi.cli.common import (
    PATH,
    format_age,
    print_facts,
    print_json,
    print_table,
    qaoi_command,
    scenario_argument,
    target_option,
)
from qaoi.cli.fleet import build_sites
from qaoi.cli.workers import workers_options
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.progress import stage

if TYPE_CHECKING:
    from qaoi.explore.replacement import Replacement
    from qaoi.explore.tasks import Workers
    from qaoi_codegen.manifest import CLibrary, Manifest
    from qaoi_offline.site.scenario import Scenario

_AGE = "predicted age at query"


@qaoi_command
@scenario_argument
@click.option(
    "-o", "--output", type=PATH, required=True, metavar="DIR", help="The bundle's folder."
)
@target_option("With c, add the schedule as a C library for Arduino and others, in DIR/c.")
@click.option(
    "--sites", type=PATH, metavar="FILE.csv", help="Build a bundle in DIR for each site listed."
)
@click.option(
    "--baselines",
    is_flag=True,
    help="With --sites, add each one's best baseline and lasting age; slower.",
)
@workers_options
def command(
    scenario: "Scenario",
    output: Path,
    target: str,
    sites: Path | None,
    baselines: bool,
    workers: "Workers",
    as_json: bool,
) -> None:
    """Write a bundle of tables and firmware, ready to flash and to test.

    An earlier bundle in DIR is replaced. You are shown what changed, what the old plan gives under
    this scenario, and whether the new one is worth a visit.
    """
    options = click.get_current_context().params
    _warn_of_a_shaped_harvest(scenario, target)
    if sites is not None:
        build_sites(scenario, sites, output, workers, baselines, target, as_json)
    elif options["jobs"] or options["scheduler"]:
        raise InputError("--jobs and --scheduler share out a fleet; add --sites, or leave them out")
    else:
        _build_one(scenario, output, target, as_json)


def _warn_of_a_shaped_harvest(scenario: "Scenario", target: str) -> None:
    if key := scenario.settings.energy.shaping_key:
        mend = "copy a qaoi_energy.py with harvested() to it; without one"
        if target == "c":
            mend = "report it with qaoi_harvest(); without that"
        problem = (
            f"the board must count its own harvest, so {mend} the node takes tokens to come "
            "steadily, by night and in winter too"
        )
        log.warning(str(scenario.error(f"energy.{key}", problem)))


def _build_one(scenario: "Scenario", output: Path, target: str, as_json: bool) -> None:
    from qaoi.appraisal import Appraisal
    from qaoi.explore.old_bundle import bundle_before_a_build
    from qaoi.explore.replacement import Replacement
    from qaoi_codegen.build import build
    from qaoi_codegen.folder import bundle_to_replace
    from qaoi_offline.solver.solve import solve

    previous = bundle_to_replace(output)
    old = bundle_before_a_build(output)
    policy = solve(scenario)
    with stage("Building"):
        manifest = build(policy, output, target).manifest
    appraisal = Appraisal.of(policy, manifest)
    change = Replacement.of(old.policy, old.fallback, policy) if old else None
    if as_json:
        replaced = _summary(previous) if previous else None
        built = {**appraisal.summary(), **_summary(manifest)}
        print_json(
            {
                "folder": str(output),
                **built,
                "previous": replaced,
                "drift": change and change.summary(),
            }
        )
    else:
        _print_outcome(output, manifest, previous, change)
        click.echo(f"\n{appraisal.headline()}")
        print_facts(appraisal.facts())


def _summary(manifest: "Manifest") -> dict[str, Any]:
    return manifest.model_dump(mode="json", exclude={"scenario", "hashes"})


def _print_outcome(
    folder: Path, manifest: "Manifest", previous: "Manifest | None", change: "Replacement | None"
) -> None:
    from qaoi_codegen.folder import kept_folder

    now = _facts(manifest)
    if previous is None or previous == manifest:
        click.echo(f"Rebuilt {folder}; nothing changed." if previous else f"Built {folder}.")
        print_table(None, [row for row in now.items() if row[1] != "-"], text_columns=2)
    else:
        click.echo(f"Replaced the bundle in {folder}.")
        # What the old plan once promised says nothing of the new scenario.
        flown = format_age(change.qaoi, change.slot_s) if change and change.qaoi else "unknown"
        rows = [
            (label, before, "unchanged" if before == now[label] else now[label])
            for label, before in (_facts(previous) | {_AGE: flown}).items()
            if (before, now[label]) != ("-", "-")
        ]
        print_table(("", "before", "now"), rows, text_columns=3)
    click.echo(f"The tables match the policy in all {manifest.decisions_checked:,} checks.")
    if manifest.c_library:
        click.echo(f"The C library is in {folder / 'c'}. {_room_for(manifest.c_library)}")
    elif previous and previous.c_library:
        log.warning(f"{folder / 'c'}: removed with the old plan; add --target c to have it again")
    if change and previous != manifest:
        click.echo(f"\n{change.describe()}\n{change.verdict()}")
    if (
        previous
        and previous.plan_id != manifest.plan_id
        and (kept := kept_folder(folder, previous))
    ):
        command = shlex.join(["qaoi", "update", str(kept), str(folder)])
        click.echo(f"The old bundle is kept. For a node that runs it: {command}")


def _room_for(library: "CLibrary") -> str:
    from qaoi_codegen.c_library import spare_flash_bytes

    rooms = [
        f"{spare // 1024} KB on {chip}" if spare >= 0 else f"{chip} is too small"
        for chip, spare in spare_flash_bytes(library).items()
    ]
    return f"Flash left for your own code: {'; '.join(rooms)}."


def _facts(manifest: "Manifest") -> dict[str, str]:
    from qaoi_offline.base.timeline import iso_utc

    has_passes = manifest.passes is not None and manifest.scenario["channel"]["kind"] != "constant"
    attempts_per_day = manifest.predicted.tx_rate * 86400 / manifest.slot_s
    flash, on_board = "-", f"{manifest.bundle_bytes:,}"
    if library := manifest.c_library:
        flash = "{cortex_m:,} bytes on Cortex-M, {avr:,} on AVR".format_map(library.flash_bytes)
        on_board += " with the MicroPython node"
    return {
        "plan": manifest.plan_id,
        "valid from": iso_utc(manifest.valid_from) if manifest.valid_from else "-",
        "valid until": iso_utc(manifest.valid_until) if manifest.valid_until else "no expiry",
        "passes": f"{manifest.passes:,}" if has_passes else "-",
        _AGE: format_age(manifest.predicted.qaoi, manifest.slot_s),
        "attempts a day": f"{attempts_per_day:,.1f}",
        "table bytes": f"{manifest.table_bytes:,}",
        "bytes on the board": on_board,
        "flash for the C library": flash,
    }
