"""Whether losses come in bursts, by a plain count that needs no model of them."""

from dataclasses import dataclass

import numpy as np

from qaoi_field.fit import Fit
from qaoi_offline.base.units import format_seconds

_SPANS_S = (600.0, np.inf)
_LEAST_SCORE = 3.0  # In standard deviations: about one false alarm in 400 logs.
_LEAST_ATTEMPTS = 10
_HOPELESS = 0.95


@dataclass(frozen=True)
class Bursts:
    """Of the attempts that follow a failure, as against what their elevations would give."""

    within_s: float | None
    attempts: int
    loss: float
    other_loss: float
    """What the other attempts would lose at the same elevations."""

    def describe(self) -> str:
        soon = f"within {format_seconds(self.within_s)} of" if self.within_s else "after"
        return (
            f"Losses come in bursts: {self.loss:.0%} of the "
            f"{self.attempts:,} attempts {soon} a failure failed too, against "
            f"{self.other_loss:.0%} of other attempts like them."
        )


def find_bursts(fit: Fit) -> Bursts | None:
    """A score test, which allows for the fit having taken up the mean loss."""
    loss = fit.loss_at(fit.elevations)
    could_pass = loss < _HOPELESS
    surprise, variance = ~fit.delivered - loss, loss * (1 - loss)
    best, found = _LEAST_SCORE, None
    for span_s in _SPANS_S:
        # A failure under the mask is bad geometry, which the model has, and not bad luck.
        follows = (fit.since_failure_s < span_s) & np.roll(could_pass, 1)
        retries, others = could_pass & follows, could_pass & ~follows
        if min(retries.sum(), others.sum()) < _LEAST_ATTEMPTS:
            continue
        excess = surprise[retries].mean() - surprise[others].mean()
        spread = sum(variance[rows].mean() / rows.sum() for rows in (retries, others)) ** 0.5
        if excess / spread > best:
            best, lost = excess / spread, float(1 - fit.delivered[retries].mean())
            within_s = span_s if np.isfinite(span_s) else None
            found = Bursts(within_s, int(retries.sum()), lost, max(lost - float(excess), 0.0))
    return found
