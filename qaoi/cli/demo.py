"""`qaoi demo`: the whole path on one example."""

import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import click

from qaoi import examples
from qaoi.cli.common import (
    EXIT_FAILED,
    PATH,
    format_age,
    note,
    print_json,
    print_table,
    qaoi_command,
)
from qaoi_offline.base.errors import log
from qaoi_offline.base.progress import stage

if TYPE_CHECKING:
    from qaoi.appraisal import Appraisal
    from qaoi_codegen.bundle import Bundle
    from qaoi_hil import Verdict
    from qaoi_offline.site.scenario import Scenario

# A fixed year gives everyone the same figures. A plain radio is played far faster than a modem.
_SETTINGS = {"clock.start": "2026-07-24T00:00:00Z", "clock.horizon": "1y", "node": None}
_TITLE = "A year of Iridium over a valley at 61 N; 4 attempts a day, and reads at 07:00 and 17:00"
_LABELS = {
    "aoi": "freshest on average",
    "greedy": "send whenever possible",
    "simple": "spend all before each query",
    "fixed": "send every 6 h",
    "retry": "retry just before each query",
}


def demo_scenario() -> "Scenario":
    from qaoi_offline.site.scenario import load

    return load(examples.path_of("river-gauge"), _SETTINGS)


@qaoi_command
@click.option("-o", "--output", type=PATH, metavar="DIR", help="Keep the bundle in this folder.")
def command(output: Path | None, as_json: bool) -> None:
    """Solve, build, flash a virtual board and test it, for a year of Iridium over a valley."""
    note("1/4 Solving a year of passes (the first run also compiles the solver)")
    from qaoi import build, solve
    from qaoi.appraisal import Appraisal

    policy = solve(demo_scenario())
    with ExitStack() as stack:
        note("2/4 Generating the MicroPython tables")
        folder = output or Path(stack.enter_context(TemporaryDirectory())) / "bundle"
        with stage("Building"):
            bundle = build(policy, folder)
        appraisal = Appraisal.of(policy, bundle.manifest)
        verdict = _flash_and_test(bundle)

    if as_json:
        print_json(
            {
                **policy.metrics.summary(),
                **appraisal.summary(),
                "table_bytes": bundle.manifest.table_bytes,
                "hil": verdict and verdict.to_json(),
            }
        )
    else:
        click.echo(f"\n{_TITLE}\n\n{appraisal.headline()}\n")
        rows = _result_rows(bundle, appraisal)
        print_table(None, rows + (_verdict_rows(verdict) if verdict else []), text_columns=2)
    if verdict and not verdict.passed:
        click.echo(verdict.explain(), err=True)
        sys.exit(EXIT_FAILED)


def _flash_and_test(bundle: "Bundle") -> "Verdict | None":
    from qaoi_flash import flash
    from qaoi_hil import run
    from qaoi_hil.board import NoInterpreter, VirtualBoard

    try:
        with VirtualBoard() as board:
            note("3/4 Flashing a virtual board through mpremote")
            flash(bundle, board.port, now=bundle.valid_from)
            note("4/4 Playing the year's start, middle and end to the board")
            with stage("Testing") as report:
                return run(bundle, board.port, drills=False, progress=report)
    except NoInterpreter as error:
        log.warning(f"nothing was flashed or tested: {error}")
        return None


def _result_rows(bundle: "Bundle", appraisal: "Appraisal") -> list[tuple[str, str]]:
    slot_s = bundle.manifest.slot_s
    ages = sorted((each.qaoi, name) for name, each in appraisal.baselines.items() if each)
    return [
        ("age at query, this plan", format_age(bundle.manifest.predicted.qaoi, slot_s)),
        *((f"  {_LABELS[name]} ({name})", format_age(age, slot_s)) for age, name in ages),
        ("airtime", f"{appraisal.airtime.credits_per_month:.0f} credits a month"),
        ("tables on the board", f"{bundle.manifest.table_bytes:,} bytes"),
    ]


def _verdict_rows(verdict: "Verdict") -> list[tuple[str, str]]:
    rows = [("decisions checked", f"{verdict.decisions:,}, with {verdict.mismatches} mismatches")]
    if verdict.qaoi is not None and verdict.qaoi_interval:
        low, high = verdict.qaoi_interval
        rows += [
            ("measured at the ground station", f"{verdict.qaoi:.2f} slots"),
            (
                f"predicted, with {verdict.confidence:.1%} interval",
                f"{verdict.predicted_qaoi:.2f} slots ({low:.2f} to {high:.2f})",
            ),
        ]
    return [*rows, ("verdict", "PASSED" if verdict.passed else "FAILED")]
