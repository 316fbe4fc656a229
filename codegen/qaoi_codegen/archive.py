"""The solver's policies as files of a bundle, and back. No pickle."""

import io
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from qaoi_offline.site.query_rhythm import Rhythm
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.solver.fallback import Fallback
from qaoi_offline.solver.model import Layout
from qaoi_offline.solver.policy import Certificate, Policy
from qaoi_offline.solver.processes import restore_model
from qaoi_offline.solver.rules import Rules

# Years of losses would take megabytes. In steps, one is off by 0.00002 at most.
_MOST_EXACT_LOSSES, _LOSS_STEPS = 100_000, 50_000

Arrays = Mapping[str, Any]


def store_policy(policy: Policy) -> bytes:
    arrays = {"layout": astuple(policy.layout), **_rule_arrays(policy.rules)}
    arrays |= policy.model.arrays()
    if len(arrays["loss"]) > _MOST_EXACT_LOSSES:
        # Rounded down, so that no slot with a link loses it.
        arrays["loss_steps"] = (arrays.pop("loss") * _LOSS_STEPS + 1e-9).astype(np.uint16)
    if certificate := policy.certificate:
        arrays |= {"gap_slots": certificate.gap_slots, "age_cap": certificate.age_cap}
    return _stored(arrays)


def store_fallback(fallback: Fallback) -> bytes:
    rhythm = {"period_s": fallback.rhythm.period_s, "shifts": fallback.rhythm.shifts}
    return _stored(rhythm | _rule_arrays(fallback.rules))


def restore_policy(scenario: Scenario, stored: bytes) -> Policy:
    arrays = _arrays(stored)
    if "loss_steps" in arrays:
        arrays["loss"] = arrays["loss_steps"] / _LOSS_STEPS
    layout = Layout(*arrays["layout"].tolist())
    bucket = scenario.settings.energy.bucket
    rules = Rules.from_points(bucket, layout.size, arrays["switch_rows"], arrays["switch_ages"])
    certificate = None
    if "gap_slots" in arrays:
        certificate = Certificate(float(arrays["gap_slots"]), int(arrays["age_cap"]))
    return Policy(scenario, restore_model(scenario, arrays), layout, rules, certificate)


def restore_fallback(scenario: Scenario, stored: bytes) -> Fallback:
    arrays, slot_s = _arrays(stored), int(scenario.timeline.slot_s)
    if "shifts" in arrays:
        shifts = tuple((slot, shift_s) for slot, shift_s in arrays["shifts"].tolist())
        rhythm = Rhythm(slot_s, int(arrays["period_s"]), shifts)
    else:  # Format 1 stored it as a stationary policy.
        rhythm = Rhythm(slot_s, int(arrays["layout"][0]) * slot_s)
    thresholds = np.zeros((rhythm.positions, scenario.settings.energy.bucket), np.int64)
    thresholds.flat[arrays["switch_rows"]] = arrays["switch_ages"]
    return Fallback(rhythm, thresholds)


def _rule_arrays(rules: Rules) -> dict[str, Any]:
    counts = np.diff(rules.offsets)
    rows = np.flatnonzero(counts)
    # Steps compress far better than the rows' own numbers.
    steps = np.diff(np.repeat(rows, counts[rows]), prepend=0)
    return {"row_steps": steps.astype(np.int32), "switch_ages": rules.switches.astype(np.int32)}


def _stored(arrays: Arrays) -> bytes:
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def _arrays(stored: bytes) -> dict[str, Any]:
    with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        arrays = dict(archive)
    if "row_steps" in arrays:  # Format 1 has the rows themselves.
        arrays["switch_rows"] = np.cumsum(arrays["row_steps"], dtype=np.int64)
    arrays["switch_ages"] = arrays["switch_ages"].astype(np.int64)
    return arrays
