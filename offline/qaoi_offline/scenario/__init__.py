"""Scenario files: their tables, their checks and their messages."""

from qaoi_offline.scenario.loader import Scenario, from_document, load, parse_value

__all__ = ["Scenario", "from_document", "load", "parse_value"]
