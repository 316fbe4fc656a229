"""`qaoi hil --target c`"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from qaoi.cli.common import EXIT_FAILED, print_json, print_table
from qaoi_offline.base.errors import InputError


def judge_c_library(folder: Path, as_json: bool, options: Mapping[str, Any]) -> None:
    from qaoi_hil.c_target.judge import judge

    context = click.get_current_context()
    for option in context.command.params:
        name = option.name or ""
        is_given = context.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if is_given and name in options.keys() - {"slots", "seed"}:
            raise InputError(
                f"{'/'.join(option.opts + option.secondary_opts)} is for qaoi's own node; with "
                "--target c the clock, sleep and radio are yours, so give only --slots and --seed"
            )
    verdict = judge(folder, options["slots"], options["seed"])
    if as_json:
        print_json(verdict.to_json())
    else:
        click.echo(f"{'PASSED' if verdict.passed else 'FAILED'}: plan {verdict.plan_id}, in C")
        rows = [
            ("compiler", verdict.compiler),
            ("slots", f"{verdict.slots:,}, seed {verdict.seed}"),
            ("messages", f"{verdict.attempts:,} sent, {verdict.alarms:,} of them alarms"),
            ("checked", f"{verdict.decisions:,} decisions and {verdict.lookups:,} table lookups"),
            ("mismatches", f"{verdict.mismatches:,}"),
        ]
        print_table(None, rows, text_columns=2)
    if not verdict.passed:
        click.echo(verdict.explain(), err=as_json)
        sys.exit(EXIT_FAILED)
