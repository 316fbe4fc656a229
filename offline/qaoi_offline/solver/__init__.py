"""Scenario -> model -> optimal policy -> exact metrics."""
