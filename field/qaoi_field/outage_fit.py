"""The share and the length of the outages that attempts point to, with intervals.

The curve of `fit` keeps its shape. Its level, the share and the length are weighed on a grid, by
the likelihood of a hidden Markov chain. The grid then closes in on where the weight lies.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import logsumexp

from qaoi_field.fit import LEAST_ODDS, MASKED_LOSS, Estimate, Fit, quantiles
from qaoi_offline.base.arrays import Flags, Floats
from qaoi_offline.base.compiled import compiled
from qaoi_offline.base.units import format_seconds
from qaoi_offline.site.scenario.channel import TYPICAL_OUTAGES, Outages

_SHARES = 0.0, 0.8
_LENGTHS_S = 10.0, 86_400.0
_CELLS, _ZOOMS = 24, 3
# A cell whose likelihood is this far below the best, as a logarithm, is left out of the next grid.
_NEGLIGIBLE = 12
# No attempt's chance is under a millionth, so a product of so many does not underflow.
_ATTEMPTS_PER_SCALING = 32
# The length is only loosely known if the ends of its interval are this many times apart.
_LOOSE = 10


@dataclass(frozen=True, eq=False)
class OutageFit:
    verdict: Literal["found", "none", "cannot_tell"]
    outages: Outages | None
    """What to plan for. Where the log cannot tell, that is what the scenario has."""
    fit: Fit
    """With the losses that hold outside those outages, and its odds against the scenario's."""
    share: Estimate | None = None
    length_s: Estimate | None = None

    def values(self, given: Outages | None) -> dict[str, Any]:
        """The keys to set in a [channel] that has the `given` outages."""
        if self.outages == given:
            return {}
        return self.outages.keys if self.outages else {"outage_share": 0}

    def describe(self) -> str | None:
        """What its estimates do not say."""
        if self.verdict == "cannot_tell":
            return (
                "The log cannot tell whether losses come in outages: too few attempts came soon "
                "after a failure. If the antenna moves or is shaded now and then, plan for some."
            )
        if self.length_s and self.length_s.high > _LOOSE * self.length_s.low:
            low, high = map(format_seconds, self.length_s[1:])
            return (
                f"Losses come in outages, but the log cannot tell how long they last: from {low} "
                f"to {high}. Fit again when it is longer."
            )
        return None


def fit_outages(fit: Fit, given: Outages | None) -> OutageFit:
    """`fit` takes the losses for independent, and the scenario has the `given` outages."""
    top = 1 - min(each.value for each in fit.loss.values())
    shape = (1 - fit.loss_at(fit.elevations).clip(max=MASKED_LOSS)) / top
    attempts = _Attempts(shape, fit.delivered, fit.since_last_s)
    without, typical = _weigh_at(attempts, None), _weigh_at(attempts, TYPICAL_OUTAGES)
    free = _weigh(attempts, _SHARES, _LENGTHS_S)

    def outcome(grid: _Grid, outages: Outages | None) -> Fit:
        expected = attempts._replace(shape=1 - fit.expected_loss.clip(1 - MASKED_LOSS, MASKED_LOSS))
        scenario_gain = _log_likelihood(expected, given) - _log_likelihood(expected, None)
        return replace(
            fit,
            loss=_outside_outages(fit, top, grid) if outages else fit.loss,
            log_odds=fit.log_odds + grid.log_evidence - without.log_evidence - scenario_gain,
        )

    if free.log_evidence > without.log_evidence + math.log(LEAST_ODDS):
        share, log_length = free.estimate(0), free.estimate(1)
        length_s = Estimate(*map(math.exp, log_length))
        found = Outages(share.value, length_s.value)
        return OutageFit("found", found, outcome(free, found), share, length_s)
    stated = _weigh_at(attempts, given) if given else without
    rival = stated if given else typical
    if without.log_evidence > rival.log_evidence + math.log(LEAST_ODDS):
        return OutageFit("none", None, outcome(without, None))
    return OutageFit("cannot_tell", given, outcome(stated, given))


class _Attempts(NamedTuple):
    shape: Floats
    """Each one's chance of success, as a share of that at the best elevation."""
    delivered: Flags
    since_last_s: Floats


class _Grid(NamedTuple):
    """Its axes are the share, the logarithm of the length, and the level: the chance of success
    at the best elevation, outages included. Any log pins that down, whatever the other two."""

    axes: list[Floats]
    weights: Floats
    log_evidence: float

    def estimate(self, axis: int) -> Estimate:
        values = self.axes[axis]
        weights = np.moveaxis(self.weights, axis, 0).sum(axis=(1, 2))
        median, low, high = quantiles(values, weights)
        margin = float(values[1] - values[0]) / 2
        return Estimate(median, low - margin, high + margin)


def _weigh_at(attempts: _Attempts, outages: Outages | None) -> _Grid:
    share, length_s = outages or (0.0, 1.0)
    return _weigh(attempts, (share, share), (length_s, length_s))


def _weigh(
    attempts: _Attempts, shares: tuple[float, float], lengths_s: tuple[float, float]
) -> _Grid:
    """The prior is even over the share, the length's logarithm and the loss outside outages."""
    ranges: list[Any] = [shares, np.log(lengths_s), (0.0, 1 - shares[0])]
    log_volume = 0.0
    for _ in range(_ZOOMS):
        edges = [np.linspace(low, high, _CELLS + 1 if high > low else 2) for low, high in ranges]
        axes = [(each[:-1] + each[1:]) / 2 for each in edges]
        logs = _log_likelihoods(attempts, axes[0], np.exp(axes[1]), axes[2])
        logs += np.log((1 - shares[0]) / (1 - axes[0]))[:, None, None]
        total = float(logsumexp(logs))
        grid = _Grid(axes, np.exp(logs - total), total - math.log(logs.size) + log_volume)
        for axis, cells in enumerate(np.nonzero(logs > logs.max() - _NEGLIGIBLE)):
            first, stop = max(cells.min() - 1, 0), min(cells.max() + 2, len(axes[axis]))
            ranges[axis] = edges[axis][[first, stop]]
            log_volume += math.log((stop - first) / len(axes[axis]))
    return grid


def _outside_outages(fit: Fit, top: float, grid: _Grid) -> dict[float, Estimate]:
    shares, _, levels = np.meshgrid(*grid.axes, indexing="ij")
    best, low, high = quantiles((levels / (1 - shares)).ravel(), grid.weights.ravel())
    estimates = {}
    for elevation, loss in fit.loss.items():
        shape = (1 - loss.value) / top
        # A curve's shape is in doubt too; the two doubts add as independent errors do.
        doubt = (loss.high - loss.low) / 2 * best / top if len(fit.loss) > 1 else 0.0
        value = 1 - shape * best
        below, above = (math.hypot(shape * each, doubt) for each in (high - best, best - low))
        estimates[elevation] = Estimate(value, max(value - below, 0.0), min(value + above, 1.0))
    return estimates


def _log_likelihood(attempts: _Attempts, outages: Outages | None) -> float:
    """Where the shape is itself the chance of success outside outages."""
    share, length_s = outages or (0.0, 1.0)
    axes = (np.array([each]) for each in (share, length_s, 1 - share))
    return float(_log_likelihoods(attempts, *axes).item())


@compiled
def _log_likelihoods(
    attempts: _Attempts, shares: Floats, lengths_s: Floats, levels: Floats
) -> Floats:
    """By share, length and level: the forward algorithm, for all levels at once."""
    logs = np.zeros((len(shares), len(lengths_s), len(levels)))
    clear, blocked = np.empty(len(levels)), np.empty(len(levels))
    for row, share in enumerate(shares):
        for column, length_s in enumerate(lengths_s):
            for level in range(len(levels)):
                clear[level], blocked[level] = 1 - share, share
                if levels[level] > 1 - share:
                    logs[row, column, level] = -np.inf
            for index, is_delivered in enumerate(attempts.delivered):
                memory = np.exp(-attempts.since_last_s[index] / (length_s * (1 - share)))
                scale = attempts.shape[index] / (1 - share)
                for level in range(len(levels)):
                    total = clear[level] + blocked[level]
                    out = memory * blocked[level] + (1 - memory) * share * total
                    success = min(scale * levels[level], MASKED_LOSS)
                    clear[level] = (total - out) * (success if is_delivered else 1 - success)
                    blocked[level] = 0.0 if is_delivered else out
                if (len(attempts.delivered) - 1 - index) % _ATTEMPTS_PER_SCALING == 0:
                    for level in range(len(levels)):
                        total = clear[level] + blocked[level] + 1e-300
                        logs[row, column, level] += np.log(total)
                        clear[level], blocked[level] = clear[level] / total, blocked[level] / total
    return logs
