"""What all runs of one test share."""

from dataclasses import dataclass, field
from functools import cached_property
from random import Random

import numpy as np

from qaoi_codegen.bundle import Bundle
from qaoi_hil.hardware.chip import Traits
from qaoi_offline.site.radios import RADIOS
from qaoi_offline.site.scenario.node import NodeSettings
from qaoi_offline.solver.policy import Policy

_FAILURES_KEPT = 5


@dataclass
class Context:
    bundle: Bundle
    policy: Policy
    """Its model is the sky that is played, which may differ from the one it was solved for."""
    traits: Traits
    rng: Random
    hears_time: bool
    update: "Context | None" = None
    """The same for the plan that is sent by downlink. Failures are noted in the first alone."""

    failures: list[str] = field(default_factory=list)
    """The first few."""
    failure_count: int = 0
    mismatches: int = 0
    not_judged: dict[str, str] = field(default_factory=dict)
    """What, and why."""

    @property
    def node(self) -> NodeSettings:
        return self.policy.scenario.settings.node

    @property
    def has_modem(self) -> bool:
        return RADIOS[self.node.radio].driver is not None

    @property
    def format(self) -> int:
        """A bundle is held to what the firmware of its format promised, and no more."""
        return self.bundle.manifest.format

    @cached_property
    def can_send(self) -> list[bool]:
        """By slot of the policy's period, whether it sends in any state."""
        by_slot = self.policy.rules.can_send.reshape(self.policy.layout.period, -1)
        return list(map(bool, np.atleast_1d(by_slot.any(axis=1))))

    def fail(self, problem: str) -> None:
        self.failure_count += 1
        if len(self.failures) < _FAILURES_KEPT:
            self.failures.append(problem)
