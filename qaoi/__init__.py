"""Schedule a sensor's satellite messages so that its data is freshest when it is read.

    policy = qaoi.solve(qaoi.load("site.toml"))
    qaoi.evaluate(policy).qaoi
    qaoi.build(policy, "out/")

The names in `__all__` are the public API; see docs/reference/api.md. Each is imported on first
use, so that commands which solve nothing load no compiler.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qaoi_codegen.build import build
    from qaoi_field.message import Message, Reading, decode
    from qaoi_offline.base.errors import CheckFailed, InputError, QaoiError
    from qaoi_offline.site.scenario import Scenario, load
    from qaoi_offline.solver.baselines import compare
    from qaoi_offline.solver.finite_horizon import Episode
    from qaoi_offline.solver.lasting import lasting_qaoi
    from qaoi_offline.solver.metrics import Metrics
    from qaoi_offline.solver.own_rule import policy_from_rule
    from qaoi_offline.solver.policy import Policy, evaluate
    from qaoi_offline.solver.simulation import simulate
    from qaoi_offline.solver.solve import solve
    from qaoi_offline.solver.stationary.since_query import age_by_slots_since_query

_MODULES = {
    "CheckFailed": "qaoi_offline.base.errors",
    "Episode": "qaoi_offline.solver.finite_horizon",
    "InputError": "qaoi_offline.base.errors",
    "Message": "qaoi_field.message",
    "Metrics": "qaoi_offline.solver.metrics",
    "Policy": "qaoi_offline.solver.policy",
    "QaoiError": "qaoi_offline.base.errors",
    "Reading": "qaoi_field.message",
    "Scenario": "qaoi_offline.site.scenario",
    "age_by_slots_since_query": "qaoi_offline.solver.stationary.since_query",
    "build": "qaoi_codegen.build",
    "compare": "qaoi_offline.solver.baselines",
    "decode": "qaoi_field.message",
    "evaluate": "qaoi_offline.solver.policy",
    "lasting_qaoi": "qaoi_offline.solver.lasting",
    "load": "qaoi_offline.site.scenario",
    "policy_from_rule": "qaoi_offline.solver.own_rule",
    "simulate": "qaoi_offline.solver.simulation",
    "solve": "qaoi_offline.solver.solve",
}

__all__ = [
    "CheckFailed",
    "Episode",
    "InputError",
    "Message",
    "Metrics",
    "Policy",
    "QaoiError",
    "Reading",
    "Scenario",
    "age_by_slots_since_query",
    "build",
    "compare",
    "decode",
    "evaluate",
    "lasting_qaoi",
    "load",
    "policy_from_rule",
    "simulate",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'qaoi' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
