"""`qaoi report`"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import (
    PATH,
    print_facts,
    print_json,
    qaoi_command,
    scenario_argument,
    warn_if_misnamed,
)

if TYPE_CHECKING:
    from qaoi_codegen.bundle import Bundle
    from qaoi_offline.site.scenario import Scenario


@qaoi_command
@partial(scenario_argument, or_bundle=True)
@click.option("-o", "--output", type=PATH, required=True, metavar="FILE.html", help="The page.")
@click.option(
    "--hil",
    type=PATH,
    metavar="FILE.json",
    help="Show this result of `qaoi hil --json` beside the prediction.",
)
def command(scenario: "Scenario | Bundle", output: Path, hil: Path | None, as_json: bool) -> None:
    """Write one HTML page of what the optimal policy achieves, and how. It works offline."""
    from qaoi.report.measurement import Measurement
    from qaoi.report.page import is_our_report, report
    from qaoi_offline.base.files import refuse_foreign, write_atomically

    refuse_foreign(output, is_our_report)
    warn_if_misnamed(output, ".html", ".htm")
    page, appraisal, summary = report(scenario, Measurement.read(hil) if hil else None)
    # A file's name may hold bytes that are not text.
    write_atomically(output, page)
    if as_json:
        print_json({"report": str(output), **summary})
    else:
        click.echo(f"Wrote {output}.\n\n{appraisal.headline()}")
        print_facts(appraisal.facts())
