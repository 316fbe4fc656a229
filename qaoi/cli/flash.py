"""`qaoi flash`: install a bundle on a board."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import PATH, Callback, print_json, qaoi_command
from qaoi.cli.progress import progress_bar
from qaoi_offline.base.errors import InputError, log

if TYPE_CHECKING:
    from qaoi_flash import FlashResult


def port_options(callback: Callback) -> Callback:
    """Add --port and --wait; passes `port` and `wait_s`."""
    port = click.option("--port", help="The board's serial port.  [default: the only board]")
    wait = click.option(
        "--wait",
        "wait_s",
        type=click.IntRange(min=0),
        default=0,
        metavar="SECONDS",
        help="Keep trying this long for a board that is asleep or not plugged in yet.",
    )
    return port(wait(callback))


@qaoi_command
@click.argument("folder", metavar="DIR", type=PATH)
@port_options
@click.option("--dry-run", is_flag=True, help="Check and list what would be copied; write nothing.")
@click.option("--source", is_flag=True, help="Send .py files even if the board can import .mpy.")
@click.option("--replace-main", is_flag=True, help="Replace your own main.py, keeping a copy.")
@click.option("--keep-main", is_flag=True, help="Install though your main.py will not start it.")
@click.option("--name", help="For a node with a downlink: what to call the file with its key.")
def command(
    folder: Path,
    port: str | None,
    wait_s: int,
    dry_run: bool,
    source: bool,
    replace_main: bool,
    keep_main: bool,
    name: str | None,
    as_json: bool,
) -> None:
    """Install a bundle on a board, and set its clock.

    Only what changed is copied, and every file is verified by its hash. If the power fails,
    the board boots the old plan or the new one, whole.
    """
    from qaoi_flash import flash

    if replace_main and keep_main:
        raise InputError("--replace-main and --keep-main contradict each other; pass one")
    with progress_bar("Writing files") as progress:
        result = flash(
            folder,
            port,
            dry_run=dry_run,
            source=source,
            own_main="replace" if replace_main else "keep" if keep_main else "refuse",
            wait_s=wait_s,
            progress=progress,
            on_warning=log.warning,
            name=name,
        )
    if as_json:
        print_json(asdict(result))
    else:
        click.echo(_summary(result))


def _summary(result: "FlashResult") -> str:
    count = len(result.copied)
    copied = f"{count} file{'' if count == 1 else 's'} ({result.copied_bytes:,} bytes)"
    unchanged = f"{len(result.unchanged)} unchanged"
    if result.dry_run:
        lines = [
            f"Dry run: plan {result.plan_id} fits {result.port}, and nothing was written.",
            f"Would copy {copied}; {unchanged}.",
            *(f"  {name}" for name in result.copied),
            f"Needs {result.needed_bytes:,} of the {result.available_bytes:,} bytes free.",
        ]
    else:
        lines = [
            f"Plan {result.plan_id} is on {result.port}, verified by hash.",
            f"Copied {copied}; {unchanged}.",
            *(["Set the clock in UTC."] if result.clock_set else []),
        ]
        if result.key_file:
            lines.append(f"Its key for `qaoi update` is in {result.key_file}; back that file up.")
    return "\n".join(lines)
