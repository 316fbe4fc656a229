"""The modules that go on the board, each as source and as bytecode."""

import functools
import hashlib
import zlib
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

import qaoi_node
from qaoi_codegen.compiler import compile_module
from qaoi_codegen.manifest import FORMAT, PROBE_EVERY, Safeguards
from qaoi_codegen.packing import line_at
from qaoi_codegen.table_file import TableFile
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.query_rhythm import Rhythm
from qaoi_offline.site.radios import RADIOS
from qaoi_offline.site.scenario.node import NodeSettings
from qaoi_offline.site.scenario.schema import UNIX_EPOCH
from qaoi_offline.solver.policy import Policy

PLAN_COPIES = ("qaoi_plan", "qaoi_spare")
# Modules that go on a board only with one of these keys of [node].
_NEEDED_BY = {
    "backlog": ["sample_every", "downlink"],
    "ds3231": ["rtc"],
    **{stem: ["downlink"] for stem in ("downlink", "folders", "install", "parts", "update_format")},
}
_LISTED_POSITIONS, _LISTED_ROWS = 2_000, 20_000


@dataclass(frozen=True)
class Module:
    stem: str
    """Its path on the board, without .py or .mpy."""
    source: bytes
    compiled: bytes


def render(template: str, **values: Any) -> bytes:
    return _environment().get_template(f"{template}.jinja").render(values).encode()


def plan_modules(
    policy: Policy,
    table: TableFile,
    fallback: TableFile,
    rhythm: Rhythm,
    safeguards: Safeguards,
    firmware: list[Module],
) -> tuple[str, list[Module]]:
    """The plan's id, which covers tables and firmware too, and its module with a spare copy."""
    model, node = policy.model, policy.scenario.settings.node
    render_plan = functools.partial(
        render,
        "plan.py",
        format=FORMAT,
        timeline=model.timeline,
        start_unix_s=(model.timeline.start - UNIX_EPOCH) // timedelta(seconds=1),
        valid_until=policy.scenario.valid_until,
        energy=model.energy,
        layout=policy.layout,
        table=table.arguments,
        fallback=fallback.arguments,
        rhythm=rhythm,
        safeguards=safeguards,
        probe_every=PROBE_EVERY,
        radio=node.radio_kind,
        driver=node.driver,
        node=dict(node),
    )
    parts = [render_plan(plan_id=""), table.content, *(module.source for module in firmware)]
    plan_id = hashlib.sha256(b"".join(parts)).hexdigest()[:16]
    source = render_plan(plan_id=plan_id)
    compiled = compile_module(source, "qaoi")
    sealed = _seal(source + b"# Seal: "), _seal(compiled)
    return plan_id, [Module(stem, *sealed) for stem in PLAN_COPIES]


def firmware_modules(node: NodeSettings) -> list[Module]:
    """The `qaoi_node` package, less what this node has no use for."""
    drivers = (each for radio in RADIOS.values() for each in (radio.driver, radio.downlink_driver))
    unused = {"interfaces", *(driver[0] for driver in drivers if driver)}
    unused -= {driver[0] for driver in (node.radio_kind.driver, node.driver) if driver}
    for stem, keys in _NEEDED_BY.items():
        unused |= set() if any(getattr(node, key) for key in keys) else {stem}
    paths = sorted(Path(qaoi_node.__file__).parent.glob("*.py"))
    return [_firmware_module(path) for path in paths if path.stem not in unused]


def listing(policy: Policy) -> bytes:
    """The start of the table, as a module that people can read."""
    positions = np.flatnonzero(policy.rules.can_send)
    shown = positions[: min(_LISTED_POSITIONS, _LISTED_ROWS // policy.rules.bucket)].tolist()
    lines = {position: line_at(policy.rules, position) for position in shown}
    return render("thresholds.py", lines=lines, total=len(positions), scenario=policy.scenario)


@functools.cache
def _firmware_module(path: Path) -> Module:
    # Read as text, so that a checkout with Windows line endings gives the same bytes.
    source, stem = path.read_text("utf-8").encode(), f"qaoi_node/{path.stem}"
    return Module(stem, source, compile_module(source, f"{stem}.py"))


def _seal(content: bytes) -> bytes:
    """The trailer is a comment in source, and past the end that the loader reads in bytecode."""
    return content + b"%08x\n" % zlib.crc32(content)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qaoi_codegen"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    # `ascii` gives one line of MicroPython, in which text stays text whatever it holds.
    environment.filters.update(literal=ascii, iso_utc=iso_utc)
    return environment
