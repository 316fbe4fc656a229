"""How often the node may look for the network's time, so that a dead antenna cannot drain it.

Each look adds LISTEN_S to a debt that wears off with time. Up to LISTEN_BURST of them may be owed.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from qaoi_node.interfaces import PlanModule


class TimeSearch:
    def __init__(self, plan: "PlanModule", saved: "Sequence[int]") -> None:
        self._plan = plan
        self.looks, self._debt_s, self.wait_s = saved or (0, 0, 0)

    def saved(self) -> "tuple[int, ...]":
        return self.looks, self._debt_s, self.wait_s

    def advance(self, passed_s: int) -> None:
        self._debt_s = max(self._debt_s - passed_s, 0)
        self.wait_s = max(self.wait_s - passed_s, 0)

    def spend(self) -> None:
        self.looks += 1
        self._debt_s += self._plan.LISTEN_S
        self.wait(self._plan.SEEK_SLOTS)

    def wait(self, slots: int) -> None:
        """The next look is in that many slots, or when the budget allows."""
        plan = self._plan
        over_s = self._debt_s - (plan.LISTEN_BURST - 1) * plan.LISTEN_S
        self.wait_s = over_s + self._scatter_s() if over_s > 0 else (slots - 1) * plan.SLOT_S + 1

    def postpone(self) -> None:
        """This look would need a token, and there is none."""
        self.wait_s = self._plan.LISTEN_S // 4 + self._scatter_s()

    def _scatter_s(self) -> int:
        # Looks at even steps could keep falling between regular passes.
        return self.looks * 61 % 100 * self._plan.LISTEN_S // 200
