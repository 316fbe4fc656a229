"""What all commands share: flags, exit status, and where output goes.

`qaoi --help` imports every command's module, so those import heavy code inside the command.
"""

import functools
import json
import logging
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from qaoi.cli.progress import SlowStages
from qaoi_offline.base.errors import InputError, QaoiError, log
from qaoi_offline.base.files import as_typed
from qaoi_offline.base.progress import watched_by

if TYPE_CHECKING:
    from qaoi_offline.site.scenario import Scenario

Callback = Callable[..., None]
PATH = click.Path(path_type=Path)
EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130
_MOST_FOLDED_ROWS = 500


class _WarningsOnce(logging.Handler):
    """Prints each warning once, however many solves of one command raise it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            print(f"warning: {message}", file=sys.stderr)


def qaoi_command(callback: Callback) -> click.Command:
    """Make a command with --json (passed as `as_json`) and --debug; failures become one line."""

    @functools.wraps(callback)
    def run(debug: bool, **arguments: Any) -> None:
        debug = debug or click.get_current_context().find_root().params.get("debug", False)
        log.addHandler(handler := _WarningsOnce())
        try:
            with watched_by(SlowStages()):
                callback(**arguments)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if debug:
                raise
            exit_after(error)
        finally:
            log.removeHandler(handler)

    command = click.command(callback.__module__.rpartition(".")[2])(run)
    command.params += [
        click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON value."),
        click.Option(["--debug"], is_flag=True, help="Show the traceback of a failure."),
    ]
    return command


def exit_after(error: BaseException) -> NoReturn:
    message, status = _failure(error)
    click.echo(f"error: {message}", err=True)
    sys.exit(status)


def _failure(error: BaseException) -> tuple[str, int]:
    # Compiled code reports Ctrl-C as the cause of a SystemError.
    if isinstance(error, KeyboardInterrupt) or isinstance(error.__cause__, KeyboardInterrupt):
        return "interrupted", EXIT_INTERRUPTED
    if isinstance(error, QaoiError):
        return str(error), EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}", EXIT_BAD_INPUT
    return f"unexpected {type(error).__name__}: {error}; --debug shows where", EXIT_FAILED


def target_option(help_text: str) -> Callable[[Callback], Callback]:
    targets = click.Choice(["micropython", "c"], case_sensitive=False)
    return click.option(
        "--target", type=targets, default="micropython", show_default=True, help=help_text
    )


def scenario_argument(callback: Callback, or_bundle: bool = False) -> Callback:
    """Add SCENARIO with --set, --elements and --start; passes the loaded `scenario`.

    With `or_bundle`, a folder is passed as an open bundle.
    """

    @click.argument("scenario_path", metavar="BUNDLE_OR_" * or_bundle + "SCENARIO", type=PATH)
    @click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Set a scenario key, as in energy.rate=4/day. An empty value removes it.",
    )
    @click.option(
        "--elements",
        type=PATH,
        multiple=True,
        help="Take the orbits from this element file. Repeat it for several.",
    )
    @click.option("--start", metavar="TIME", help="Start at this UTC date or time, or 'now'.")
    @functools.wraps(callback)
    def run(
        scenario_path: Path,
        settings: tuple[str, ...],
        elements: tuple[Path, ...],
        start: str | None,
        **arguments: Any,
    ) -> None:
        if not (or_bundle and scenario_path.is_dir()):
            callback(scenario=load_scenario(scenario_path, settings, elements, start), **arguments)
        elif settings or elements or start:
            raise InputError(
                f"{scenario_path}: a bundle is fixed; to use --set, --elements or --start, "
                "give the scenario.toml in it"
            )
        else:
            from qaoi_codegen.bundle import Bundle

            callback(scenario=Bundle.open(scenario_path), **arguments)

    return run


def load_scenario(
    path: Path, settings: Sequence[str], elements: Sequence[Path], start: str | None
) -> "Scenario":
    from qaoi_offline.site.scenario import load, parse_value

    values: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write KEY=VALUE, as in energy.rate=4/day")
        values[key.strip()] = parse_value(text) if text else None
    if files := [as_typed(str(file.absolute())) for file in elements]:
        values["channel.elements"] = files if len(files) > 1 else files[0]
    if start is not None:
        values["clock.start"] = start
    if str(values.get("clock.start")).lower() == "now":
        values["clock.start"] = None
    return load(path, values)


def warn_if_misnamed(output: Path, *suffixes: str) -> None:
    """A name such as report.pdf does not choose the format. The first suffix is the usual one."""
    if output.suffix and output.suffix.lower() not in suffixes:
        log.warning(
            f"{output}: this is written as {suffixes[0][1:].upper()} whatever its name; "
            f"end it in {suffixes[0]}"
        )


def print_json(value: Any) -> None:
    text = as_typed(json.dumps(value, indent=2, allow_nan=False, ensure_ascii=False))
    # Escapes read the same under every locale.
    click.echo(re.sub(r"[^\x00-\x7f]+", lambda found: json.dumps(found[0])[1:-1], text))


def print_table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], text_columns: int = 1
) -> None:
    """Print aligned columns; those after the first `text_columns` hold figures."""
    if len(rows) > _MOST_FOLDED_ROWS:
        _print_long_table(header, rows, text_columns)
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_header=header is not None, show_edge=False)
    for index, title in enumerate(header or [""] * len(rows[0])):
        table.add_column(
            title, justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*row)
    # Users' names must not be read as markup, nor rows folded in a pipe.
    width = None if sys.stdout.isatty() else 200
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    with console.capture() as captured:
        console.print(table)
    click.echo("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _print_long_table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], text_columns: int
) -> None:
    """With no cell folded, which would take far longer than finding the rows."""
    rows = [header, *rows] if header else rows
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    cells = (f"{{:{'<' if at < text_columns else '>'}{width}}}" for at, width in enumerate(widths))
    layout, blanks = f" {'   '.join(cells)}", [""] * len(widths)
    lines = [layout.format(*row, *blanks).rstrip() for row in rows]
    if header:
        lines.insert(1, "-" * (sum(widths) + 3 * len(widths) - 1))
    click.echo("\n".join(lines))


def print_facts(facts: Mapping[str, str]) -> None:
    """After a blank line, each topic with its sentences beside it."""
    indent = max(map(len, facts), default=0) + 4
    width = min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else 1000
    click.echo()
    for topic, text in facts.items():
        first, rest = f" {topic}".ljust(indent), " " * indent
        click.echo(textwrap.fill(text, width, initial_indent=first, subsequent_indent=rest))


def note(message: str) -> None:
    """A line of progress, on stderr."""
    click.echo(message, err=True)


def format_age(age_slots: float, slot_s: float) -> str:
    """An age for people: in slots, and as time."""
    from qaoi_offline.base.units import format_seconds

    return f"{age_slots:.2f} slots ({format_seconds(age_slots * slot_s)})"
