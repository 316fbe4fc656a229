"""Solves what the chosen figures need, and writes each as PNG, PDF and CSV."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from matplotlib.figure import Figure

from qaoi.explore.spreadsheet import refuse_foreign_csv, write_csv
from qaoi.paper.chart import Chart
from qaoi.paper.settings import Result, Results, Setting
from qaoi.plot_style import is_our_plot, render, styled
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import refuse_foreign, write_atomically

_IMAGE_FORMATS = ("png", "pdf")
_MAX_THREADS = 8


def files_of(chart: Chart, folder: Path) -> dict[str, Path]:
    return {kind: folder / f"{chart.name}.{kind}" for kind in (*_IMAGE_FORMATS, "csv")}


def write_charts(charts: Sequence[Chart], folder: Path, report: Callable[[int, int], None]) -> None:
    """`report(done, total)` counts solves and drawings."""
    _require_free(charts, folder)
    total = len({setting for chart in charts for setting in chart.settings()}) + len(charts)
    results: dict[Setting, Result] = {}
    # The compiled sweeps release the interpreter's lock, so threads solve side by side.
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS))
    try:
        for drawn, chart in enumerate(charts):
            missing = [each for each in dict.fromkeys(chart.settings()) if each not in results]
            for setting, result in zip(missing, pool.map(Setting.solve, missing), strict=True):
                results[setting] = result
                report(len(results) + drawn, total)
            _write(chart, results, files_of(chart, folder))
            report(len(results) + drawn + 1, total)
    finally:
        pool.shutdown(cancel_futures=True)


def _require_free(charts: Sequence[Chart], folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; name a folder for the figures")
    for chart in charts:
        paths = files_of(chart, folder)
        refuse_foreign_csv(paths["csv"], chart.columns)
        for kind in _IMAGE_FORMATS:
            refuse_foreign(paths[kind], is_our_plot)


def _write(chart: Chart, results: Results, paths: dict[str, Path]) -> None:
    with styled():
        figure = Figure(chart.size_inches)
        figure.suptitle(chart.title, fontweight="bold")
        rows = [dict(zip(chart.columns, row, strict=True)) for row in chart.draw(figure, results)]
        for kind in _IMAGE_FORMATS:
            write_atomically(paths[kind], render(figure, kind))
    write_csv(paths["csv"], chart.columns, rows)
