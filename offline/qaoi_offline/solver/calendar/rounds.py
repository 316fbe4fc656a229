"""The best plan that is found for a link with outages.

Tables cannot tell whether the link is blocked, but slot, tokens and age hint at it: a node that is
short of a token and still old has just failed. How strong a hint is depends on the plan itself.
So each *round* goes forward for the occupancy of the last plan, and back to choose against it.
"""

from dataclasses import replace

import numpy as np

from qaoi_offline.base.arrays import Ints
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.calendar.backward import BackwardSettings
from qaoi_offline.solver.calendar.induction import BackwardPass
from qaoi_offline.solver.calendar.lines import NEVER, Chooser
from qaoi_offline.solver.calendar.occupancy import occupancy_backwards, threshold_grid
from qaoi_offline.solver.calendar.optimum import CalendarOptimum, Solution
from qaoi_offline.solver.calendar.steps import Steps, Timetable

# Shares of the mean age that may be lost: to the slack of the bound, and to a search's grid of
# thresholds. Its slack gets a third of that.
_FOR_THE_BOUND, _COARSE, _FINE = 1e-3, 0.03, 0.0005
_MOST_GRID_AGES = 128
# A search ends with a round that gains less than this share of the mean age.
_SETTLED = 2e-4
# A round's work is its slots times tokens. All rounds of a search get so much, within limits.
_MOST_ROWS, _FEWEST_ROUNDS, _MOST_ROUNDS = 1_200_000, 2, 16
# Up to so many rows, a second search follows, on a fine grid and in every link slot.
_FEW_ROWS = 200_000
# Up to so many, a third does the same from the start, since a search ends at a local optimum.
_VERY_FEW_ROWS = 65_000
# The first search tries one slot in each run of this share of the link slots before a read.
_RUN = 0.1
# It also tries those where the first guess sends with this chance, as just before a token comes.
_LIKELY = 0.1
# Its later rounds keep to the slots where the last sent with this chance, and their neighbours.
_USED = 1e-4


def best_found(optimum: CalendarOptimum, is_compared_only: bool = False) -> Solution:
    """Without outages, that is the optimum. A plan that is only compared with needs no gap."""
    model, cap = optimum.model, optimum.first_cap
    if not model.outages:
        return optimum.solve()
    rows = len(model.links) * model.energy.bucket
    guess = _ignoring_outages(optimum, _COARSE / 3)
    found = [_search(optimum, guess, _worth_trying(optimum, guess))]
    del guess  # Its arrays by slot are large.
    if rows <= _FEW_ROWS and not is_compared_only:
        found.append(_search(optimum, found[0]))
        if rows <= _VERY_FEW_ROWS:
            found.append(_search(optimum, _ignoring_outages(optimum, 0.0)))
    best = min(found, key=lambda each: optimum.mean_age(each.metrics))
    # No table beats a node that sees the outages.
    settings = optimum.pass_settings(cap, _FOR_THE_BOUND)
    bound = 0.0 if is_compared_only else optimum.induct(settings)[1]
    gap_slots = max(optimum.mean_age(best.metrics) - bound, 0.0)
    return best._replace(certificate=replace(best.certificate, gap_slots=gap_slots))


def improved(
    optimum: CalendarOptimum,
    guide: Timetable,
    slots: Ints,
    settings: BackwardSettings,
    grid_share: float = _COARSE,
) -> Timetable:
    """One round. The new plan is silent outside `slots`."""
    model = optimum.model
    steps = Steps.of(model, slots, [0, model.horizon])
    oldest = min(settings.age_cap, model.horizon)
    grid = np.append(threshold_grid(oldest, grid_share, _MOST_GRID_AGES), NEVER)
    chooser = Chooser.among(grid, len(steps.slots), model.energy.bucket)
    choosing = BackwardPass(model, steps, optimum.reads, settings)
    with stage("Allowing for outages") as report:
        for first, table in occupancy_backwards(model, guide, steps, grid, report):
            choosing.run(first, report, chooser._replace(first_step=first, table=table))
    return choosing.timetable()


def _ignoring_outages(optimum: CalendarOptimum, slack_share: float) -> Solution:
    """The first guess: the optimum for independent losses of the same mean."""
    ignoring = CalendarOptimum(optimum.scenario, optimum.model.ignoring_outages())
    return ignoring.certified(optimum.first_cap, slack_share)


def _search(optimum: CalendarOptimum, start: Solution, few: Ints | None = None) -> Solution:
    """The best plan of any round: coarsely in a `few` slots, or else finely in all."""
    slots, grid_share = (optimum.model.links, _FINE) if few is None else (few, _COARSE)
    settings = optimum.pass_settings(start.certificate.age_cap, grid_share / 3)
    rounds = _MOST_ROWS // max(len(slots) * optimum.model.energy.bucket, 1)
    # Where every slot is read, a second round gains next to nothing.
    fewest = 1 if optimum.scenario.settings.policy.objective == "aoi" else _FEWEST_ROUNDS
    best, least = start, np.inf
    for _ in range(np.clip(rounds, fewest, _MOST_ROUNDS)):
        plan = improved(optimum, best.timetable, slots, settings, grid_share)
        metrics = optimum.metrics(plan, settings.age_cap)
        before, age = least, optimum.mean_age(metrics)
        if age < least:
            best, least = Solution(plan, metrics, start.certificate), age
        if age > before * (1 - _SETTLED):
            break
        if few is not None:
            assert metrics.send_probability is not None
            is_used = metrics.send_probability[few] > _USED
            slots = few[is_used | np.roll(is_used, 1) | np.roll(is_used, -1)]
    return best


def _worth_trying(optimum: CalendarOptimum, start: Solution) -> Ints:
    """The best link slot of each run. Far from a read, a slot sooner or later is as good."""
    model, reads, chances = optimum.model, optimum.reads.slots, start.metrics.send_probability
    assert chances is not None
    links = model.links[model.links < reads[-1]]
    # Reads in successive slots count as one span, which ends as the next begins.
    is_first = np.diff(reads, prepend=-2) > 1
    span = np.searchsorted(reads[np.roll(is_first, -1)], links, "right")
    links_left = np.searchsorted(links, reads[is_first])[span] - np.arange(len(links))
    # Within a span a read may come at any time, so there the age sets the scale.
    within = max(_RUN * optimum.mean_age(start.metrics) * len(links) / model.horizon, 1)
    ahead = np.log(np.maximum(links_left, 1)) // _RUN
    run = np.where(links_left > 0, ahead, links_left // within - 1)
    number = np.cumsum((np.diff(run, prepend=np.inf) != 0) | (np.diff(span, prepend=-1) != 0))
    order = np.lexsort((-model.loss[links], number))
    best = links[order[np.diff(number[order], append=-1) != 0]]
    return np.union1d(best, np.flatnonzero(chances > _LIKELY))
