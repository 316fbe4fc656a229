"""Logs for tests: flights in the solver's simulation, in messages that are really encoded."""

import json
import struct
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from click.testing import CliRunner

from qaoi.cli import main
from qaoi_field.delivery import Delivery
from qaoi_offline.solver.processes import build_model
from qaoi_offline.solver.simulation import simulate
from support import ROOT

LOGS = ROOT.parent / "shared" / "field"
IMEI = "300234010753370"
VALLEY = """
[clock]
start = 2026-07-24T00:00:00Z
horizon = "30d"

[channel]
kind = "orbit"
constellation = "iridium"
latitude = 61.0
longitude = 7.0
min_elevation = 35
loss = [[35, 0.5], [70, 0.1]]

[queries]
kind = "periodic"
period = "6h"

[energy]
rate = "8/day"
bucket = 6
refill = "steady"
"""

needs_logs = pytest.mark.skipif(
    not LOGS.is_dir(), reason="the third-party delivery logs are not in ../shared/field"
)


def qaoi(*arguments, status=0):
    """Run the command in this process, which spares loading the solver again."""
    result = CliRunner().invoke(main, [*map(str, arguments), *["--debug"] * (not status)])
    assert result.exit_code == status, (result.output, result.exception)
    assert "unexpected" not in result.stderr
    return result


def qaoi_json(*arguments):
    return json.loads(qaoi(*arguments, "--json").stdout)


def payload(sequence, moment, reading=b"\xbe\xef", flags=0):
    return struct.pack(">BBHI", 1, flags, sequence % 65536, int(moment.timestamp())) + reading


def under(policy, truth):
    """The same decisions, in the world of another scenario."""
    return replace(policy, model=build_model(truth), certificate=None)


def flight(policy, seed, slots=None):
    """The run's trace, and its deliveries as a provider would report them."""
    timeline = policy.model.timeline
    trace = simulate(policy, slots or timeline.slots, seed)
    sequence, deliveries = np.cumsum(trace.sent), []
    for slot in np.flatnonzero(trace.delivered).tolist():
        sampled = timeline.time_of(slot) + timedelta(seconds=2)
        message = payload(sequence[slot], sampled)
        deliveries.append(Delivery(sampled + timedelta(seconds=25), IMEI, None, message))
    return trace, deliveries
