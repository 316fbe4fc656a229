"""The exact long-run distribution of the age under a stationary policy; see docs/solver.md.

The chain is watched at moments that keep coming back. Its distribution there is found first, and
long-run averages are then ratios of what happens until the next such moment.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.errors import NotConverged, Unbounded
from qaoi_offline.solver import limits
from qaoi_offline.solver.stationary import cycle_forward, forward
from qaoi_offline.solver.stationary.anderson import fixed_point
from qaoi_offline.solver.stationary.backward import CAPPED, FRESH
from qaoi_offline.solver.stationary.environment import Environment, RulesInModel, recurrent_classes
from qaoi_offline.solver.stationary.kernel_types import Tally
from qaoi_offline.solver.stationary.thresholds import never_gives_up

LARGE_BUCKET = 32
"""With more tokens, sweeps alone take hundreds of steps to carry mass or values across them."""
EXACT = 1e-12
"""The mass that a sweep may still move once the distribution counts as found."""
_BELOW_ACCURACY = 1000
"""Mass so many times smaller than that is not followed."""
_ROUNDING = 1e-15
"""The mass that rounding can lose in a slot."""
_NOISE = 1e-9
"""Mass below this is what the iteration leaves behind in transient states."""
_WAITS_FOLLOWED, _CYCLES_FOLLOWED = 100, 16
"""Mass is followed only while it matters, so a generous cap costs nothing."""
_CAP_GROWTH = 4
"""A cap that proves too low has then cost a third of the next at most."""
_GEOMETRIC = 1e-7
"""A tail whose last tenth is this close to geometric is continued as such."""
_SWEEPS_BEFORE_DELIVERIES = 300
"""Models that mix well take under a hundred."""


class LongRun(NamedTuple):
    """The parts of a `Tally`, per slot."""

    slots: Floats
    read: Floats
    sends: Floats


def long_run(
    policy: RulesInModel, environment: Environment, labels: Ints, accuracy: float = EXACT
) -> LongRun:
    """`labels` says by joint state in which row its slots count."""
    wait_slots = environment.wait_slots(policy.model.energy)
    if (cap := policy.model.max_age) is not None:
        return _Flow(policy, environment, labels, cap, wait_slots, accuracy).averages()
    cap = int(policy.rules.switches.max(initial=0))
    cap += max(_WAITS_FOLLOWED * wait_slots, round(_CYCLES_FOLLOWED * environment.cycle_slots))
    while True:
        cap = min(cap, limits.MAX_AGE_SLOTS)
        shares = _Flow(policy, environment, labels, cap, wait_slots, accuracy).averages()
        shares = _with_geometric_tail(shares, accuracy) or shares
        ages = np.arange(shares.slots.shape[1])
        if shares.slots[:, -1].sum() * ages[-1] <= _NOISE * (shares.slots @ ages).sum():
            return shares
        if ages[-1] == limits.MAX_AGE_SLOTS:
            raise Unbounded(
                f"{policy.scenario.path}: ages pass the limit of {ages[-1]:,} slots; "
                "use longer slots, or set policy.max_age"
            )
        cap *= _CAP_GROWTH


def _with_geometric_tail(shares: LongRun, accuracy: float) -> LongRun | None:
    """Spread the mass at the cap over the ages above, if it is seen to fall off geometrically.

    Past its last switch point a policy ignores the age, so in the end the same share of the mass
    is delivered in each slot. A rule that rarely sends would otherwise be followed for years.
    """
    cap = shares.slots.shape[1] - 1
    if len(shares.slots) > 1 or min(shares.slots[0, -2:].min(), shares.read[0, -2:].min()) <= 0:
        return None
    delivered = shares.slots[0, cap - 1] / shares.slots[0, cap - 1 :].sum()
    decay = math.log1p(-delivered)
    seen = np.arange(cap - cap // 10, cap)
    for weights in (shares.slots[0], shares.read[0]):
        expected = weights[cap - 1 :].sum() * delivered * np.exp(decay * (seen - seen[-1]))
        if np.abs(weights[seen] - expected).max() > max(_GEOMETRIC, 100 * accuracy) * delivered:
            return None
    length = min(math.ceil(math.log(EXACT / 1000) / decay), limits.MAX_AGE_SLOTS - cap)
    tail = np.exp(decay * np.arange(length + 1))
    tail[:-1] *= delivered
    slots, read = (np.hstack((each[:, :cap], each[:, cap:] * tail)) for each in shares[:2])
    return LongRun(slots, read, shares.sends)


class _Flow:
    def __init__(
        self,
        policy: RulesInModel,
        environment: Environment,
        labels: Ints,
        cap: int,
        wait_slots: int,
        accuracy: float,
    ) -> None:
        self._policy, self._environment, self._labels = policy, environment, labels
        self._lookup, self._accuracy = environment.lookup(policy, cap), accuracy
        self._cap, self._wait_slots = cap, wait_slots
        # Mass starts only where the policy sends, and lanes beside those would stay empty.
        senders = policy.rules.can_send[environment.positions(policy.layout)]
        by_slot = np.add.reduceat(senders, environment.dynamics.groups[:-1])
        self._sending_slots = max(int(np.count_nonzero(by_slot)), 1)
        self._lanes = min(environment.lanes(policy.rules.bucket), self._sending_slots)
        self._cap_steps = max(cap // 4, 4 * wait_slots)
        self._shape = (2, environment.size, policy.rules.bucket + 1)

    def averages(self) -> LongRun:
        """By the first way that suits the model and settles."""
        sweeps = self._at_cycles if self._suits_cycles() else self._at_sweeps
        # Steady tokens change only with losses, so they mix slowly even in a smaller bucket.
        most_tokens = LARGE_BUCKET // 4 if self._policy.model.energy.steady else LARGE_BUCKET
        is_slow = self._lookup.bucket > most_tokens
        shares = (
            (None if is_slow else sweeps(_SWEEPS_BEFORE_DELIVERIES))
            or self._at_deliveries()
            or sweeps(limits.MAX_SWEEPS)
        )
        if shares is None:
            raise NotConverged(
                f"{self._policy.scenario.path}: energy.bucket: the distribution of the age did not "
                f"converge in {limits.MAX_SWEEPS:,} sweeps; reduce it"
            )
        return shares

    def _tally(self, is_wanted: bool) -> Tally:
        slots, read = np.zeros((2, self._labels.max() + 1 if is_wanted else 0, self._cap + 1))
        return Tally(self._labels, slots, read, np.zeros(2))

    def _at_deliveries(self) -> LongRun | None:
        from qaoi_offline.solver.stationary.deliveries import DeliveryChain
        from qaoi_offline.solver.stationary.token_levels import TokenLevels

        start = np.array([self._environment.chain.start * self._shape[2] + self._lookup.bucket])
        chain = DeliveryChain.of(
            self._environment, self._lookup, start, 1.0, self._accuracy / _BELOW_ACCURACY, self._cap
        )
        if chain is None or recurrent_classes(chain.transitions).max() > 0:
            return None
        if (shares := TokenLevels(chain).stationary(self._accuracy / 100)) is None:
            return None
        mass, tally = np.zeros(self._shape), self._tally(True)
        mass[FRESH].ravel()[chain.cells] = np.maximum(shares, 0)
        while mass.sum() > self._accuracy / _BELOW_ACCURACY:
            mass = self._sweep(mass, tally, is_chained=False)
            mass[FRESH] = 0
        return _per_slot(tally)

    def _suits_cycles(self) -> bool:
        environment = self._environment
        # Where a periodic policy rarely sends, few lanes carry all the mass more cheaply.
        is_sparse = environment.is_periodic and self._sending_slots < environment.cycle_slots / 4
        is_long = environment.cycle_slots >= self._wait_slots
        return is_long and not is_sparse and never_gives_up(self._lookup, environment)

    def _at_cycles(self, max_sweeps: int) -> LongRun | None:
        environment, levels = self._environment, self._environment.levels
        assert levels is not None
        inputs = environment.dynamics, levels, self._lookup, self._accuracy / _BELOW_ACCURACY
        start, fresh = np.zeros((levels.offsets[1], self._shape[2], 1)), np.zeros(self._shape[1:])
        start[levels.place[environment.chain.start], -1, 0] = 1
        # Ages past the last switch point act alike, so at first they are kept as one.
        alike_from = int(self._lookup.switches.max()) + 1
        for ages in np.minimum((alike_from, alike_from + self._cap // 3), self._cap):
            limit = _limit(
                lambda mass: cycle_forward.sweep(*inputs, mass, fresh, self._tally(False)),
                np.pad(start, ((0, 0), (0, 0), (0, ages - start.shape[2]))),
                self._accuracy + _ROUNDING * len(levels.offsets),
                max_sweeps,
            )
            if limit is None:
                return None
            start = cycle_forward.sweep(*inputs, limit, fresh, tally := self._tally(True))
            shares = _per_slot(tally)
            if ages == self._cap or shares.slots[:, ages].sum() < self._accuracy:
                return shares
            if shares.sends[1] * self._cap < _WAITS_FOLLOWED / 10 and self._accuracy == EXACT:
                break  # Deliveries are too rare for the second round to reach the tail's end.
        if self._accuracy > EXACT:
            return shares
        # Follow each delivery up the ages instead, once. What is left is at the cap.
        mass, by_age = np.stack((fresh, np.zeros_like(fresh))) / fresh.sum(), self._tally(True)
        reaches_cap = self._sweep(mass, by_age, is_chained=False)[CAPPED].any()
        for share, count in zip(shares[:2], by_age[1:3], strict=True):
            total = share.sum(axis=1)
            share[:] = count * fresh.sum() / tally.slots.sum()
            if reaches_cap:
                share[:, -1] = np.maximum(total - share[:, :-1].sum(axis=1), 0)
        return shares

    def _at_sweeps(self, max_sweeps: int) -> LongRun | None:
        start = np.zeros(self._shape)
        start[FRESH, self._environment.chain.start, -1] = 1
        # Rounding leaks a little mass in each slot. Iterating to remove that would remove it all.
        slots = self._cap_steps + len(self._environment.dynamics.groups)
        limit = _limit(self._sweep, start, self._accuracy + _ROUNDING * slots, max_sweeps)
        if limit is None:
            return None
        shares, weights = LongRun(*self._tally(True)[1:]), 0.0
        for mass in self._classes(limit):
            if (
                self._policy.model.max_age is None
                and mass[FRESH].sum() < _NOISE * mass[CAPPED].sum()
            ):
                raise Unbounded(
                    f"{self._policy.scenario.path}: the age is unbounded, because this policy can "
                    "stop delivering for good; set policy.max_age to saturate the age"
                )
            self._sweep(mass, tally := self._tally(True))
            for share, part in zip(shares, _per_slot(tally), strict=True):
                share += part * mass.sum()
            weights += mass.sum()
        return LongRun(*(share / weights for share in shares))

    def _sweep(self, mass: Floats, tally: Tally | None = None, is_chained: bool = True) -> Floats:
        inputs = self._environment.dynamics, self._lookup, self._cap, self._cap_steps, self._lanes
        negligible = self._accuracy / _BELOW_ACCURACY * self._lanes / self._sending_slots
        return forward.sweep(*inputs, is_chained, negligible, mass, tally or self._tally(False))

    def _classes(self, mass: Floats) -> Iterator[Floats]:
        """Split the limit by recurrent class, since each has a sweep of its own mean length."""
        noise = max(_NOISE, 10 * self._accuracy)
        while mass.sum() > noise:
            reached = np.zeros(self._shape, dtype=bool)
            reached.flat[mass.argmax()] = True
            newly = reached
            while newly.any() and mass[~reached].sum() > noise:
                newly = (self._sweep(newly.astype(float)) > 0) & ~reached
                reached |= newly
            if mass[~reached].sum() <= noise:
                reached[:] = True
            yield np.where(reached, mass, 0)
            mass = np.where(reached, 0, mass)


def _per_slot(tally: Tally) -> LongRun:
    return LongRun(*(count / tally.slots.sum() for count in tally[1:]))


def _limit(
    sweep: Callable[[Floats], Floats], start: Floats, tolerance: float, max_sweeps: int
) -> Floats | None:
    """Acceleration mixes iterates with weights that sum to 1, so each class keeps its due."""
    last_mass = image = np.zeros(math.prod(start.shape))

    def step(mass: Floats, is_restart: bool) -> tuple[Floats, Floats, float]:
        nonlocal last_mass, image
        if is_restart:
            last_mass = image = np.zeros_like(mass)
        # The sweep is linear, and a small change becomes negligible sooner than the whole.
        image = image + sweep((mass - last_mass).reshape(start.shape)).ravel()
        last_mass = mass
        residual = image - mass
        return image, residual, float(np.abs(residual).sum())

    limit, converged = fixed_point(step, start.ravel(), tolerance, max_sweeps)
    is_sound = converged and abs(limit.sum() - 1) < 1e-5 + 100 * tolerance
    return np.maximum(limit, 0).reshape(start.shape) if is_sound else None
