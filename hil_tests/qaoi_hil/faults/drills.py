"""Short runs that each put one hardship to the node. A default test ends with them.

Faults at random seldom reach the rare paths of a firmware; a drill reaches its own for certain.
"""

from collections.abc import Iterator
from dataclasses import replace

from qaoi_hil.context import Context
from qaoi_hil.faults.kinds import Fault, faults_for
from qaoi_hil.faults.schedule import Schedule
from qaoi_hil.world.run import Run

_SENDS = 12
_MOST_SLOTS = 10_000
_STRIKES = 3
_STRIKES_AT_EACH_COMMAND = {Fault.MODEM_HANG: 5, Fault.MODEM_RESTART: 4}
# Faults fall due in this first part of a drill; the rest shows the recovery.
_STRUCK_SHARE = 0.6
_DRIFT = 0.02
# Doubt and strain build up, and wear off, over many attempts.
_SLOW_DRILL = 6


def drills_for(context: Context, first: Run, room_slots: int) -> Iterator[Run]:
    """Each starts where `first` does, and lasts at most `room_slots`."""
    manifest, energy = context.bundle.manifest, context.policy.model.energy
    slots = min(round(_SENDS / max(manifest.predicted.tx_rate, 1e-9)), _MOST_SLOTS, room_slots)
    calm = Run(first.first_slot, slots, Schedule((), 0, context.rng), first.has_energy_file)
    for fault in faults_for(context, {"all"}):
        count = _STRIKES_AT_EACH_COMMAND.get(fault, _STRIKES)
        schedule = Schedule([fault], slots * _STRUCK_SHARE, context.rng, count)
        yield replace(calm, drill=fault.value, schedule=schedule)
    if not energy.steady:
        name = "no-energy-file" if first.has_energy_file else "energy-file"
        yield replace(calm, drill=name, has_energy_file=not first.has_energy_file)
    if safeguards := manifest.safeguards:
        yield replace(calm, drill="steady-drift", drift=_DRIFT)
        slow = replace(calm, slots=min(_SLOW_DRILL * slots, room_slots))
        if safeguards.failure_s:
            yield replace(slow, drill="dead-antenna", first_half="dead")
        if safeguards.doubt_hearing.limit:
            yield replace(slow, drill="moved-passes", first_half="inverted")
