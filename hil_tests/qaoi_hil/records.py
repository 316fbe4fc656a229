"""What a test can leave in files: a trace of every slot, and a log as a provider keeps it."""

import csv
import io
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from qaoi_field.delivery import Delivery
from qaoi_field.rock7 import write_export
from qaoi_hil.emulator import Emulator
from qaoi_offline.base.files import refuse_foreign, write_atomically
from qaoi_offline.base.timeline import iso_utc

_HEADER = "run,slot,time,loss,query,age,tokens,sent,delivered,fallback,faults"


def check_trace_path(path: Path) -> None:
    refuse_foreign(path, lambda content: content.startswith(_HEADER.encode()))


def write_trace(path: Path, emulators: Sequence[Emulator]) -> None:
    """One row a slot. A run's last row is only read by a query."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_HEADER.split(","))
    for run, emulator in enumerate(emulators):
        env, ground = emulator.env, emulator.judge.ground
        ground.meter_until(env.slots)
        for slot, age in enumerate(ground.ages()[: emulator.slots_played + 1]):
            time = iso_utc(env.model.timeline.time_of(env.first_slot + slot))
            sky = f"{env.loss[slot]:.4g}", int(env.is_query[slot])
            node = ground.sent[slot], int(ground.delivered[slot]), int(ground.on_fallback[slot])
            faults = " ".join(emulator.injector.struck.get(slot, ()))
            writer.writerow((run, slot, time, *sky, age, ground.tokens[slot], *node, faults))
    write_atomically(path, text.getvalue())


def write_log(path: Path, emulators: Sequence[Emulator]) -> None:
    """Each run starts afresh, often on the same dates, so it has a modem of its own."""
    deliveries = (
        Delivery(datetime.fromtimestamp(at_ms // 1000, UTC), f"RockBLOCK {run}", None, payload)
        for run, emulator in enumerate(emulators)
        for at_ms, payload, _ in emulator.judge.ground.arrivals
    )
    write_export(path, deliveries)
