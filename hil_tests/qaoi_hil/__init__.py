"""The harness: plays a sky, a budget and faults to a flashed node, and judges it."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qaoi_hil.runner import run
    from qaoi_hil.verdict import Verdict

__all__ = ["Verdict", "run"]


def __getattr__(name: str) -> Any:
    # pytest loads the plugin in every project, and `qaoi board` needs no solver.
    if name not in __all__:
        raise AttributeError(f"module 'qaoi_hil' has no attribute {name!r}")
    return getattr(importlib.import_module("qaoi_hil.runner"), name)
