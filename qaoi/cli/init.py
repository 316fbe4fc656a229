"""`qaoi init`"""

import difflib
import shlex
from pathlib import Path

import click

from qaoi import examples
from qaoi.cli.common import PATH, print_json, print_table, qaoi_command
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import write_atomically


@qaoi_command
@click.argument("example", required=False)
@click.argument("path", required=False, type=PATH)
def command(example: str | None, path: Path | None, as_json: bool) -> None:
    """Write a commented example scenario, or list the examples.

    PATH is EXAMPLE.toml by default. An existing file is never replaced.
    """
    if example is None:
        _list_examples(as_json)
        return
    if example not in examples.NAMES:
        nearest = difflib.get_close_matches(example, examples.NAMES, n=1, cutoff=0.5)
        guess = f"did you mean {nearest[0]}? " if nearest else ""
        raise InputError(f"no example {example!r}; {guess}there are {', '.join(examples.NAMES)}")

    source = examples.path_of(example)
    path = path or Path(source.name)
    if path.is_dir():
        path /= source.name
    if path.exists() and path.read_bytes() != source.read_bytes():
        raise InputError(f"{path}: exists already; name another path")
    write_atomically(path, source.read_bytes())
    if as_json:
        print_json({"example": example, "path": str(path)})
    else:
        click.echo(f"Wrote {path}. Edit it, then run: qaoi solve {shlex.quote(str(path))}")


def _list_examples(as_json: bool) -> None:
    rows = [(name, examples.describe(name)) for name in examples.NAMES]
    if as_json:
        print_json([{"name": name, "description": text} for name, text in rows])
    else:
        print_table(["example", "what it is"], rows, text_columns=2)
        click.echo("\nWrite one with: qaoi init EXAMPLE [PATH]")
