"""The paper's scenarios, in its own terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from qaoi_offline.site.scenario import Scenario, from_document
from qaoi_offline.solver.metrics import Metrics
from qaoi_offline.solver.policy import Policy, evaluate
from qaoi_offline.solver.solve import solve

BUCKET = 10
PASS_SLOTS = 2
MAX_AGE_IN_QUERY_PERIODS = 100
OBJECTIVES = {"PQ": "aoi", "QAPA": "qaoi"}
GILBERT_ELLIOTT = {"kind": "markov", "transitions": [[0.9, 0.1], [0.6, 0.4]], "loss": [0.2, 0.7]}


@dataclass(frozen=True)
class Result:
    policy: Policy
    metrics: Metrics


@dataclass(frozen=True)
class Setting:
    system: str = "QAPA"
    loss: float = 0.2
    """ε, or ε₀ during a pass."""
    rate: float = 0.1
    """μ_b, in tokens per slot."""
    query_period: int = 40
    """T_q."""
    pass_period: int = 1
    """T_e. At 1 the channel is constant."""
    random_queries: bool = False
    """Whether intervals are uniform from T_q / 2 + 1 to T_q."""
    gilbert_elliott: bool = False
    discount: float | None = 0.95

    def for_both_systems(self) -> list["Setting"]:
        return [replace(self, system=system) for system in OBJECTIVES]

    def scenario(self) -> Scenario:
        period = self.query_period
        queries: dict[str, Any] = {"kind": "periodic", "period": period}
        if self.random_queries:
            queries = {"kind": "uniform", "shortest": period // 2 + 1, "longest": period}
        passes = {
            "kind": "periodic",
            "period": self.pass_period,
            "window": min(PASS_SLOTS, self.pass_period),
            "loss": self.loss,
        }
        document = {
            "channel": GILBERT_ELLIOTT if self.gilbert_elliott else passes,
            "queries": queries,
            "energy": {"rate": self.rate, "bucket": BUCKET},
            "policy": {
                "objective": OBJECTIVES[self.system],
                "discount": self.discount,
                "max_age": MAX_AGE_IN_QUERY_PERIODS * period,
            },
        }
        return from_document(document)

    def solve(self) -> Result:
        policy = solve(self.scenario())
        return Result(policy, evaluate(policy))

    def caption(self, *parameters: str) -> str:
        """The named parameters in the paper's symbols, for matplotlib."""
        symbols = {
            "loss": self.loss_symbol,
            "rate": r"\mu_b",
            "query_period": "T_q",
            "pass_period": "T_e",
        }
        return ", ".join(f"${symbols[name]} = {getattr(self, name):g}$" for name in parameters)

    @property
    def loss_symbol(self) -> str:
        return r"\varepsilon" if self.pass_period == 1 else r"\varepsilon_0"


Results = Mapping[Setting, Result]
