"""`qaoi hil`: test a deployed node against the solver's policy."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qaoi.cli.common import (
    EXIT_FAILED,
    PATH,
    format_age,
    print_json,
    print_table,
    qaoi_command,
    target_option,
)
from qaoi.cli.hil_c import judge_c_library
from qaoi.cli.progress import progress_bar
from qaoi_hil.faults import Fault
from qaoi_hil.hardware.chip import CHIPS, DEFAULT_CHIP
from qaoi_offline.base.units import format_seconds, parse_number

if TYPE_CHECKING:
    from qaoi_hil import Verdict


_TOTALS = {
    "wake_ups": "wake-ups",
    "state_writes": "writes of the state",
    "listens": "listens for the time",
    "sends_off_plan": "sends off the plan",
}


def _fraction(context: click.Context, option: click.Parameter, text: str) -> float:
    for unit, size in (("%", 1e-2), ("ppm", 1e-6)):
        if text.strip().lower().endswith(unit):
            with suppress(ValueError):
                return parse_number(text.strip()[: -len(unit)].strip()) * size
    raise click.BadParameter(f'{text!r} is no percentage; write it like "1%", "-0.5%" or "200ppm"')


@qaoi_command
@click.argument("folder", metavar="DIR", type=PATH)
@target_option("With c, compile the bundle's C library here and judge that instead.")
@click.option("--port", help="A flashed board's serial port.  [default: a new virtual board]")
@click.option(
    "--wait", "wait_s", default=0, metavar="SECONDS", help="Keep trying for a board that is asleep."
)
@click.option(
    "--slots", type=int, help="Slots to play.  [default: a minute's worth; five with --port]"
)
@click.option("--seed", type=int, default=0, show_default=True, help="Fixes all that is random.")
@click.option(
    "--faults",
    multiple=True,
    metavar="A,B",
    help=f"'all' (up to rtc-failure), or any of: {', '.join(Fault)}.",
)
@click.option(
    "--chip",
    type=click.Choice(list(CHIPS), case_sensitive=False),
    default=DEFAULT_CHIP,
    show_default=True,
    help="Whose clocks, sleep and watchdog to play.",
)
@click.option(
    "--drift",
    default="0%",
    callback=_fraction,
    help="Run the sleep clock this fast, or slow: -1%. Up to 10%.",
)
@click.option("--wander", default="0%", callback=_fraction, help="Swing that by day and night.")
@click.option(
    "--truth", type=PATH, help="Play the channel of this scenario, or these elements or windows."
)
@click.option(
    "--update", type=PATH, metavar="NEW", help="Send this bundle's plan by downlink meanwhile."
)
@click.option(
    "--drills/--no-drills",
    default=None,
    help="End with a short run for each hardship.  [default: without --slots and --update]",
)
@click.option(
    "--energy-file/--no-energy-file", default=True, help="Whether the board has qaoi_energy.py."
)
@click.option(
    "--network-time/--no-network-time",
    default=True,
    help="Whether your own radio hears the time.",
)
@click.option("--sensor", type=PATH, metavar="FILE.py", help="Read your own sensor file.")
@click.option("--log", type=PATH, metavar="FILE.csv", help="Write the deliveries as Rock7 does.")
@click.option("--trace", type=PATH, metavar="FILE.csv", help="Record every slot.")
def command(folder: Path, target: str, as_json: bool, **options: Any) -> None:
    """Play a sky, a budget and faults to the flashed node, and judge every decision."""
    if target == "c":
        judge_c_library(folder, as_json, options)
        return
    from qaoi_hil import run

    with progress_bar("Playing slots", quarters_only=True) as progress:
        verdict = run(folder, progress=progress, expect=_expect, **options)
    if as_json:
        print_json(verdict.to_json())
    else:
        click.echo(f"{'PASSED' if verdict.passed else 'FAILED'}: plan {verdict.plan_id}")
        rows = [*_counts(verdict), *_ages(verdict), *_update(verdict), *_outlook(verdict)]
        print_table(None, rows, text_columns=2)
        click.echo("Not judged:")
        for each in verdict.not_judged:
            click.echo(f"- {each.what}: {each.why}")
    if not verdict.passed:
        click.echo(f"\n{verdict.explain()}", err=as_json)
        sys.exit(EXIT_FAILED)


def _expect(seconds: float) -> None:
    rounded_s = max(round(seconds / 5) * 5, 5) if seconds < 90 else round(seconds / 60) * 60
    click.echo(f"This test will take about {format_seconds(rounded_s)}.", err=True)


def _counts(verdict: "Verdict") -> list[tuple[str, str]]:
    runs = f" in {verdict.runs} runs" if verdict.runs > 1 else ""
    sends = f"{verdict.attempts:,} sent, {verdict.deliveries:,} delivered"
    if verdict.fallback_attempts:
        sends += f"; {verdict.fallback_attempts:,} sent on the fallback"
    rows = [
        ("slots", f"{verdict.slots:,}{runs}, seed {verdict.seed}"),
        ("decisions checked", f"{verdict.decisions:,}, with {verdict.mismatches:,} mismatches"),
        ("messages", sends),
        ("tokens overspent", f"{verdict.overspent:,}"),
    ]
    for name, label in _TOTALS.items():
        if (total := verdict.totals[name]).count:
            rows.append((label, f"{total.count:,.0f}; the bound is {total.bound:,.0f}"))
    if verdict.faults:
        rows.append(("faults", ", ".join(f"{n} {name}" for name, n in verdict.faults.items())))
    if verdict.drills:
        rows.append(("drills", f"{len(verdict.drills)}, each a short run with one hardship"))
    if timed := verdict.readings:
        fates = f"{timed.arrived:,} arrived, {timed.dropped:,} dropped"
        rows.append(("readings on the timer", f"{timed.taken:,} taken, {fates}"))
    rows.append(("longest silence", format_seconds(verdict.longest_silence * verdict.slot_s)))
    return rows


def _update(verdict: "Verdict") -> Iterator[tuple[str, str]]:
    if not (update := verdict.update):
        return
    yield "update", f"to plan {update.plan_id}: {update.state.replace('_', ' ')}"
    cost = f"{update.credits:,} credits, {update.mah:.2g} mAh"
    yield "downlink", f"{update.messages:,} queued for {update.parts:,} needed: {cost}"
    yield "took over", update.took_over_at or "never"
    if update.went_back_at:
        yield "went back", update.went_back_at
    yield "new plan, predicted", format_age(update.predicted_qaoi, update.slot_s)
    if update.qaoi is not None:
        yield "new plan, measured", format_age(update.qaoi, update.slot_s)


def _outlook(verdict: "Verdict") -> Iterator[tuple[str, str]]:
    from qaoi_offline.site.battery import format_days

    if verdict.fallback_from and verdict.fallback_qaoi and not verdict.update:
        age = format_age(verdict.fallback_qaoi, verdict.slot_s)
        yield f"on the fallback, from {verdict.fallback_from[:10]}", age
    if (power := verdict.power) and power.life_days:
        charges = (
            f"{power.mah_per_day:.3g} mAh measured, {power.predicted_mah_per_day:.3g} predicted"
        )
        yield "charge a day", f"{charges}: {power.difference}" if power.difference else charges
        yield (
            "battery life",
            f"{format_days(power.life_days)}, at {power.attempt_charge_as:.2g} As an attempt",
        )


def _ages(verdict: "Verdict") -> list[tuple[str, str]]:
    def age(slots: float) -> str:
        return format_age(slots, verdict.slot_s)

    predicted, measured = "predicted age at query", "measured"
    if verdict.update:
        predicted, measured = "old plan, predicted", "both plans, measured"
    rows = [(predicted, age(verdict.predicted_qaoi))]
    if stale := verdict.stale_plan:
        rows += [
            ("this plan under the true passes", age(stale.qaoi)),
            ("a plan made for them", age(stale.fresh_qaoi)),
            ("cost of the stale plan", f"{stale.qaoi - stale.fresh_qaoi:+.2f} slots"),
        ]
    if verdict.qaoi is None:
        return [*rows, (measured, "no query fell in the test; play more slots")]
    rows.append((measured, f"{age(verdict.qaoi)} over {verdict.queries:,} queries"))
    if verdict.qaoi_without_faults is not None:
        rows += [
            ("the same test without faults", age(verdict.qaoi_without_faults)),
            ("cost of the faults", f"{verdict.qaoi - verdict.qaoi_without_faults:+.2f} slots"),
        ]
        if verdict.qaoi_bound is not None:
            rows.append(("bound under these faults and drift", age(verdict.qaoi_bound)))
    elif verdict.qaoi_interval:
        low, high = verdict.qaoi_interval
        rows.append((f"{verdict.confidence:.1%} interval", f"{low:.2f} to {high:.2f} slots"))
    return rows
