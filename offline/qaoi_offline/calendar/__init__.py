"""Dated problems: backward induction over the horizon, and exact evaluation going forward."""
