"""The bundle's `c/`: an Arduino library of firmware/c and the plan."""

import math
import struct
from importlib import metadata
from pathlib import Path
from typing import Any

from qaoi_codegen.feasibility import check_clock_suffices
from qaoi_codegen.manifest import PROBE_EVERY, CLibrary, Safeguards
from qaoi_codegen.modules import render
from qaoi_codegen.table_file import TableFile
from qaoi_offline.site.query_rhythm import Rhythm
from qaoi_offline.solver.policy import Policy

CODE_BYTES = {"cortex_m": 4_200, "avr": 10_400}
"""The most flash that the library takes beside the plan's bytes, with -Os. A test holds it so."""

_CHIPS = {
    "a SAMD21": ("cortex_m", 256),
    "an ATmega1284P": ("avr", 128),
    "an ATmega328P": ("avr", 32),
}
_PIECE_BYTES = 16_384
_LAST_S = 2**32 - 1
_LARGEST_DIVISOR = 2**31


def check_followable(policy: Policy) -> None:
    """Raise InputError, naming the key, unless the C library can follow `policy`."""
    scenario, energy = policy.scenario, policy.model.energy
    check_clock_suffices(policy, "which the C library cannot be told", "leave out --target c")
    last = scenario.valid_until or scenario.timeline.start
    if scenario.timeline.start.timestamp() < 0 or last.timestamp() > _LAST_S:
        raise scenario.error(
            "clock.start", "the C library tells the time from 1970 to 2105; check the dates"
        )
    if energy.rate.denominator > _LARGEST_DIVISOR:
        raise scenario.error(
            "energy.rate",
            f"{energy.rate} tokens a slot is too fine for the C library's 32 bits; "
            "write it with fewer digits",
        )


def c_library(
    policy: Policy,
    plan_id: str,
    table: TableFile,
    fallback: TableFile,
    rhythm: Rhythm,
    safeguards: Safeguards,
) -> tuple[CLibrary, dict[str, bytes]]:
    """What the manifest says of the library, and its files by their path in `c/`."""
    scenario, energy = policy.scenario, policy.model.energy
    if rhythm.period_s > _LARGEST_DIVISOR:
        raise scenario.error(
            "queries.period", "the C library follows a period of up to 68 years; shorten it"
        )
    start_s, slot_s = int(scenario.timeline.start.timestamp()), int(scenario.timeline.slot_s)
    first_slot = -(-start_s // slot_s)
    shifts = b"".join(
        struct.pack(">II", first_slot + slot, shift_s % rhythm.period_s)
        for slot, shift_s in rhythm.shifts
        if first_slot + slot <= _LAST_S
    )
    content = table.content + fallback.content + shifts
    doubt = safeguards.doubt_deaf
    plan = {
        "tag": int(plan_id[:7], 16),
        "slot_s": slot_s,
        "lead_s": -start_s % slot_s,
        "first_slot": first_slot,
        "slots": scenario.timeline.slots if scenario.valid_until else 0,
        "period_slots": policy.layout.period,
        "rate_tokens": energy.rate.numerator,
        "rate_slots": energy.rate.denominator,
        "bucket": energy.bucket,
        "loss_is_free": int(energy.loss_is_free),
        "probe_every": PROBE_EVERY,
        "doubt_miss": doubt.miss,
        "doubt_hit": doubt.hit,
        "doubt_limit": doubt.limit,
        "failure_s": safeguards.failure_s,
        "failure_budget_s": safeguards.strain_limit_s,
        "fallback_period_s": rhythm.period_s,
        "shifts_start": len(content) - len(shifts),
        "shifts": len(shifts) // 8,
        **_table_fields("table", table, start=0),
        **_table_fields("fallback", fallback, start=len(table.content)),
    }
    content += bytes(len(content) % 2)  # On AVR, code follows it, and must lie at an even address.
    pieces = [content[at : at + _PIECE_BYTES] for at in range(0, len(content), _PIECE_BYTES)]
    flash_bytes = {
        # Each piece takes some code to reach.
        chips: math.ceil((code_bytes + len(content) + 32 * len(pieces)) / 100) * 100
        for chips, code_bytes in CODE_BYTES.items()
    }
    values = {
        "plan_id": plan_id,
        "plan": plan,
        "plan_bytes": len(content),
        "pieces": pieces,
        "piece_bytes": _PIECE_BYTES,
        "flash_bytes": flash_bytes,
        "start_unix_s": start_s,
        "valid_from": scenario.valid_from,
        "valid_until": scenario.valid_until,
        "version": metadata.version("qaoi"),
    }
    files = _written_once()
    for name in ("src/qaoi_plan.h", "src/qaoi_plan.c", "library.properties", "README.md"):
        files[name] = render(f"c/{name.removeprefix('src/')}", **values)
    return CLibrary(plan_bytes=len(content), flash_bytes=flash_bytes), files


def spare_flash_bytes(library: CLibrary) -> dict[str, int]:
    """What the library leaves of some common chips' flash; negative where it does not fit."""
    return {chip: kb * 1024 - library.flash_bytes[kind] for chip, (kind, kb) in _CHIPS.items()}


def _table_fields(name: str, table: TableFile, start: int) -> dict[str, Any]:
    fields = {key: table.arguments[key] for key in ("stamp", "span", "width")}
    fields |= {"start": start, "bytes": len(table.content)}
    return {f"{name}.{key}": value for key, value in fields.items()}


def _written_once() -> dict[str, bytes]:
    """firmware/c, which a wheel holds inside this package."""
    folder = Path(__file__).with_name("c")
    if not folder.is_dir():
        folder = Path(__file__).parents[2] / "firmware" / "c"
    # Read as text, so that a checkout with Windows line endings gives the same bytes.
    return {
        path.relative_to(folder).as_posix(): path.read_text("utf-8").encode()
        for path in sorted(folder.rglob("*"))
        if path.suffix in (".c", ".h", ".ino")
    }
