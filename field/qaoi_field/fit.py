"""The mask and the loss by elevation that attempts point to, with intervals.

Under the mask an attempt all but always fails. Above it the loss is level, or falls in a straight
line to a knee and is level from there. Each mask and curve on a grid is weighed by its likelihood.
Where the failed attempts are uncertain, their history and the curve are drawn in turn (Gibbs
sampling), so the intervals hold that doubt too.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from qaoi_field.attempts import Attempts
from qaoi_offline.base.arrays import Flags, Floats, Ints

CONFIDENCE = 0.9
LEAST_ODDS = 20
"""One account of a log is preferred if it makes the log so many times likelier."""
_STEP_DEGREES = 0.5
_LOSS_STEP = 0.02
_KNEES = (0.25, 0.5, 0.75, 1.0)  # As shares of the way up the elevations that were tried.
# A signal finds a gap or a clock is off now and then, and one such delivery must not move the mask.
MASKED_LOSS = 0.995
_LEVEL_PRIOR = 1 / 3
_NO_MASK_PRIOR = 1 / 2
_BURN_IN, _ROUNDS = 4, 28
_ATTEMPTS_FOR_EVERY_KNEE = 1000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Fit:
    mask: Estimate | None
    """None if the attempts show none above the lowest of them."""
    loss: dict[float, Estimate]
    """By elevation."""
    log_evidence: float
    """The logarithm of the chance of these outcomes, if some mask and curve of the grid holds."""
    log_odds: float
    """How much likelier they are so than under the losses that were expected."""
    elevations: Floats = field(repr=False)
    delivered: Flags = field(repr=False)
    expected_loss: Floats = field(repr=False)
    since_last_s: Floats = field(repr=False)
    """These four are by attempt of one likely history. The last is infinite after a break in it."""

    @property
    def since_failure_s(self) -> Floats:
        """The time since the attempt before, if that failed; else infinity."""
        return np.where(np.roll(self.delivered, 1), np.inf, self.since_last_s)

    def loss_at(self, elevations: Floats) -> Floats:
        above = np.interp(elevations, [*self.loss], [each.value for each in self.loss.values()])
        return np.where(elevations < (self.mask.value if self.mask else 0), 1.0, above)


def fit(attempts: Attempts, elevations: Floats, expected_loss: Floats) -> Fit | None:
    """By row of `attempts`; an elevation is negative without a link. None if none got through."""
    has_link, delivered = elevations >= 0, attempts.delivered
    if not (delivered & has_link).any():
        return None
    grid = _Grid(elevations[has_link], elevations[has_link & delivered], attempts.count)
    bins = np.where(has_link, np.searchsorted(grid.edges, elevations, "right"), 0)
    expected = _log_chances(expected_loss.clip(1 - MASKED_LOSS, MASKED_LOSS), delivered)

    random, losses = np.random.default_rng(0), np.full(len(grid.edges) + 1, 0.5)
    posterior, evidence, odds = np.zeros((len(grid.curves), len(grid.edges))), [], []
    for number in range(-_BURN_IN, _ROUNDS) if attempts.histories > 1 else range(1):
        rows = _history(attempts, _log_chances(losses[bins], delivered), random)
        weights, log_evidence = grid.weigh(bins[rows], delivered[rows])
        losses = grid.draw(weights, random)
        if number >= 0:
            posterior += weights
            evidence.append(log_evidence)
            odds.append(log_evidence - expected[rows].sum())
    posterior /= posterior.sum()
    since_last_s = np.diff(attempts.times_s[rows], prepend=-np.inf)
    # A run that does not end with its delivery was cut short.
    since_last_s[1:][(np.diff(attempts.run[rows]) > 0) & ~delivered[rows][:-1]] = np.inf
    return Fit(
        grid.mask(posterior.sum(axis=0)),
        grid.loss(posterior.sum(axis=1)),
        float(np.mean(evidence)),
        float(np.log(len(odds)) - logsumexp(np.negative(odds))),
        elevations[rows],
        delivered[rows],
        expected_loss[rows],
        since_last_s,
    )


def _log_chances(losses: Floats, delivered: Flags) -> Floats:
    return np.log(np.where(delivered, 1 - losses, losses))


def _history(attempts: Attempts, log_chances: Floats, random: np.random.Generator) -> Flags:
    """The rows of one history of each run, drawn by its likelihood."""
    shape = attempts.run[-1] + 1, attempts.histories
    keys = attempts.run * attempts.histories + attempts.history
    # An attempt off the plan has no row, and is taken to have had an even chance.
    totals = np.bincount(keys, log_chances + np.log(2), shape[0] * shape[1]).reshape(shape)
    chosen = np.argmax(totals + random.gumbel(size=shape), axis=1)
    rows: Flags = attempts.history == chosen[attempts.run]
    return rows


class _Grid:
    """Bin 0 is without a link, and bin i starts at `edges[i - 1]`. A mask lies on an edge."""

    def __init__(self, tried: Floats, reached: Floats, attempts: int) -> None:
        lowest, highest = np.array([tried.min(), tried.max()]) // _STEP_DEGREES
        self.edges = np.arange(lowest, highest + 1) * _STEP_DEGREES
        foot = np.floor(np.percentile(reached, 2))
        rise = max(np.ceil(np.percentile(tried, 98)) - foot, 1)
        shown = (0, *_KNEES) if attempts >= _ATTEMPTS_FOR_EVERY_KNEE else (0, 0.5, 1)
        self._shown = np.unique(np.round(foot + rise * np.array(shown if rise > 4 else [0])))

        levels = np.arange(_LOSS_STEP / 2, 1, _LOSS_STEP)
        curves = [(level, level, 1.0) for level in levels]
        if rise > 4:
            curves += [(a, b, knee) for a in levels for b in levels if b < a for knee in _KNEES]
        self.curves, self._foot, self._rise = np.array(curves), foot, rise
        self._losses = self._along(self.edges + _STEP_DEGREES / 2)
        # As likelihood ratios against a masked bin, so that a mask only chooses which bins count.
        self._log_lost = np.log(self._losses / MASKED_LOSS)
        self._log_delivered = np.log((1 - self._losses) / (1 - MASKED_LOSS))
        self._log_prior = np.add.outer(
            _log_prior(len(curves), len(levels), _LEVEL_PRIOR),
            _log_prior(len(self.edges), 1, _NO_MASK_PRIOR),
        )

    def _along(self, elevations: Floats) -> Floats:
        """By curve and elevation."""
        at_foot, at_knee, knee = self.curves.T[:, :, None]
        shares = ((elevations - self._foot) / (self._rise * knee)).clip(0, 1)
        losses: Floats = at_foot + (at_knee - at_foot) * shares
        return losses

    def weigh(self, bins: Ints, delivered: Flags) -> tuple[Floats, float]:
        """The posterior by curve and mask, and the logarithm of the evidence."""
        lost, got = (
            np.bincount(bins[rows], minlength=len(self.edges) + 1)[1:]
            for rows in (~delivered, delivered)
        )
        by_bin = self._log_lost * lost + self._log_delivered * got
        logs = np.cumsum(by_bin[:, ::-1], axis=1)[:, ::-1] + self._log_prior
        weights = np.exp(logs - logs.max())
        all_masked = _log_chances(np.full(len(bins), MASKED_LOSS), delivered).sum()
        return weights / weights.sum(), float(all_masked + logs.max() + np.log(weights.sum()))

    def draw(self, posterior: Floats, random: np.random.Generator) -> Floats:
        """The loss by bin."""
        by_curve = posterior.sum(axis=1)
        curve = random.choice(len(by_curve), p=by_curve)
        mask = random.choice(len(self.edges), p=posterior[curve] / by_curve[curve])
        return np.append(np.full(mask + 1, MASKED_LOSS), self._losses[curve, mask:])

    def mask(self, weights: Floats) -> Estimate | None:
        median, low, high = quantiles(self.edges, weights)
        if median == self.edges[0]:
            return None
        return Estimate(median, max(low - _STEP_DEGREES, 0), high + _STEP_DEGREES)

    def loss(self, weights: Floats) -> dict[float, Estimate]:
        estimates = {}
        for elevation, losses in zip(self._shown, self._along(self._shown).T, strict=True):
            _, low, high = quantiles(losses, weights)
            margin = _LOSS_STEP / 2
            estimates[float(elevation)] = Estimate(
                float(losses @ weights), low - margin, high + margin
            )
        return estimates


def _log_prior(count: int, simple: int, simple_share: float) -> Floats:
    """The first `simple` of `count` choices have that share, and the others the rest."""
    others = (1 - simple_share) / max(count - simple, 1)
    prior = np.where(np.arange(count) < simple, simple_share / simple, others)
    return np.asarray(np.log(prior / prior.sum()))


def quantiles(values: Floats, weights: Floats) -> list[float]:
    shares = 0.5, (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2
    found: list[float] = np.quantile(
        values, shares, weights=weights, method="inverted_cdf"
    ).tolist()
    return found
