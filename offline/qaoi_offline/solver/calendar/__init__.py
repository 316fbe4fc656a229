"""Dated slots: backward induction over the horizon, and exact expectations over it.

docs/internals/calendar-solver.md gives the notation and the reason for each stage.
"""

WORK_PER_CALL = 50_000_000
"""A kernel returns after about this many numbers, so that progress shows and Ctrl-C is heard."""
