"""The bundle that a build replaces. It loads no solver, as a fleet's first process needs none."""

from pathlib import Path

from qaoi_codegen.bundle import Bundle
from qaoi_codegen.folder import bundle_to_replace
from qaoi_offline.base.errors import InputError, log


def bundle_before_a_build(folder: Path) -> Bundle | None:
    """Read whole, so that it can be compared once it is gone. None if absent or damaged."""
    try:
        bundle = Bundle.open(folder) if bundle_to_replace(folder) else None
        return bundle if bundle and bundle.scenario else None
    except InputError as error:
        problem = str(error).partition(";")[0]
        log.warning(f"the old plan cannot be compared with the new one: {problem}")
        return None
