"""Scenario -> processes -> optimal policy -> exact metrics."""
