"""Scenario -> the report's HTML."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np
import tomli_w
from markupsafe import Markup
from matplotlib.figure import Figure

from qaoi.appraisal import Appraisal, describe_tolerance
from qaoi.explore.tasks import collected_warnings, release
from qaoi.plot_style import POLICY_COLOURS, styled
from qaoi.report.ages import TypicalRun, draw_ccdf
from qaoi.report.drawing import NARROW, WIDE, Canvas, inline_svg
from qaoi.report.measurement import Measurement
from qaoi.report.months import MonthChart
from qaoi.report.strips import StripChart
from qaoi.report.thresholds import ThresholdMap
from qaoi_codegen.build import bundle_files
from qaoi_codegen.bundle import SCENARIO_FILE, Bundle
from qaoi_codegen.manifest import MANIFEST, Manifest, digest
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.progress import stage
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.battery import format_capacity, format_days
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.portable import store_scenario
from qaoi_offline.solver.baselines import BASELINES, baseline
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.lasting import Lasting
from qaoi_offline.solver.metrics import PERCENTILES, Metrics
from qaoi_offline.solver.policy import Policy
from qaoi_offline.solver.solve import solve
from qaoi_offline.solver.stationary.model import StationaryModel

_GENERATOR = '<meta name="generator" content="qaoi'


class Report(NamedTuple):
    page: str
    appraisal: Appraisal
    summary: dict[str, Any]
    """The page's main figures, for JSON."""


def is_our_report(content: bytes) -> bool:
    return _GENERATOR.encode() in content[:500]


def report(source: Scenario | Bundle, measurement: Measurement | None) -> Report:
    with collected_warnings() as warnings:
        policy = source.policy if isinstance(source, Bundle) else solve(source)
        scenario = policy.scenario
        manifest, obstacle = (
            (source.manifest, None) if isinstance(source, Bundle) else _deployment(policy)
        )
        optimal, appraisal = policy.metrics, Appraisal.of(policy, manifest)
    is_other_plan = measurement is not None and _is_other_plan(measurement, optimal, manifest)
    if is_other_plan:
        log.warning(
            "the harness result is of another plan; to report on the tested one, give its bundle"
        )
    results = {"optimal": optimal} | {
        name: each for name, each in appraisal.baselines.items() if each
    }
    leading = {"optimal": appraisal.leading, **appraisal.leading_baselines}
    lasting, at_query = appraisal.lasting or Lasting.unchanged(policy), optimal.qaoi_distribution
    if appraisal.lasting_differs:
        at_query = lasting.run.ages(lasting.policy)
    slot_s = float(scenario.timeline.slot_s)
    with stage("Drawing"):
        figures = _figures(appraisal, results)
    page = template("report.html.jinja").render(
        version=release(),
        scenario=scenario,
        document=tomli_w.dumps(scenario.document),
        optimal=optimal,
        appraisal=appraisal,
        zone=scenario.settings.zone,
        results=results,
        leading={name: each for name, each in leading.items() if each},
        lasting=lasting.metrics,
        at_query=at_query,
        tolerance=describe_tolerance(scenario),
        baselines=BASELINES,
        percentiles=PERCENTILES,
        colours=POLICY_COLOURS,
        manifest=manifest,
        obstacle=obstacle,
        intricate_rows=int((np.diff(policy.rules.offsets) > 1).sum()),
        measurement=measurement,
        is_other_plan=is_other_plan,
        warnings=warnings,
        slot_s=slot_s,
        **figures,
    )
    summary = {
        **optimal.summary(),
        **appraisal.summary(),
        "table_bytes": manifest and manifest.table_bytes,
        "months": figures["months"] and figures["months"].summary(),
    }
    return Report(page, appraisal, summary)


def _deployment(policy: Policy) -> tuple[Manifest | None, str | None]:
    """The manifest that a build gave or would give, or else why there can be no build."""
    if built := _own_manifest(policy):
        return built, None
    try:
        with stage("Building"):
            return Manifest.model_validate_json(bundle_files(policy)[MANIFEST]), None
    except InputError as error:
        return None, str(error)


def _own_manifest(policy: Policy) -> Manifest | None:
    """Of the bundle whose scenario this is. An earlier release gave it another id and size."""
    path = policy.scenario.path
    try:
        manifest = Manifest.read(path.parent)
    except InputError:
        return None
    is_same = all(
        manifest.hashes.get(name) == digest(content)
        for name, content in store_scenario(policy.scenario)[1].items()
    ) and np.isclose(manifest.predicted.qaoi, policy.metrics.qaoi, rtol=1e-3)
    return manifest if is_same and path.name == SCENARIO_FILE else None


def _is_other_plan(measurement: Measurement, optimal: Metrics, manifest: Manifest | None) -> bool:
    if measurement.plan_id and manifest:
        return measurement.plan_id != manifest.plan_id
    return not np.isclose(measurement.predicted_qaoi, optimal.qaoi, rtol=1e-3)


def _figures(appraisal: Appraisal, results: Mapping[str, Metrics]) -> dict[str, Any]:
    policy, zone = appraisal.policy, appraisal.policy.scenario.settings.zone
    model, policies = policy.model, {"optimal": policy}
    if best := appraisal.best_baseline:
        policies[best] = baseline(policy.scenario, model, best)
    shown = {name: results[name] for name in policies}
    if isinstance(model, CalendarModel):
        assert policy.metrics.send_probability is not None
        timeline = StripChart.of_calendar(model, policy.metrics.send_probability, zone)
        thresholds = ThresholdMap.of_calendar(policy, model)
        months = MonthChart.of(model, shown, zone)
    else:
        assert isinstance(model, StationaryModel)
        timeline = StripChart.of_stationary(policy, model)
        thresholds, months = ThresholdMap.of_stationary(policy, model), None
    run = TypicalRun.of(policies, {name: metrics.qaoi for name, metrics in shown.items()})
    drawings: dict[str, Callable[[Canvas], Figure]] = {
        "timeline": timeline.draw,
        "thresholds": thresholds.draw,
        "ccdf": partial(draw_ccdf, results, float(model.timeline.slot_s)),
        "run": run.draw,
    }
    if months:
        drawings["months"] = months.draw
    with styled():
        plots: dict[str, dict[str, Markup]] = {
            name: {each.name: inline_svg(draw(each), name + each.name) for each in (WIDE, NARROW)}
            for name, draw in drawings.items()
        }
    return {"plots": plots, "timeline": timeline, "thresholds": thresholds, "months": months}


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qaoi.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        duration=lambda seconds: format_seconds(float(seconds)).replace(" ", "\u00a0"),
        count=_count,
        code=_with_code,
        size=lambda size: f"{size:,} bytes" if size < 10_000 else f"{size / 1000:,.0f}\u00a0KB",
        capacity=format_capacity,
        days=format_days,
    )
    return environment.get_template(name)


def _with_code(text: str) -> Markup:
    """A sentence for the terminal: backticks mark code, and a time stays on one line."""
    parts = re.split(r"`([^`]+)`", re.sub(r"(?<=\d) (?=(s|min|h|d)\b)", "\u00a0", text))
    return Markup().join(
        Markup("<code>{}</code>").format(part) if index % 2 else part
        for index, part in enumerate(parts)
    )


def _count(value: float) -> str:
    if value < 1:
        return f"{float(value):.2g}"
    return f"{float(value):,.{0 if value >= 100 else 1}f}"
