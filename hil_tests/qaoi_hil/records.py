"""What a test can leave in files: a trace of every slot, and a log as a provider keeps it."""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from qaoi_field.delivery import Delivery
from qaoi_field.rock7 import write_export
from qaoi_hil.emulator import Emulator
from qaoi_hil.stage import Stage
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
        for stage in emulator.judge.stages:
            rows = stage.slots_played + (stage is emulator.judge.stage)
            writer.writerows((run, *row) for row in islice(_rows(stage), rows))
    write_atomically(path, text.getvalue())


def _rows(stage: Stage) -> Iterator[tuple[object, ...]]:
    env, ground = stage.env, stage.ground
    ground.meter_until(env.slots)
    for slot, age in enumerate(ground.ages()):
        time = iso_utc(env.model.timeline.time_of(env.first_slot + slot))
        sky = f"{env.loss[slot]:.4g}", int(env.is_query[slot])
        node = ground.sent[slot], int(ground.delivered[slot]), int(ground.on_fallback[slot])
        faults = " ".join(stage.struck.get(slot, ()))
        yield (
            env.run.slots_under_other_plans + slot,
            time,
            *sky,
            age,
            ground.tokens[slot],
            *node,
            faults,
        )


def write_log(path: Path, emulators: Sequence[Emulator]) -> None:
    """Each run starts afresh, often on the same dates, so it has a modem of its own."""
    deliveries = (
        Delivery(datetime.fromtimestamp(at_ms // 1000, UTC), f"RockBLOCK {run}", None, payload)
        for run, emulator in enumerate(emulators)
        for stage in emulator.judge.stages
        for at_ms, payload, _ in stage.ground.arrivals
    )
    downlink = (
        Delivery(at, f"RockBLOCK {run}", None, part, is_downlink=True)
        for run, emulator in enumerate(emulators)
        for at, part in (emulator.owner.posted if emulator.owner else ())
    )
    write_export(path, [*deliveries, *downlink])
