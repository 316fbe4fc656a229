"""The scenario and the solver's policies as files of a bundle, and back. No pickle."""

import copy
import io
import re
import tomllib
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from qaoi_codegen import fallback
from qaoi_codegen.bundle import SCENARIO_FILE
from qaoi_offline.files import InputFile
from qaoi_offline.model import CalendarModel, Chain, Layout, Model, StationaryModel
from qaoi_offline.policy import Certificate, Policy, Rules
from qaoi_offline.processes import energy_of
from qaoi_offline.scenario import Scenario, from_document

_INPUT_FOLDER = "inputs/"
_CHAIN_ARRAYS = ("offsets", "successors", "probabilities")

Arrays = Mapping[str, Any]


def store_scenario(scenario: Scenario) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The scenario's document with its paths led into the bundle, and the files for both."""
    document = copy.deepcopy(scenario.document)
    files = {}
    for table_name, table in scenario.tables:
        for key, value in table:
            if isinstance(value, InputFile):
                name = _INPUT_FOLDER + _portable_name(key, value.path)
                document[table_name][key] = name
                files[name] = value.data
    document = _in_order(document)
    return document, {SCENARIO_FILE: tomli_w.dumps(document).encode(), **files}


def restore_scenario(folder: Path, files: Mapping[str, bytes]) -> Scenario:
    inputs = {
        folder / name: InputFile(folder / name, content)
        for name, content in files.items()
        if name.startswith(_INPUT_FOLDER)
    }
    document = tomllib.loads(files[SCENARIO_FILE].decode())
    return from_document(document, folder / SCENARIO_FILE, files=inputs)


def store_policy(policy: Policy) -> bytes:
    model, rules = policy.model, policy.rules
    counts = np.diff(rules.offsets)
    rows = np.flatnonzero(counts)
    arrays: dict[str, Any] = {
        "layout": astuple(policy.layout),
        "switch_rows": np.repeat(rows, counts[rows]),
        "switch_ages": rules.switches,
        "loss": model.loss,
    }
    if isinstance(model, CalendarModel):
        arrays["query_probability"] = model.query_probability
    else:
        arrays["is_query"] = model.is_query
        for name, chain in (("channel", model.channel), ("queries", model.queries)):
            arrays |= {f"{name}_{part}": getattr(chain, part) for part in (*_CHAIN_ARRAYS, "start")}
    if policy.certificate:
        arrays["gap_slots"], arrays["age_cap"] = astuple(policy.certificate)
    # Not compressed: builds of zlib differ in their output.
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def restore_policy(scenario: Scenario, stored: bytes) -> Policy:
    return _policy(scenario, _arrays(stored))


def restore_fallback(scenario: Scenario, stored: bytes) -> Policy:
    arrays = _arrays(stored)
    period = int(arrays["layout"][0])
    first_query = -int(arrays["queries_start"]) % period
    loss = float(arrays["loss"][0])
    return _policy(fallback.constant_scenario(scenario, loss, period, first_query), arrays)


def _arrays(stored: bytes) -> Arrays:
    with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        return dict(archive)


def _policy(scenario: Scenario, arrays: Arrays) -> Policy:
    layout = Layout(*arrays["layout"].tolist())
    bucket = scenario.tables.energy.bucket
    rules = Rules.from_points(bucket, layout.size, arrays["switch_rows"], arrays["switch_ages"])
    certificate = None
    if "gap_slots" in arrays:
        certificate = Certificate(float(arrays["gap_slots"]), int(arrays["age_cap"]))
    return Policy(scenario, _model(scenario, arrays), layout, rules, certificate)


def _model(scenario: Scenario, arrays: Arrays) -> Model:
    common = scenario.timeline, energy_of(scenario), scenario.tables.policy.max_age
    if "query_probability" in arrays:
        return CalendarModel(*common, arrays["loss"], arrays["query_probability"])
    channel, queries = _chain(arrays, "channel"), _chain(arrays, "queries")
    return StationaryModel(*common, channel, arrays["loss"], queries, arrays["is_query"])


def _chain(arrays: Arrays, name: str) -> Chain:
    offsets, successors, probabilities = (arrays[f"{name}_{part}"] for part in _CHAIN_ARRAYS)
    return Chain(offsets, successors, probabilities, int(arrays[f"{name}_start"]))


def _portable_name(key: str, path: Path) -> str:
    """Named after its key, since a user's name for it may not be valid on another system."""
    return key + (path.suffix.lower() if re.fullmatch(r"\.[A-Za-z0-9]{1,8}", path.suffix) else "")


def _in_order(value: Any) -> Any:
    """Plain values with sorted keys, so that a key gives the same bytes however it was set."""
    if isinstance(value, Mapping):
        return {key: _in_order(value[key]) for key in sorted(value) if value[key] is not None}
    if isinstance(value, list):
        return [_in_order(item) for item in value]
    return float(value) if isinstance(value, float) else value
