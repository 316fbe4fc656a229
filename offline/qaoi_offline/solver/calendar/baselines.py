"""The baselines on a calendar."""

import numpy as np

from qaoi_offline.base.arrays import Floats, Ints
from qaoi_offline.base.progress import stage
from qaoi_offline.solver import rules_of_thumb as thumb
from qaoi_offline.solver.calendar.evaluation import mean_age
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.calendar.steps import Timetable


def baseline(model: CalendarModel, name: str) -> Timetable:
    links, bucket = model.links, model.energy.bucket
    if name == "greedy":
        return _with_enough_tokens(links, np.ones(len(links)), bucket)
    if name == "fixed":
        due = np.flatnonzero(thumb.on_timer(model.loss < 1, thumb.timer_slots(model.energy)))
        return _with_enough_tokens(due, np.ones(len(due)), bucket)

    reads = model.query_reads
    # By link slot that a query follows, the number of the first link slot that is too late for it.
    too_late = np.searchsorted(links, reads.whole_queries())
    in_time = np.arange(too_late.max(initial=0))
    query = np.searchsorted(too_late, in_time, "right")
    links_left = too_late[query] - in_time
    if name == "simple":
        return _with_enough_tokens(links[in_time], links_left.astype(float), bucket)

    def retry(tries: int) -> Timetable:
        tried = np.flatnonzero(links_left <= tries)
        first_tries = tried[np.searchsorted(query[tried], query[tried])]
        # From this age on, none of this query's tries has been acknowledged.
        ages, lines = np.unique(links[tried] - links[first_tries] + 1, return_inverse=True)
        return Timetable(links[tried], lines, thumb.with_any_token(ages, bucket))

    with stage("Trying numbers of retries") as report:
        most = int(links_left.max(initial=1))
        return retry(thumb.best_tries(lambda k: mean_age(model, retry(k), reads, report), most))


def _with_enough_tokens(slots: Ints, tokens_needed: Floats, bucket: int) -> Timetable:
    possible = tokens_needed <= bucket
    needs, lines = np.unique(tokens_needed[possible], return_inverse=True)
    return Timetable(slots[possible], lines, thumb.with_enough_tokens(needs, bucket))
