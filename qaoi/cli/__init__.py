"""The `qaoi` command. Each subcommand is the `command` of the module of its name."""

import atexit
import codecs
import difflib
import gc
import importlib
import io
import sys

import click

from qaoi.cli.common import exit_after

# In the order of the workflow, as --help lists them.
COMMANDS = (
    "demo",
    "init",
    "solve",
    "passes",
    "drift",
    "build",
    "board",
    "flash",
    "status",
    "check",
    "hil",
    "decode",
    "field",
    "update",
    "report",
    "sweep",
    "size",
    "paper",
)


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        try:
            command: click.Command = importlib.import_module(f"qaoi.cli.{cmd_name}").command
        except KeyboardInterrupt as interruption:
            exit_after(interruption)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        # Click suggests only the commands that are already loaded.
        nearest = difflib.get_close_matches(args[0], COMMANDS, n=1)
        if nearest and args[0] not in COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}. Did you mean {nearest[0]!r}?")
        return super().resolve_command(ctx, args)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qaoi")
@click.option("--debug", is_flag=True, help="Show the traceback of a failure.")
def main(debug: bool) -> None:
    """Schedule a sensor's satellite messages so that its data is freshest when it is read.

    Start with `qaoi demo`, then `qaoi init`.
    """
    # Loading the compiler makes many objects that last. Searching them for garbage, then and at
    # exit, would take a third of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        _never_fail_to_print(stream)


def _never_fail_to_print(stream: object) -> None:
    """A locale that claims only ASCII is nearly always one that was never set."""
    if isinstance(stream, io.TextIOWrapper):
        if codecs.lookup(stream.encoding).name in ("ascii", "utf-8"):
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")
        else:
            stream.reconfigure(errors="backslashreplace")
