"""How the benchmarks take a time."""

import os
import time
from collections.abc import Callable

_ENOUGH_S = 5


def time_s(work: Callable[[], object]) -> float:
    """The lesser of wall-clock and CPU time, child processes included.

    So work on several cores gets the credit, and other load on the machine is left out.
    """
    began_s, cpu_began_s = time.perf_counter(), _cpu_s()
    work()
    return min(time.perf_counter() - began_s, _cpu_s() - cpu_began_s)


def best_time_s(work: Callable[[], object], runs: int = 5) -> float:
    """The best of `runs`, or of fewer if they are slow."""
    times_s: list[float] = []
    while len(times_s) < runs and sum(times_s) < _ENOUGH_S:
        times_s.append(time_s(work))
    return min(times_s)


def _cpu_s() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
