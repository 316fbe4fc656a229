"""The options that say where a sweep or a fleet is computed."""

import functools
from typing import Any

import click

from qaoi.cli.common import Callback
from qaoi.explore.cluster import ClusterWorkers
from qaoi.explore.local import LocalWorkers, usable_cores
from qaoi_offline.base.errors import InputError


def workers_options(callback: Callback) -> Callback:
    """Add --jobs and --scheduler; passes `workers`."""

    @click.option(
        "-j",
        "--jobs",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Use N local processes, rather than one a core.",
    )
    @click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster.")
    @functools.wraps(callback)
    def run(jobs: int | None, scheduler: str | None, **arguments: Any) -> None:
        if scheduler is None:
            callback(workers=LocalWorkers(jobs or usable_cores()), **arguments)
        elif jobs or not scheduler.strip():
            raise InputError("--scheduler: give the cluster's address, and leave out --jobs")
        else:
            callback(workers=ClusterWorkers(scheduler), **arguments)

    return run
