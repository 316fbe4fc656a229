"""Short runs that each put one hardship to the node. A default test ends with them.

Faults at random seldom reach the rare paths of a firmware; a drill reaches its own for certain.
"""

from collections.abc import Iterator
from dataclasses import replace

from qaoi_hil.context import Context
from qaoi_hil.faults.kinds import LASTING, OF_AN_UPDATE, Fault, withstood
from qaoi_hil.faults.schedule import Schedule
from qaoi_hil.world.run import Run

_MOST_SLOTS = 10_000
_STRIKES = 3
_STRIKES_AT_EACH_COMMAND = {Fault.MODEM_HANG: 5, Fault.MODEM_RESTART: 4}
# Faults fall due in this first part of a drill; the rest shows the recovery.
_STRUCK_SHARE = 0.6
_WANDERING, _STEEP = (0.01, 0.002), -0.08
_STEADY_OF_FORMAT_2 = 0.02
# A rate takes two attempts and half an hour to measure, and then errors must build up.
_DRIFT_SENDS, _DRIFT_HOURS = 16, 4
# Doubt and the failure budget build up, and wear off, over many attempts.
_SLOW_DRILL_SENDS = 72


def drills_for(context: Context, first: Run, room_slots: int, sends: int) -> Iterator[Run]:
    """The most telling come first. Each starts where `first` does, and lasts about `sends`."""
    manifest, energy, rng = context.bundle.manifest, context.policy.model.energy, context.rng
    slots = min(round(sends / max(manifest.predicted.tx_rate, 1e-9)), _MOST_SLOTS, room_slots)
    slow_slots = min(slots * _SLOW_DRILL_SENDS // sends, room_slots)
    calm = Run(first.first_slot, slots, Schedule((), 0, rng), first.has_energy_file)
    if context.format > 1:
        drift_slots = min(
            max(slots * _DRIFT_SENDS // sends, _DRIFT_HOURS * 3600 // manifest.slot_s), slow_slots
        )
        drift, wander = _WANDERING
        yield replace(calm, drill="wandering-drift", slots=drift_slots, drift=drift, wander=wander)
        yield replace(
            calm, drill="steady-drift", drift=_STEEP if context.format > 2 else _STEADY_OF_FORMAT_2
        )
    for fault in withstood(context):
        if fault in LASTING:
            is_slow = fault is Fault.DEAD_ANTENNA and energy.loss_is_free
            span = slow_slots if is_slow else slots
            if fault is Fault.DEAD_ANTENNA and (rules := manifest.safeguards):
                # Long enough to use up the budget for listening twice over.
                span = min(max(span, 4 * rules.listen_burst * rules.seek_slots), room_slots)
            yield replace(
                calm, drill=fault.value, slots=span, schedule=Schedule([fault], span, rng)
            )
        elif fault not in OF_AN_UPDATE:
            count = _STRIKES_AT_EACH_COMMAND.get(fault, _STRIKES)
            schedule = Schedule([fault], slots * _STRUCK_SHARE, rng, count)
            yield replace(calm, drill=fault.value, schedule=schedule)
    if not energy.steady:
        name = "no-energy-file" if first.has_energy_file else "energy-file"
        yield replace(calm, drill=name, has_energy_file=not first.has_energy_file)
    if context.format > 2 and context.hears_time and not context.has_modem:
        schedule = Schedule([Fault.POWER_CUT], slots * _STRUCK_SHARE, rng, _STRIKES)
        yield replace(calm, drill="no-listen", schedule=schedule, radio_listens=False)
    if manifest.safeguards and manifest.safeguards.doubt_hearing.limit:
        yield replace(calm, drill="moved-passes", slots=slow_slots, first_half="inverted")
