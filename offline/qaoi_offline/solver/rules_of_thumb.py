"""The parts from which both kinds of model make their baselines."""

import math
from collections.abc import Callable

import numpy as np

from qaoi_offline.base.arrays import Flags, Floats, Ints
from qaoi_offline.solver.energy import Energy
from qaoi_offline.solver.rules import Rules

# Past this multiple of the best number of tries so far, or of its age, no better one follows.
_HOPELESS_TRIES, _HOPELESS_AGE = 6, 1.15


def with_enough_tokens(tokens_needed: Floats, bucket: int) -> Rules:
    """Send at any age, given by position the tokens that it needs; infinity is never."""
    # The slack lets an expected count that is whole but for rounding be met exactly.
    sends = np.arange(1, bucket + 1) >= tokens_needed[:, None] - 1e-6
    return Rules.from_thresholds(sends.astype(np.int64))


def with_any_token(thresholds: Ints, bucket: int) -> Rules:
    return Rules.from_thresholds(np.repeat(thresholds[:, None], bucket, axis=1))


def timer_slots(energy: Energy) -> int:
    return math.ceil(1 / energy.rate) if energy.rate else 1


def on_timer(has_link: Flags, interval_slots: int) -> Flags:
    """Marks the first link slot at or after each multiple of the interval."""
    links, sends = np.flatnonzero(has_link), np.zeros_like(has_link)
    sends[links[np.diff(links // interval_slots, prepend=-1) > 0]] = True
    return sends


def links_to_query(has_link: Flags, query_follows: Flags) -> Floats:
    """By slot, the link slots from it to the next query; infinity after the last."""
    links_before = np.append(0, np.cumsum(has_link))
    last_chances = np.flatnonzero(query_follows)
    at_query = np.append(links_before[last_chances + 1], np.inf)
    next_query = np.searchsorted(last_chances, np.arange(len(has_link)))
    links: Floats = at_query[next_query] - links_before[:-1]
    return links


def retry_thresholds(has_link: Flags, query_follows: Flags, tries: int) -> Ints:
    """By slot, the least age that shows no delivery in this query's last `tries` link slots."""
    slots = np.flatnonzero(has_link & (links_to_query(has_link, query_follows) <= tries))
    query = np.searchsorted(np.flatnonzero(query_follows), slots)
    thresholds = np.zeros(len(has_link), np.int64)
    thresholds[slots] = slots - slots[np.searchsorted(query, query)] + 1
    return thresholds


def best_tries(age_with: Callable[[int], float], most_tries: int) -> int:
    """The number of tries with the least age; of equals, the lowest.

    More tries first lower the age and then raise it, though not smoothly where passes are short.
    So they grow by half until the age is clearly up again, and the search then closes in.
    """
    ages = {1: age_with(1)}

    def best() -> int:
        least = min(ages.values())
        return min(tries for tries, age in ages.items() if age <= least * (1 + 1e-12))

    tries = 1
    while tries < min(most_tries, _HOPELESS_TRIES * best()):
        if ages[tries] > _HOPELESS_AGE * ages[best()] and tries > best() + 1:
            break
        tries = min(max(tries + 1, tries * 3 // 2), most_tries)
        ages[tries] = age_with(tries)
    while True:
        centre = best()
        below = max((tries for tries in ages if tries < centre), default=centre)
        above = min((tries for tries in ages if tries > centre), default=centre)
        untried = {(below + centre) // 2, (centre + above) // 2} - ages.keys()
        if not untried:
            return centre
        ages |= {tries: age_with(tries) for tries in untried}
