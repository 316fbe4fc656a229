"""The exact long-run distribution of the age under a stationary policy.

The chain is watched at moments that keep coming back. Its distribution there is found first, and
long-run averages are then ratios of what happens until the next such moment.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.errors import NotConverged, Unbounded
from qaoi_offline.solver import limits
from qaoi_offline.solver.stationary import cycle_forward
from qaoi_offline.solver.stationary.age_backward import CAPPED, FRESH
from qaoi_offline.solver.stationary.anderson import fixed_point
from qaoi_offline.solver.stationary.deliveries import Deliveries
from qaoi_offline.solver.stationary.delivery_forward import Limits
from qaoi_offline.solver.stationary.environment import Environment, RulesInModel
from qaoi_offline.solver.stationary.kernel_types import Tally
from qaoi_offline.solver.stationary.routes import PATIENCE_SWEEPS, Evaluation, evaluations_for
from qaoi_offline.solver.stationary.thresholds import never_gives_up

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


class LongRun(NamedTuple):
    """The parts of a `Tally`, per slot."""

    slots: Floats
    read: Floats
    sends: Floats


def long_run(
    policy: RulesInModel,
    environment: Environment,
    labels: Ints,
    accuracy: float = EXACT,
    routes: Sequence[Evaluation] | None = None,
) -> LongRun:
    """`labels` says by joint state in which row its slots count.

    `routes` are tried in place of those that `evaluations_for` chooses.
    """
    energy = policy.model.energy
    wait_slots = environment.wait_slots(energy)
    can_send = policy.rules.can_send[environment.positions(policy.layout)]
    routes = routes or evaluations_for(environment, energy, wait_slots, can_send)
    if (cap := policy.model.max_age) is not None:
        return _Flow(policy, environment, labels, cap, wait_slots, accuracy).averages(routes)
    cap = int(policy.rules.switches.max(initial=0))
    cap += max(_WAITS_FOLLOWED * wait_slots, round(_CYCLES_FOLLOWED * environment.cycle_slots))
    while True:
        cap = min(cap, limits.MAX_AGE_SLOTS)
        shares = _Flow(policy, environment, labels, cap, wait_slots, accuracy).averages(routes)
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
        self._wait_slots = wait_slots
        self._cap, self._cap_steps = cap, max(cap // 4, 4 * wait_slots)
        self._shape = (2, environment.size, policy.rules.bucket + 1)

    def averages(self, routes: Sequence[Evaluation]) -> LongRun:
        for max_sweeps, route in product(PATIENCE_SWEEPS, routes):
            match route:
                case Evaluation.DELIVERY_MATRIX:
                    shares = self._by_matrix()
                case Evaluation.DELIVERY_SWEEPS:
                    shares = self._by_sweeps(max_sweeps)
                case Evaluation.CYCLE_SWEEPS:
                    shares = self._by_cycles(max_sweeps)
            if shares:
                return shares
        raise NotConverged(
            f"{self._policy.scenario.path}: energy.bucket: the distribution of the age did not "
            f"converge in {max_sweeps:,} sweeps; reduce it"
        )

    @cached_property
    def _deliveries(self) -> Deliveries:
        negligible, last_age = self._accuracy / _BELOW_ACCURACY, self._cap + self._cap_steps
        limits = Limits(1.0, negligible, self._cap, last_age)
        return Deliveries(self._environment, self._lookup, limits)

    def _tally(self) -> Tally:
        slots, read = np.zeros((2, self._labels.max() + 1, self._cap + 1))
        return Tally(self._labels, slots, read, np.zeros(2))

    def _by_matrix(self) -> LongRun | None:
        from qaoi_offline.solver.stationary.token_levels import long_run_shares

        start = self._environment.chain.start * self._shape[2] + self._lookup.bucket
        chain = self._deliveries.chain(np.array([start]))
        if chain is None or (classes := long_run_shares(chain, self._accuracy / 100)) is None:
            return None
        size = math.prod(self._shape)
        masses = (np.bincount(cells, shares, size) for cells, shares in classes)
        return self._mean_over(mass.astype(float).reshape(self._shape) for mass in masses)

    def _by_cycles(self, max_sweeps: int) -> LongRun | None:
        environment, levels = self._environment, self._environment.levels
        if levels is None or not never_gives_up(self._lookup, environment):
            return None
        inputs = environment.dynamics, levels, self._lookup, self._accuracy / _BELOW_ACCURACY
        start, fresh = np.zeros((levels.offsets[1], self._shape[2], 1)), np.zeros(self._shape[1:])
        start[levels.place[environment.chain.start], -1, 0] = 1
        # Ages past the last switch point act alike, so at first they are kept as one.
        alike_from = int(self._lookup.switches.max()) + 1
        rounds = [alike_from, alike_from + self._cap // 3]
        usual_ages = _WAITS_FOLLOWED // 3 * self._wait_slots + 4 * len(levels.offsets)
        if 2 * usual_ages < alike_from:  # The mass is likely to end well before that.
            rounds.insert(0, usual_ages)
        for ages in np.minimum(rounds, self._cap):
            limit = _limit(
                lambda mass: cycle_forward.sweep(*inputs, mass, fresh, Tally.none()),
                np.pad(start, ((0, 0), (0, 0), (0, ages - start.shape[2]))),
                self._accuracy + _ROUNDING * len(levels.offsets),
                max_sweeps,
            )
            if limit is None:
                return None
            start = cycle_forward.sweep(*inputs, limit, fresh, tally := self._tally())
            shares = _per_slot(tally)
            if ages == self._cap or shares.slots[:, ages].sum() < self._accuracy:
                return shares
            is_rare = shares.sends[1] * self._cap < _WAITS_FOLLOWED / 10
            if is_rare and ages >= alike_from and self._accuracy == EXACT:
                break  # Deliveries are too rare for the second round to reach the tail's end.
        if self._accuracy > EXACT:
            return shares
        # Follow each delivery up the ages instead, once. What is left is at the cap.
        mass, by_age = np.stack((fresh, np.zeros_like(fresh))) / fresh.sum(), self._tally()
        reaches_cap = self._deliveries.step(mass, by_age)[CAPPED].any()
        for share, count in zip(shares[:2], by_age[1:3], strict=True):
            total = share.sum(axis=1)
            share[:] = count * fresh.sum() / tally.slots.sum()
            if reaches_cap:
                share[:, -1] = np.maximum(total - share[:, :-1].sum(axis=1), 0)
        return shares

    def _by_sweeps(self, max_sweeps: int) -> LongRun | None:
        start = np.zeros(self._shape)
        start[FRESH, self._environment.chain.start, -1] = 1
        # Rounding leaks a little mass in each slot. Iterating to remove that would remove it all.
        slots = self._cap_steps + len(self._environment.dynamics.groups)
        limit = _limit(self._deliveries.step, start, self._accuracy + _ROUNDING * slots, max_sweeps)
        return None if limit is None else self._mean_over(self._classes(limit))

    def _mean_over(self, classes: Iterable[Floats]) -> LongRun:
        """Each is the mass of a recurrent class, whose steps have a mean length of their own."""
        shares, weights = LongRun(*self._tally()[1:]), 0.0
        for mass in classes:
            if (
                self._policy.model.max_age is None
                and mass[FRESH].sum() < _NOISE * mass[CAPPED].sum()
            ):
                raise Unbounded(
                    f"{self._policy.scenario.path}: the age is unbounded, because this policy can "
                    "stop delivering for good; set policy.max_age to saturate the age"
                )
            self._deliveries.step(mass, tally := self._tally())
            for share, part in zip(shares, _per_slot(tally), strict=True):
                share += part * mass.sum()
            weights += mass.sum()
        return LongRun(*(share / weights for share in shares))

    def _classes(self, mass: Floats) -> Iterator[Floats]:
        """Split the limit by recurrent class."""
        noise = max(_NOISE, 10 * self._accuracy)
        while mass.sum() > noise:
            reached = np.zeros(self._shape, dtype=bool)
            reached.flat[mass.argmax()] = True
            newly = reached
            while newly.any() and mass[~reached].sum() > noise:
                newly = (self._deliveries.step(newly.astype(float)) > 0) & ~reached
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
