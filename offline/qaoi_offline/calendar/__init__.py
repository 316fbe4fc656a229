"""Dated slots: backward induction over the horizon, and exact expectations over it."""

SLICE_STATES = 200_000_000
"""Compiled code returns after about this much work, so that Ctrl-C is heard."""
