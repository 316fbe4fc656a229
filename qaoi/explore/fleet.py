"""One bundle a site. Passes are found here, for all sites at once; workers solve and compile."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from qaoi.explore.old_bundle import bundle_before_a_build
from qaoi.explore.sites import SUMMARY_FILE, FleetSite
from qaoi.explore.spreadsheet import refuse_foreign_csv, write_csv
from qaoi.explore.tasks import Task, TaskResult, Workers, attempt
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.folder import bundle_to_replace, write_folder
from qaoi_codegen.manifest import MANIFEST, Manifest
from qaoi_offline.base.arrays import Floats
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.site.contacts import slot_losses_for_sites
from qaoi_offline.site.scenario import Scenario

_OF_THE_BUNDLE = (
    "name",
    "folder",
    "plan_id",
    "passes",
    "qaoi",
    "qaoi_minutes",
    "messages_per_day",
    "table_bytes",
    "bundle_bytes",
)
_OF_THE_BASELINE = ("best_baseline", "best_baseline_qaoi")
_FIGURES = ("attempts_per_day", "deliveries_per_day", "old_plan_qaoi", "old_plan_holds")
SUMMARY_COLUMNS = (*_OF_THE_BUNDLE, *_FIGURES, "error")
COMPARED_COLUMNS = (*_OF_THE_BUNDLE, *_OF_THE_BASELINE, *_FIGURES, "lasting_qaoi", "error")
# Those that earlier releases wrote, so that their files are still known as ours.
_EARLIER_COLUMNS = (*_OF_THE_BUNDLE, "error"), (*_OF_THE_BUNDLE, *_OF_THE_BASELINE, "error")
# Half a gigabyte of losses. A larger fleet is propagated once for each such batch.
_SLOTS_A_BATCH = 2**26

_Inputs = tuple[Scenario, Floats] | InputError
"""A site's scenario and its loss by slot, or why it has none."""


@dataclass(frozen=True)
class Built:
    """A site with its bundle's manifest, or with why it got none."""

    site: FleetSite
    manifest: Manifest | None = None
    figures: Mapping[str, Any] = field(default_factory=dict)
    """The summary's columns that the manifest does not tell."""
    error: str | None = None

    def summary(self, is_compared: bool = False) -> dict[str, Any]:
        row = dict.fromkeys(_columns(is_compared)) | {"name": self.site.name, "error": self.error}
        if (manifest := self.manifest) is None:
            return row
        return row | {
            "folder": self.site.folder,
            "plan_id": manifest.plan_id,
            "passes": manifest.passes,
            "qaoi": manifest.predicted.qaoi,
            "qaoi_minutes": manifest.predicted.qaoi * manifest.slot_s / 60,
            "messages_per_day": manifest.predicted.tx_rate * 86400 / manifest.slot_s,
            "table_bytes": manifest.table_bytes,
            "bundle_bytes": manifest.bundle_bytes,
            **self.figures,
        }


def build_fleet(
    sites: Sequence[FleetSite],
    folder: Path,
    workers: Workers,
    progress: Callable[[int, int], None],
    is_compared: bool = False,
    target: str = "micropython",
) -> list[Built]:
    """Write each site's bundle and the summary into `folder`, compared with baselines or not."""
    _check_fleet_folder(folder)
    built: dict[int, Built] = {}

    def finish(number: int, outcome: TaskResult) -> None:
        built[number] = _store(sites[number], folder, outcome)
        progress(len(built), len(sites))

    def tasks() -> Iterator[tuple[int, Task]]:
        for number, found in _site_inputs(sites, folder):
            if isinstance(found, InputError):
                finish(number, TaskResult(error=str(found)))
            else:
                old = bundle_before_a_build(sites[number].path_in(folder))
                yield number, partial(site_bundle, *found, old, is_compared, target)

    with closing(workers.run(tasks())) as outcomes:
        for number, outcome in outcomes:
            finish(number, outcome)
    fleet = [built[number] for number in range(len(sites))]
    rows = (each.summary(is_compared) for each in fleet)
    write_csv(folder / SUMMARY_FILE, _columns(is_compared), rows)
    return fleet


def site_bundle(
    scenario: Scenario, slot_losses: Floats, old: Bundle | None, is_compared: bool, target: str
) -> tuple[dict[str, bytes], dict[str, Any]]:
    from qaoi.appraisal import warn_of_budgets
    from qaoi.explore.replacement import Replacement
    from qaoi_codegen.build import bundle_files
    from qaoi_offline.solver.airtime import Airtime
    from qaoi_offline.solver.baselines import best_baseline, compare
    from qaoi_offline.solver.battery_life import estimate
    from qaoi_offline.solver.lasting import Lasting
    from qaoi_offline.solver.processes import build_model
    from qaoi_offline.solver.solve import solve

    policy = solve(scenario, model=build_model(scenario, slot_losses))
    # A long run takes a year of passes, which for most fleets is far more than their plans do.
    lasting = Lasting.if_any(policy) if is_compared else None
    battery = estimate(policy, lasting.metrics.tx_rate if lasting else None)
    warn_of_budgets(scenario, Airtime.of(lasting or Lasting.unchanged(policy)), battery)
    files, per_day = bundle_files(policy, target), scenario.timeline.slots_per_day
    figures: dict[str, Any] = {
        "attempts_per_day": policy.metrics.tx_rate * per_day,
        "deliveries_per_day": policy.metrics.delivery_rate * per_day,
    }
    if lasting:
        figures["lasting_qaoi"] = lasting.metrics.qaoi
    if is_compared and (best := best_baseline(compare(policy))):
        figures |= {"best_baseline": best[0], "best_baseline_qaoi": best[1].qaoi}
    if old:
        change = Replacement.of(old.policy, old.fallback, policy)
        figures |= {"old_plan_qaoi": change.qaoi, "old_plan_holds": change.holds}
    return files, figures


def _columns(is_compared: bool) -> tuple[str, ...]:
    return COMPARED_COLUMNS if is_compared else SUMMARY_COLUMNS


def _check_fleet_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; name a folder for the fleet")
    if (folder / MANIFEST).is_file():
        raise InputError(f"{folder}: this is one site's bundle; name another folder for the fleet")
    refuse_foreign_csv(folder / SUMMARY_FILE, SUMMARY_COLUMNS, COMPARED_COLUMNS, *_EARLIER_COLUMNS)
    folder.mkdir(parents=True, exist_ok=True)


def _site_inputs(sites: Sequence[FleetSite], folder: Path) -> Iterator[tuple[int, _Inputs]]:
    batch: dict[int, Scenario] = {}
    slots = 0
    for number, site in enumerate(sites):
        try:
            if isinstance(site.scenario, InputError):
                raise site.scenario
            _check_site_folder(site.path_in(folder))
        except InputError as error:
            yield number, error
            continue
        batch[number] = site.scenario
        if (slots := slots + site.scenario.timeline.slots) >= _SLOTS_A_BATCH:
            yield from _batch_inputs(batch)
            batch, slots = {}, 0
    yield from _batch_inputs(batch)


def _check_site_folder(folder: Path) -> None:
    try:
        if folder.is_symlink():
            raise InputError(f"{folder}: this link could lead out of the fleet's folder; remove it")
        bundle_to_replace(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot read it: {error.strerror}") from None


def _batch_inputs(batch: Mapping[int, Scenario]) -> Iterator[tuple[int, _Inputs]]:
    all_losses = slot_losses_for_sites(list(batch.values()))
    for (number, scenario), losses in zip(batch.items(), all_losses, strict=True):
        yield number, losses if isinstance(losses, InputError) else (scenario, losses)


def _store(site: FleetSite, fleet_folder: Path, outcome: TaskResult) -> Built:
    for warning in outcome.warnings:
        log.warning(f"{site.place}: {warning.removeprefix(f'{site.place}: ')}")
    if outcome.error is None:
        files, figures = outcome.value
        outcome = attempt(partial(_write_bundle, site.path_in(fleet_folder), files))
    if outcome.error is None:
        return Built(site, outcome.value, figures)
    return Built(site, error=f"{site.place}: {outcome.error.removeprefix(f'{site.place}: ')}")


def _write_bundle(folder: Path, files: Mapping[str, bytes]) -> Manifest:
    write_folder(folder, files)
    return Manifest.read(folder)
