"""`qaoi field`: what really happened, from a log."""

import sys
import textwrap
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qaoi.cli.common import (
    EXIT_FAILED,
    PATH,
    format_age,
    print_json,
    print_table,
    qaoi_command,
    scenario_argument,
    warn_if_misnamed,
)
from qaoi.cli.decode import date_options
from qaoi_offline.base.errors import InputError, log

if TYPE_CHECKING:
    from qaoi_codegen.bundle import Bundle
    from qaoi_field.review import ModemReview, Review
    from qaoi_field.traffic import Traffic
    from qaoi_offline.site.scenario import Scenario

_MODEMS_NAMED = 8


@qaoi_command
@partial(scenario_argument, or_bundle=True)
@click.argument("logs", metavar="LOG...", type=PATH, nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, metavar="FILE.html", help="Write a page too.")
@click.option("--modem", metavar="NAME", help="Only the modem whose name or IMEI holds this.")
@click.option("--since", metavar="TIME", help="Leave out what came before this UTC date or time.")
@click.option("--until", metavar="TIME", help="Count up to this time, or 'now', and no further.")
@click.option(
    "--check", is_flag=True, help="Exit with 1 if a node needs attention now, or at --until."
)
@date_options
def command(
    scenario: "Bundle | Scenario",
    logs: tuple[Path, ...],
    output: Path | None,
    modem: str | None,
    since: str | None,
    until: str | None,
    check: bool,
    day_first: bool | None,
    year_first: bool,
    as_json: bool,
) -> None:
    """Tell from a log whether a node is healthy, and how it compares with its plan.

    A LOG is anything that `qaoi decode` reads, from any firmware, or a CSV of attempts with the
    columns time and delivered.
    """
    from qaoi.explore.tasks import collected_warnings
    from qaoi_field import findings
    from qaoi_field.logs import read_logs
    from qaoi_field.review import Review
    from qaoi_field.traffic import by_modem, counts, describe_counts, warn_of_unread
    from qaoi_offline.base.files import refuse_foreign, write_atomically

    if output:
        from qaoi.report.field_page import field_page
        from qaoi.report.page import is_our_report

        refuse_foreign(output, is_our_report)
        warn_if_misnamed(output, ".html", ".htm")
    now = datetime.now(UTC).replace(microsecond=0)
    start, end = moment_of("--since", since, now), moment_of("--until", until, now)
    name = str(logs[0]) + (f" and {len(logs) - 1:,} more" if logs[1:] else "")
    with collected_warnings() as warnings:
        traffic = by_modem(entries := read_logs(logs, day_first, year_first))
        warn_of_unread(traffic, entries)
        found, chosen = counts(traffic, entries), chosen_modems(traffic, modem)
        # A node that has died adds nothing to its log, so a check must look at the clock.
        if check and not end and all(time < now for each in chosen for time in each.times):
            end = now
        review = Review.of(scenario, _timed(name, chosen, start, end), end)
        summary = review.summary()
    notes = [] if end else [findings.log_end(review, now)]
    if found != counts(each.traffic for each in review.modems):
        notes.append(f"In all, the log holds {describe_counts(found)}.")
    if output:
        write_atomically(output, field_page(review, Path(name).name, [*notes, *warnings]))
    if as_json:
        ago_s = (now - max(max(each.history.whole.times) for each in review.modems)).total_seconds()
        print_json(
            summary | {"counts": found, "log_ends_ago_s": ago_s, "page": output and str(output)}
        )
    else:
        _print_review(review, name, notes)
        click.echo(f"\nWrote {output}.\n" if output else "", nl=False)
    if check and review.needs_attention:
        sys.exit(EXIT_FAILED)


def moment_of(option: str, text: str | None, now: datetime) -> datetime | None:
    from qaoi_offline.inputs.dates import parse_moment

    if text is None or text.lower() == "now":
        return None if text is None else now
    try:
        moment = parse_moment(text)
    except ValueError:
        raise InputError(f"{option} {text}: write a date or a time, as 2026-07-24T08:30Z") from None
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def chosen_modems(traffic: list["Traffic"], modem: str | None) -> list["Traffic"]:
    if modem is None:
        return traffic
    chosen = [each for each in traffic if each.modem == modem]
    chosen = chosen or [each for each in traffic if modem.casefold() in each.modem.casefold()]
    if not chosen:
        names = ", ".join(each.modem for each in traffic[:_MODEMS_NAMED] if each.modem)
        mend = f"it has {names}" if names else "it names none, so leave this out"
        raise InputError(f"--modem {modem}: the log has no such modem; {mend}")
    return chosen


def _timed(
    name: str, traffic: Sequence["Traffic"], since: datetime | None, until: datetime | None
) -> list["Traffic"]:
    from qaoi_offline.base.timeline import iso_utc

    times = [time for each in traffic for time in each.times]
    if not times:
        raise InputError(f"{name}: no message or attempt in it has a time; give the provider's log")
    if untimed := sum(
        not r.time and r.kind != "damaged" for each in traffic for r in each.received
    ):
        log.warning(f"{name}: {untimed:,} of the messages have no time, so they count for no age")
    parts = []
    for each in traffic:
        if not (part := each.between(since, until)).times and since and until and since < until:
            # A modem that fell silent before --since is judged from its last session.
            part = each.between(max((t for t in each.times if t < since), default=since), until)
        parts += [part] * bool(part.times)
    if not parts:
        raise InputError(
            f"{name}: it runs from {iso_utc(min(times))} to {iso_utc(max(times))}, and nothing in "
            "it lies between --since and --until; change them"
        )
    if len(parts) > 1:
        log.warning(
            f"{name}: all {len(parts):,} modems are compared with one plan and its site; "
            "choose one with --modem"
        )
    return parts


def _print_review(review: "Review", name: str, notes: Sequence[str]) -> None:
    from qaoi_field import findings

    for each in review.modems:
        click.echo(f"{each.traffic.modem or name}: {findings.health(each)}")
    for text in notes:
        _say(text)
    for index, each in enumerate(review.modems):
        click.echo("\n" * bool(index))
        _print_modem(each, review, name)


def _print_modem(modem: "ModemReview", review: "Review", name: str) -> None:
    from qaoi_field import findings
    from qaoi_field.fit import CONFIDENCE
    from qaoi_offline.base.units import format_seconds
    from qaoi_offline.solver.metrics import PERCENTILES

    slot_s, advice = review.slot_s, modem.advice
    click.echo(f"{modem.traffic.modem or name}: {findings.span(modem)}")
    _say(findings.comparison(modem, review))
    click.echo()
    rows = [
        (
            row.name,
            format_age(row.mean, slot_s),
            *(format_seconds(each * slot_s) for each in row.percentiles),
            f"{row.messages_per_day:.1f}",
        )
        for row in findings.age_rows(modem, review)
    ]
    print_table(("", "age at query", *(f"p{p}" for p in PERCENTILES), "messages/day"), rows)
    click.echo()
    print_table(None, findings.facts(modem, review), text_columns=2)
    for text in (*findings.cautions(modem, review), advice.reason):
        click.echo()
        _say(text)
    if estimates := findings.estimates(advice):
        click.echo()
        print_table(("", "fitted", f"{CONFIDENCE:.0%} interval"), estimates)
    if advice.lines:
        click.echo(f"\n{advice.lines}\n")
        _say(findings.gain(advice, slot_s) or "")


def _say(text: str) -> None:
    click.echo(textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False))
