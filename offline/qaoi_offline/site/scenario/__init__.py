"""Scenario files: their tables, their checks and their messages."""

from qaoi_offline.site.scenario.document import parse_value
from qaoi_offline.site.scenario.loader import Scenario, from_document, load

__all__ = ["Scenario", "from_document", "load", "parse_value"]
