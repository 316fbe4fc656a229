"""Policy -> bundle: pack, render, compile, check, and only then write."""

import json
from collections.abc import Sequence
from pathlib import Path

from qaoi_codegen import archive
from qaoi_codegen.bundle import (
    C_FOLDER,
    COMPILED_FOLDER,
    FALLBACK_FILE,
    MAIN_FILE,
    POLICY_FILE,
    SOURCE_FOLDER,
    Bundle,
)
from qaoi_codegen.c_library import c_library, check_followable
from qaoi_codegen.check import check_table
from qaoi_codegen.compiler import mpy_version
from qaoi_codegen.feasibility import check_deployable
from qaoi_codegen.folder import write_folder
from qaoi_codegen.manifest import FORMAT, MANIFEST, Manifest, Prediction, digest
from qaoi_codegen.modules import Module, firmware_modules, listing, plan_modules, render
from qaoi_codegen.packing import pack, page_cycle
from qaoi_codegen.safeguards import safeguards_for
from qaoi_codegen.table_file import table_file
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.progress import stage
from qaoi_offline.site.scenario.portable import store_scenario
from qaoi_offline.solver.fallback import fallback_for, outlook
from qaoi_offline.solver.policy import Policy, evaluate

_FALLBACK_SPAN = 120  # It is seldom used, so it gets a small buffer.
# What `qaoi_node.standalone` needs of the firmware, for a node that is not ours.
_SCHEDULE_MODULES = ("__init__", "page", "table", "schedule", "standalone")


def build(policy: Policy, folder: str | Path, target: str = "micropython") -> Bundle:
    """Write the bundle for `policy` to `folder`, replacing an earlier bundle there.

    The `target` "c" adds the schedule as a C library.
    """
    folder = Path(folder)
    write_folder(folder, bundle_files(policy, target))
    return Bundle.open(folder)


def bundle_files(policy: Policy, target: str = "micropython") -> dict[str, bytes]:
    """Every file of the bundle, the manifest included, by its path in the folder."""
    if target not in ("micropython", "c"):
        raise InputError(f'target={target!r}: choose "micropython" or "c"')
    if target == "c":
        check_followable(policy)
    check_deployable(policy)
    fallback, safeguards = fallback_for(policy), safeguards_for(policy)
    with stage("Packing the tables"):
        table = table_file(pack(policy.rules, page_cycle(policy)), "qaoi_table.bin")
        spare = table_file(pack(fallback.rules, _FALLBACK_SPAN), "qaoi_fallback.bin")
    decisions_checked = check_table(policy.rules, table) + check_table(fallback.rules, spare)
    firmware = firmware_modules(policy.scenario.settings.node)
    plan_id, plans = plan_modules(policy, table, spare, fallback.rhythm, safeguards, firmware)
    modules, tables = [*firmware, *plans], {each.name: each.content for each in (table, spare)}

    document, files = store_scenario(policy.scenario)
    files |= _board_files(modules, tables, plan_id)
    if policy.layout.size == policy.layout.period:  # The schedule alone is told only the time.
        files |= _schedule_packages(plans, tables, plan_id)
    in_c = None
    if target == "c":
        in_c, c_files = c_library(policy, plan_id, table, spare, fallback.rhythm, safeguards)
        files |= {C_FOLDER + name: content for name, content in c_files.items()}
    files["thresholds.py"] = listing(policy)
    files[POLICY_FILE] = archive.store_policy(policy)
    files[FALLBACK_FILE] = archive.store_fallback(fallback)

    scenario, metrics, later = policy.scenario, evaluate(policy), outlook(policy)
    table_bytes = sum(map(len, tables.values()))
    manifest = Manifest(
        format=FORMAT,
        plan_id=plan_id,
        valid_from=scenario.valid_from,
        valid_until=scenario.valid_until,
        slot_s=int(scenario.timeline.slot_s),
        passes=policy.model.passes,
        predicted=Prediction(qaoi=metrics.qaoi, aoi=metrics.aoi, tx_rate=metrics.tx_rate),
        fallback_qaoi=later.qaoi if later else None,
        safeguards=safeguards,
        mpy_version=mpy_version(plans[0].compiled),
        table_bytes=table_bytes,
        bundle_bytes=table_bytes + sum(len(module.compiled) for module in modules),
        c_library=in_c,
        decisions_checked=decisions_checked,
        scenario=document,
        hashes={},
    )
    files["README.md"] = render("README.md", manifest=manifest, files=files)
    hashes = {name: digest(files[name]) for name in sorted(files)}
    files[MANIFEST] = manifest.model_copy(update={"hashes": hashes}).to_bytes()
    return files


def _board_files(
    modules: Sequence[Module], tables: dict[str, bytes], plan_id: str
) -> dict[str, bytes]:
    """Both forms of each module, and what `mpremote mip install` needs for either."""
    sources = {f"{module.stem}.py": module.source for module in modules} | tables
    compiled = {f"{module.stem}.mpy": module.compiled for module in modules} | tables
    return {
        **{SOURCE_FOLDER + name: content for name, content in sources.items()},
        **{COMPILED_FOLDER + name: content for name, content in compiled.items()},
        "package.json": _package(list(compiled), COMPILED_FOLDER, plan_id),
        f"{SOURCE_FOLDER}package.json": _package(list(sources), "", plan_id),
        MAIN_FILE: render("main.py"),
        # Git must not change line endings in a bundle that someone commits.
        ".gitattributes": b"* -text\n",
    }


def _schedule_packages(
    plans: Sequence[Module], tables: dict[str, bytes], plan_id: str
) -> dict[str, bytes]:
    """For `mpremote mip install` of the schedule and its plan, without the rest of the node."""
    stems = [f"qaoi_node/{name}" for name in _SCHEDULE_MODULES] + [plan.stem for plan in plans]
    compiled, sources = ([*(stem + end for stem in stems), *tables] for end in (".mpy", ".py"))
    return {
        "schedule.json": _package(compiled, COMPILED_FOLDER, plan_id),
        f"{SOURCE_FOLDER}schedule.json": _package(sources, "", plan_id),
    }


def _package(names: Sequence[str], folder: str, plan_id: str) -> bytes:
    urls = [[name, folder + name] for name in names]
    return json.dumps({"version": plan_id, "urls": urls}, indent=2).encode() + b"\n"
