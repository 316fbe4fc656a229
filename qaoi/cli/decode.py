"""`qaoi decode`: read the node's messages."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qaoi.cli.common import (
    PATH,
    Callback,
    note,
    print_json,
    print_table,
    qaoi_command,
    warn_if_misnamed,
)
from qaoi_offline.base.errors import InputError, log

if TYPE_CHECKING:
    from qaoi_field.message import UpdateReport
    from qaoi_field.series import ReadingFormat, Sample
    from qaoi_field.traffic import Traffic

_FIRST_COLUMNS = ("sampled_at", "modem")
_LAST_COLUMNS = ("reading", "source", "time_guessed", "received_at", "flags")


def date_options(callback: Callback) -> Callback:
    order = click.option(
        "--day-first/--month-first",
        default=None,
        help="How to read a date such as 01/02/2026, if the log does not show it.",
    )
    year = click.option("--year-first", is_flag=True, help="Read 26-07-24 as a day of 2026.")
    return order(year(callback))


@qaoi_command
@click.argument("sources", metavar="HEX|FILE|FOLDER...", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, metavar="FILE.csv", help="Write every reading, once.")
@click.option("--format", "layout", metavar="STRUCT", help="Unpack readings, as '>hH' or text.")
@click.option("--columns", metavar="NAME,...", help="Name the values that --format gives.")
@date_options
def command(
    sources: tuple[str, ...],
    output: Path | None,
    layout: str | None,
    columns: str | None,
    day_first: bool | None,
    year_first: bool,
    as_json: bool,
) -> None:
    """Decode messages, and write their readings as a time series.

    A file is a provider's CSV export, what its webhook posted, its e-mails, DirectIP messages, one
    binary payload (.sbd), or text with one hex payload a line. It may be packed with gzip.
    """
    from qaoi.explore.spreadsheet import refuse_foreign_csv
    from qaoi_field.logs import read_logs
    from qaoi_field.series import series
    from qaoi_field.traffic import by_modem, counts, describe_counts, warn_of_unread

    reading_format = _reading_format(layout, columns)
    if output:
        refuse_foreign_csv(output, _LAST_COLUMNS)
        warn_if_misnamed(output, ".csv")
    traffic = by_modem(entries := read_logs(sources, day_first, year_first))
    warn_of_unread(traffic, entries)
    found = counts(traffic, entries)
    samples = series(traffic) if output or reading_format else []
    if reading_format:
        _check_sizes(reading_format, samples)
    if not output:
        _print_messages(traffic, reading_format, as_json)
        if sum(found.values()) > found["qaoi"] or not found["qaoi"]:
            note(f"Found {describe_counts(found)}.")
        return
    if not samples:
        raise InputError(
            f"{output}: not written, as there is no reading in {describe_counts(found)}; "
            + _why_no_reading(found)
        )
    _write(output, samples, reading_format)
    if as_json:
        print_json({"output": str(output), "readings": len(samples), "counts": found})
    else:
        click.echo(f"Wrote {len(samples):,} readings to {output}, from {describe_counts(found)}.")


def _why_no_reading(found: Mapping[str, int]) -> str:
    if found["qaoi"]:
        return (
            "each is flagged sensor_failed, so the node's qaoi_sensor.py is missing or its read() "
            "fails; mend that file or the sensor, and flash again"
        )
    if found["foreign"]:
        return "only qaoi's messages can be decoded, but `qaoi field` reads any firmware's log"
    if found["damaged"]:
        return "get the log from the provider again, and give it as it comes"
    if found.get("failed") or found["empty"]:
        return "no session brought a message, so check the node's modem and antenna"
    return "give the provider's log, which has the payloads"


def _reading_format(layout: str | None, columns: str | None) -> "ReadingFormat | None":
    from qaoi_field.series import ReadingFormat

    names = [name.strip() for name in columns.split(",")] if columns else []
    if taken := [name for name in names if name in _FIRST_COLUMNS + _LAST_COLUMNS]:
        raise InputError(f"--columns {columns}: the series has its own {taken[0]}; rename yours")
    if names and layout is None:
        raise InputError(f"--columns {columns}: add the readings' --format, such as '>hH'")
    return None if layout is None else ReadingFormat(layout, names)


def _check_sizes(reading_format: "ReadingFormat", samples: Sequence["Sample"]) -> None:
    size = reading_format.size
    others = [len(each.reading) for each in samples if size and len(each.reading) != size]
    if others and len(others) == len(samples):
        raise InputError(
            f"--format: it takes {size} bytes, and readings have {others[0]}; give the format "
            "that the sensor's read() packs with, or leave it out to see the bytes"
        )
    if others:
        log.warning(
            f"--format takes {size} bytes, and {len(others):,} of the readings have another size; "
            "they are given in hex alone"
        )


def _write(path: Path, samples: Sequence["Sample"], layout: "ReadingFormat | None") -> None:
    from qaoi.explore.spreadsheet import write_csv
    from qaoi_offline.base.timeline import iso_utc

    def row(sample: "Sample") -> dict[str, str | None]:
        values = (layout.values(sample.reading) if layout else None) or {}
        return {
            "sampled_at": iso_utc(sample.sampled_at),
            "modem": sample.modem,
            **{name: _text(value) for name, value in values.items()},
            # Without the prefix, a spreadsheet takes 0012 and 12e4 for numbers.
            "reading": f"0x{sample.reading.hex()}",
            "source": sample.source,
            "time_guessed": str(int(sample.time_guessed)),
            "received_at": iso_utc(sample.received_at) if sample.received_at else None,
            "flags": " ".join(sample.flags),
        }

    names = layout.names if layout else []
    write_csv(path, [*_FIRST_COLUMNS, *names, *_LAST_COLUMNS], map(row, samples))


def _text(value: str | int | float | None) -> str:
    return "" if value is None else str(value)


def _print_messages(
    traffic: Sequence["Traffic"], layout: "ReadingFormat | None", as_json: bool
) -> None:
    ours = [(received, each.modem) for each in traffic for received in each.ours]
    if not any(received.delivery.time for received, _ in ours):
        # Bare payloads stay in the order given, whichever modems they are from.
        ours.sort(key=lambda pair: pair[0].delivery.file)
    messages = [received.to_json(modem) for received, modem in ours]
    for message in messages if layout else ():
        for each in (message, *message.get("backlog", ())):
            each["values"] = layout and layout.values(bytes.fromhex(each["reading"]))
    if as_json:
        print_json(messages)
        return
    header = [
        "modem",
        "sequence",
        "sampled at",
        "flags",
        "plan",
        "update",
        "reading",
        *(layout.names if layout else ()),
    ]
    rows = []
    for each, (received, _) in zip(messages, ours, strict=True):
        report = received.message.update if received.message else None
        notes = " ".join(each["flags"]) or "-", report.plan if report else "-", _progress(report)
        rows.append([each.get("modem", ""), str(each["sequence"]), *_cells(each, notes)])
        for earlier in each.get("backlog", ()):
            flag = "time_guessed" if earlier["time_guessed"] else "-"
            rows.append(["", "", *_cells(earlier, (flag, "", ""))])
    hidden = {0} if len({each.get("modem") for each in messages}) < 2 else set()
    hidden |= set() if any("update" in each for each in messages) else {4, 5}
    header, *rows = ([c for at, c in enumerate(row) if at not in hidden] for row in (header, *rows))
    if rows:
        print_table(header, rows, text_columns=7 - len(hidden))


def _progress(report: "UpdateReport | None") -> str:
    if not report:
        return "-"
    words = [] if report.phase == "idle" else [report.phase]
    if report.first_missing is not None:
        words.append(f"{report.first_missing + len(report.held_after)} held")
    words += [f"{report.ignored} ignored"] * bool(report.ignored)
    return ", ".join(words) or "-"


def _cells(reading: Mapping[str, Any], notes: Sequence[str]) -> list[str]:
    values = (reading.get("values") or {}).values()
    return [reading["sampled_at"], *notes, reading["reading"], *map(_text, values)]
