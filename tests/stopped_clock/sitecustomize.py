"""Pins the "now" at which a calendar starts by default, so that no test depends on today's date.

Only the scenario loader sees the stopped clock. The root's conftest.py runs this in pytest's own
process, and puts it on the path of every Python that a test starts.
"""

import sys
import time

NOW_UNIX_S = 1_784_851_200  # 2026-07-24T00:00:00Z

_running_time = time.time


def _time():
    is_loader = sys._getframe(1).f_globals.get("__name__") == "qaoi_offline.site.scenario.loader"
    return NOW_UNIX_S if is_loader else _running_time()


time.time = _time
