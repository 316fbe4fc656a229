"""`qaoi paper`"""

from pathlib import Path

import click

from qaoi.cli.common import PATH, print_json, print_table, qaoi_command
from qaoi.cli.progress import progress_bar
from qaoi_offline.base.errors import InputError


@qaoi_command
@click.option("-o", "--output", "folder", type=PATH, required=True, help="The folder to write to.")
@click.option(
    "--figure",
    "wanted",
    multiple=True,
    metavar="N",
    help="Draw only this figure: 4 to 14, 11-text or discount. May be repeated.",
)
def command(folder: Path, wanted: tuple[str, ...], as_json: bool) -> None:
    """Redraw the paper's results figures, with their numbers as CSV."""
    from qaoi.paper.catalogue import CHARTS
    from qaoi.paper.output import files_of, write_charts

    for key in wanted:
        if key not in CHARTS:
            raise InputError(f"--figure {key}: no such figure; use one of {', '.join(CHARTS)}")
    charts = {key: chart for key, chart in CHARTS.items() if key in wanted or not wanted}
    with progress_bar("Solving and drawing") as report:
        write_charts(list(charts.values()), folder, report)
    if as_json:
        print_json(
            [
                {
                    "figure": key,
                    "title": chart.title,
                    **{kind: str(path) for kind, path in files_of(chart, folder).items()},
                }
                for key, chart in charts.items()
            ]
        )
        return
    rows = [(key, chart.name, chart.title) for key, chart in charts.items()]
    print_table(("figure", "files", "shows"), rows, text_columns=3)
    click.echo(f"\nEach is in {folder} as .png, .pdf and .csv.")
