"""A whole test: the board, the runs that are played to it, and the verdict."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from pathlib import Path
from random import Random

import numpy as np

from qaoi_codegen.bundle import Bundle
from qaoi_field.rock7 import check_export_path
from qaoi_flash import connect, flash
from qaoi_hil.board import VirtualBoard
from qaoi_hil.conclusion import conclude
from qaoi_hil.context import Context
from qaoi_hil.emulator import Emulator
from qaoi_hil.faults.drills import drills_for
from qaoi_hil.faults.kinds import faults_for, parse_faults
from qaoi_hil.faults.schedule import Schedule
from qaoi_hil.hardware.chip import CHIPS, DEFAULT_CHIP, MOST_DRIFT, MOST_WANDER
from qaoi_hil.hardware.meter import Meter
from qaoi_hil.records import check_trace_path, write_log, write_trace
from qaoi_hil.timer import Timer
from qaoi_hil.verdict import Verdict
from qaoi_hil.wire.link import Link, proxy_running
from qaoi_hil.world.draws import Environment
from qaoi_hil.world.lengths import (
    SERIAL,
    VIRTUAL,
    room_slots,
    sends_a_drill,
    stretch_for_update,
    stretches,
)
from qaoi_hil.world.run import Run
from qaoi_hil.world.truth import under_truth
from qaoi_offline.base.errors import CheckFailed, InputError
from qaoi_offline.base.files import InputFile

Progress = Callable[[int, int], None]

_LONGEST_SENSOR_BYTES = 32_000
_PRINT_PLAN_ID = """
try:
    __import__("qaoi_boot").activate()
except ImportError:
    pass
try:
    plan = __import__("qaoi_node.table").table.load_plan()
    # Such a plan refuses earlier updates than its own, and takes a lost state for a trial.
    print(plan.PLAN_ID + " as it came by downlink" * hasattr(plan, "UPDATE"))
    del plan
except Exception:
    pass
"""


def run(
    bundle: Bundle | str | Path,
    port: str | None = None,
    slots: int | None = None,
    seed: int = 0,
    faults: str | Iterable[str] = (),
    *,
    chip: str = DEFAULT_CHIP,
    truth: str | Path | None = None,
    trace: str | Path | None = None,
    wait_s: float = 0.0,
    progress: Progress | None = None,
    drift: float = 0.0,
    wander: float = 0.0,
    drills: bool | None = None,
    energy_file: bool = True,
    network_time: bool = True,
    sensor: str | Path | None = None,
    log: str | Path | None = None,
    expect: Callable[[float], None] | None = None,
    update: Bundle | str | Path | None = None,
) -> Verdict:
    """Test the node that is flashed on the board at `port`, or on a new virtual board.

    The arguments are the options of `qaoi hil`; `drift` and `wander` are fractions.
    `progress(done, total)` counts slots, and `expect(seconds)` is told early on how long the test
    will take.
    """
    names = parse_faults(faults)
    _check_options(chip, seed, drift, wander)
    sensor_source = "" if sensor is None else _read_sensor(Path(sensor))
    if trace is not None:
        check_trace_path(Path(trace))
    if log is not None:
        check_export_path(Path(log))
    rng = Random(seed)

    def context_of(source: Bundle | str | Path) -> Context:
        opened = source if isinstance(source, Bundle) else Bundle.open(source)
        policy = opened.policy if truth is None else under_truth(opened.policy, Path(truth))
        return Context(opened, policy, CHIPS[chip], rng, network_time)

    context = context_of(bundle)
    bundle, context.update = context.bundle, None if update is None else context_of(update)
    if context.has_modem and not network_time:
        raise InputError("--no-network-time: this bundle's modem always hears it; leave that out")

    pace = VIRTUAL if port is None else SERIAL
    if context.update:
        spans = [stretch_for_update(context, context.update.bundle, slots, bool(names))]
    else:
        spans = stretches(context, slots, pace)
    is_default = slots is None and not context.update
    *before, total = accumulate((length for _, length in spans), initial=0)
    chosen = faults_for(context, names)
    schedule = Schedule(chosen, total, context.rng)
    numbers = range(len(spans)) if len(spans) > 1 else [None]
    runs = [
        Run(*span, schedule, energy_file, drift, wander, slots_before, number)
        for span, slots_before, number in zip(spans, before, numbers, strict=True)
    ]
    if drills or (drills is None and is_default):
        runs += drills_for(
            context, runs[0], room_slots(context, runs[0].first_slot), sends_a_drill(context, pace)
        )

    meter = Meter()
    with _linked(bundle, port, wait_s, sensor_source) as link:
        is_limited = is_default and not drills
        timer = Timer(context, runs, link, pace, is_limited, progress, expect)
        emulators = _play(context, runs, link, meter, timer)
    if trace is not None:
        write_trace(Path(trace), [emulator for emulator in emulators if not emulator.env.run.drill])
    if log is not None:
        write_log(Path(log), [each for each in emulators if not each.env.run.drill])

    replay = ["qaoi", "hil", str(bundle.folder)]
    for option, value in (
        ("--port", port),
        ("--slots", slots),
        ("--seed", seed),
        ("--faults", "all" if names == {"all"} else ",".join(chosen) or None),
        ("--chip", None if chip == DEFAULT_CHIP else chip),
        ("--update", context.update and context.update.bundle.folder),
        ("--truth", truth),
        ("--drift", f"{drift * 100:.10g}%" if drift else None),
        ("--wander", f"{wander * 100:.10g}%" if wander else None),
        ("--sensor", sensor),
    ):
        replay += [] if value is None else [option, str(value)]
    replay += [] if drills is None else ["--drills" if drills else "--no-drills"]
    replay += ["--no-energy-file"] * (not energy_file) + ["--no-network-time"] * (not network_time)
    return conclude(context, emulators, meter, seed, shlex.join(replay))


def _check_options(chip: str, seed: int, drift: float, wander: float) -> None:
    if chip not in CHIPS:
        raise InputError(f"--chip {chip}: choose one of {', '.join(CHIPS)}")
    if seed < 0:
        raise InputError(f"--seed {seed}: give a whole number from 0")
    if not abs(drift) <= MOST_DRIFT:
        raise InputError(f"--drift {drift * 100:g}%: give -{MOST_DRIFT:.0%} to {MOST_DRIFT:.0%}")
    if not 0 <= wander <= MOST_WANDER:
        raise InputError(f"--wander {wander * 100:g}%: give 0% to {MOST_WANDER:.0%}")


def _read_sensor(path: Path) -> str:
    source = InputFile.read(path).text()
    if not 0 < len(source) <= _LONGEST_SENSOR_BYTES:
        raise InputError(
            f"{path}: a sensor file has 1 to {_LONGEST_SENSOR_BYTES:,} characters and defines "
            "read(); copy larger drivers to the board, and import them"
        )
    return source


def _play(
    context: Context, runs: list[Run], link: Link, meter: Meter, timer: Timer
) -> list[Emulator]:
    """Until the node cannot go on. Drills would add nothing to a test that has failed."""
    emulators: list[Emulator] = []
    left_out = []
    for each in runs:
        if each.drill and context.failures:
            context.not_judged["the remaining drills"] = "the test had failed already"
            break
        if not timer.begins(each):
            left_out.append(str(each.drill))
            continue
        rng = np.random.default_rng(context.rng.getrandbits(128))
        env = Environment.draw(context.policy, each, rng)
        emulators.append(Emulator(context, env, Meter() if each.drill else meter))
        if not emulators[-1].play(link, timer.goes_on):
            context.not_judged["the rest of the test"] = "the node could not go on"
            break
    if left_out:
        context.not_judged[f"the drills {', '.join(left_out)}"] = "they take too long; add --drills"
    return emulators


@contextmanager
def _linked(bundle: Bundle, port: str | None, wait_s: float, sensor_source: str) -> Iterator[Link]:
    with ExitStack() as stack:
        if port is None:
            port = stack.enter_context(VirtualBoard()).port
            flash(bundle, port, gives_key=False)
        board = stack.enter_context(connect(port, wait_s))
        plan_id = board.exec(_PRINT_PLAN_ID).decode().strip()
        if plan_id != bundle.plan_id:
            found = f"plan {plan_id}" if plan_id else "no whole plan"
            mend = shlex.join(["qaoi", "flash", str(bundle.folder), "--port", port])
            raise CheckFailed(
                f"{port}: the board holds {found}, not {bundle.plan_id}; run `{mend}`"
            )
        yield stack.enter_context(proxy_running(board, bundle.manifest.format, sensor_source))
