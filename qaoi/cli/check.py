"""`qaoi check`: try a flashed node's real parts."""

import shutil
import sys
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import EXIT_FAILED, note, print_json, qaoi_command
from qaoi.cli.flash import port_options

if TYPE_CHECKING:
    from qaoi_flash import Finding

_INDENT = " " * 20


@qaoi_command
@port_options
@click.option("--send", is_flag=True, help="Also send one message: a token, and its airtime.")
def command(port: str | None, wait_s: int, send: bool, as_json: bool) -> None:
    """Try a flashed node's sleep, sensor, clock and modem.

    It takes up to two minutes, and the antenna should see the sky. Each line passes or says what
    to mend, and the node is left running.
    """
    from qaoi_flash import check_board

    note("Checking the node's parts, which takes up to two minutes...")
    result = check_board(port, send=send, wait_s=wait_s, on_finding=None if as_json else _show)
    failures = sum(finding.result == "fail" for finding in result.findings)
    if as_json:
        print_json(asdict(result))
    else:
        click.echo(f"\n{failures} to mend." if failures else "\nNothing to mend.")
    if failures:
        raise click.exceptions.Exit(EXIT_FAILED)


def _show(finding: "Finding") -> None:
    width = min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else 1000
    result = "FAIL" if finding.result == "fail" else finding.result
    lines = {f"{result}  {finding.part}".ljust(len(_INDENT)): finding.detail}
    if finding.mend:
        lines[_INDENT] = f"Mend: {finding.mend}"
    for start, text in lines.items():
        click.echo(textwrap.fill(text, width, initial_indent=start, subsequent_indent=_INDENT))
