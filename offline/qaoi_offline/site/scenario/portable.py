"""A scenario and the files that it names, as a folder that can be moved."""

import copy
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from qaoi_offline.base.files import InputFile
from qaoi_offline.site.orbits.fits import fit_dates
from qaoi_offline.site.scenario.document import parse_document
from qaoi_offline.site.scenario.loader import Scenario, from_document

_SCENARIO_FILE, _INPUT_FOLDER = "scenario.toml", "inputs/"


def store_scenario(scenario: Scenario) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The scenario's document with its paths led into the folder, and the files for both."""
    document = copy.deepcopy(scenario.document)
    files: dict[str, bytes] = {}

    def stored(stem: str, file: InputFile) -> str:
        files[name := _INPUT_FOLDER + _portable_name(stem, file.path)] = file.data
        return name

    for table_name, table in scenario.settings:
        for key, value in table or ():
            if isinstance(value, InputFile):
                document[table_name][key] = stored(key, value)
            elif isinstance(value, tuple) and value and isinstance(value[0], InputFile):
                names = [stored(f"{key}-{number}", each) for number, each in enumerate(value, 1)]
                document[table_name][key] = names
            elif key == "horizon_mask" and isinstance(document[table_name].get(key), str):
                # The pairs say all that their file does.
                document[table_name][key] = [list(pair) for pair in value]
            elif key == "constellation" and value:
                # So that a release with a newer fit finds the same passes.
                document[table_name].setdefault("fit_date", str(fit_dates(value)[-1]))
    document = _in_order(document)
    return document, {_SCENARIO_FILE: tomli_w.dumps(document).encode(), **files}


def restore_scenario(
    folder: Path, files: Mapping[str, bytes], values: Mapping[str, Any] | None = None
) -> Scenario:
    inputs = {
        folder / name: InputFile(folder / name, content)
        for name, content in files.items()
        if name.startswith(_INPUT_FOLDER)
    }
    document = parse_document(files[_SCENARIO_FILE].decode(), folder / _SCENARIO_FILE)
    return from_document(document, folder / _SCENARIO_FILE, values, inputs)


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
