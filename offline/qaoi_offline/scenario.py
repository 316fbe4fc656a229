"""Opens the scenarios that release 0.1.0 pickled, which name their classes by paths that are gone.

Only `pickle` imports this, for the first of those classes. The scenario is checked afresh from its
document and its files, so that it gets every key that was added since.
"""

import sys
from types import ModuleType
from typing import Any, Self

from qaoi_offline.base import files
from qaoi_offline.site.scenario import from_document

_TABLES = "battery calendar channel energy fields node schema stationary wall_clock"


class _Discarded:
    """Stands for the checked tables and the timeline."""

    def __new__(cls, *arguments: Any) -> Self:
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass


class _Scenario:
    def __setstate__(self, state: dict[str, Any]) -> None:
        scenario = from_document(state["document"], state["path"], files=state["files"])
        vars(self).update(vars(scenario))
        self.__class__ = type(scenario)  # type: ignore[assignment]


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if not name[0].isupper():
            raise AttributeError(name)
        return _Scenario if name == "Scenario" else _Discarded


sys.modules["qaoi_offline.text.files"] = files
for _name in ("text", "timeline", "scenario.loader", *(f"scenario.{n}" for n in _TABLES.split())):
    sys.modules[f"qaoi_offline.{_name}"] = _FormerModule(f"qaoi_offline.{_name}")
