"""`qaoi solve`"""

from typing import TYPE_CHECKING

import click

from qaoi.cli.common import (
    format_age,
    print_facts,
    print_json,
    print_table,
    qaoi_command,
    scenario_argument,
)

if TYPE_CHECKING:
    from qaoi.appraisal import Appraisal
    from qaoi_offline.site.scenario import Scenario
    from qaoi_offline.solver.policy import Policy


@qaoi_command
@scenario_argument
@click.option(
    "--method",
    type=click.Choice(["structured", "textbook"]),
    default="structured",
    show_default=True,
    help="textbook is plain policy iteration, as a reference for small stationary models.",
)
def command(scenario: "Scenario", method: str, as_json: bool) -> None:
    """Find the optimal policy, and show what it achieves beside the baselines."""
    from qaoi.appraisal import Appraisal
    from qaoi_offline.solver.baselines import BASELINES
    from qaoi_offline.solver.solve import solve

    policy = solve(scenario, method)
    metrics, appraisal = policy.metrics, Appraisal.of(policy)
    assert policy.certificate is not None
    if as_json:
        print_json(
            {
                **metrics.summary(),
                "slot_s": float(scenario.timeline.slot_s),
                "gap": policy.certificate.gap_slots,
                "age_cap": policy.certificate.age_cap,
                "route": policy.certificate.route,
                **appraisal.summary(),
            }
        )
        return
    click.echo(f"{_heading(policy)}\n\n{appraisal.headline()}\n")
    _print_comparison(appraisal)
    click.echo()
    print_table(None, list(BASELINES.items()), text_columns=2)
    print_facts(appraisal.facts())
    gap = policy.certificate.gap_slots
    within = f"{gap:,.0f}" if gap >= 10 else f"{gap:{'.2g' if gap >= 1e-3 else '.0e'}}"
    click.echo(
        f"\nWithin {within} slots of the optimum. The age cap of "
        f"{policy.certificate.age_cap:,} slots is reached with probability {metrics.cap_mass:.1g}."
    )


def _heading(policy: "Policy") -> str:
    from qaoi.appraisal import describe_tolerance
    from qaoi_offline.base.timeline import iso_utc
    from qaoi_offline.base.units import format_seconds

    scenario, timeline = policy.scenario, policy.scenario.timeline
    settings = scenario.settings.policy
    goal = "least age at query" if settings.objective == "qaoi" else "least age over all slots"
    if policy.model.outages:
        goal += " that the search finds"
    elif settings.discount is not None:
        goal += f", discounted by {settings.discount:g}"
    if tolerance := describe_tolerance(scenario):
        goal += f", to within {tolerance}"
    span = "long-run figures"
    if scenario.is_calendar:
        span = f"{iso_utc(timeline.start)} to {iso_utc(timeline.end)}"
    return f"{scenario.path}: {goal}\nSlots of {format_seconds(float(timeline.slot_s))}, {span}"


def _print_comparison(appraisal: "Appraisal") -> None:
    from qaoi_offline.base.units import format_seconds
    from qaoi_offline.solver.metrics import PERCENTILES

    timeline = appraisal.policy.scenario.timeline
    leading = {"optimal": appraisal.leading, **appraisal.leading_baselines}
    header = ["policy", *["lasting age"] * appraisal.lasting_differs, "age at query"]
    header += [*(f"p{p}" for p in PERCENTILES), "age overall", "attempts/day"]
    slot_s, rows = float(timeline.slot_s), []
    for name, metrics in {"optimal": appraisal.policy.metrics, **appraisal.baselines}.items():
        if metrics is None:
            rows.append([name, *["-"] * (len(header) - 1)])
            continue
        lasting = format_seconds(each.qaoi * slot_s) if (each := leading[name]) else "-"
        rows.append(
            [
                name,
                *[lasting] * appraisal.lasting_differs,
                format_age(metrics.qaoi, slot_s),
                *(str(metrics.qaoi_distribution.percentile(p)) for p in PERCENTILES),
                f"{metrics.aoi:.2f}",
                f"{metrics.tx_rate * timeline.slots_per_day:.1f}",
            ]
        )
    print_table(header, rows)
    if appraisal.lasting_differs:
        click.echo(" All but the lasting age are over this plan's own dates.")
