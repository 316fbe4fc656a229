"""Compares a bundle's C with the solver's policy: its tables row by row, and then in life."""

import shlex
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qaoi_codegen.bundle import Bundle
from qaoi_codegen.check import probes
from qaoi_hil.c_target.lives import live, stretches
from qaoi_hil.c_target.player import Player, Verb
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.progress import stage
from qaoi_offline.solver.rules import Rules

DEFAULT_SLOTS, MOST_SLOTS = 60_000, 2_000_000
_MOST_ROWS = 500_000  # Of one table. Beyond them, positions are sampled.
_FAILURES_SHOWN = 5
_LAST_S = 2**32 - 1


@dataclass(frozen=True)
class CVerdict:
    """docs/reference/own-firmware.md explains each field."""

    passed: bool
    plan_id: str
    seed: int
    compiler: str
    slots: int
    lookups: int
    decisions: int
    mismatches: int
    attempts: int
    alarms: int
    failures: tuple[str, ...]
    replay: str

    def to_json(self) -> dict[str, Any]:
        return {"target": "c", **asdict(self), "failures": list(self.failures)}

    def explain(self) -> str:
        """What went wrong and how to see it again; empty for a test that passed."""
        return "\n".join((*self.failures, f"replay with: {self.replay}")) if self.failures else ""


def judge(folder: Path, slots: int | None = None, seed: int = 0) -> CVerdict:
    if seed < 0:
        raise InputError(f"--seed {seed}: give a whole number from 0")
    bundle = Bundle.open(folder)
    if not (library := bundle.c_files):
        raise InputError(f"{folder}: this bundle has no C library; build it with --target c")
    # The library's clock ends in 2106, and a stretch may begin ten years after the plan's end.
    start = bundle.valid_until or bundle.scenario.timeline.start
    room = (_LAST_S - int(start.timestamp()) - 3660 * 86_400) // bundle.manifest.slot_s
    most = max(min(MOST_SLOTS, room), 1)
    if slots is not None and not 1 <= slots <= most:
        raise InputError(f"--slots {slots}: give 1 to {most:,}")
    played, rng = slots or min(DEFAULT_SLOTS, most), np.random.default_rng(seed)

    failures: list[str] = []
    lookups = decisions = attempts = alarms = 0
    with tempfile.TemporaryDirectory(prefix="qaoi-") as scratch:
        with stage("Compiling"):
            player = Player(library, Path(scratch), ["-O2"])
        with stage("Checking the tables"):
            for is_fallback, rules in ((False, bundle.policy.rules), (True, bundle.fallback.rules)):
                count, wrong = check_table(player, rules, is_fallback, rng)
                lookups += count
                failures += wrong
        with stage("Playing slots"):
            for stretch in stretches(bundle, played):
                life = live(bundle, stretch, rng)
                failures += life.mismatches(player.play(life.script)[:, 0])
                decisions += sum(call[0] in (Verb.IS_DUE, Verb.NEXT_WAKE) for call in life.script)
                attempts += len(life.attempts)
                alarms += len(life.attempts) - sum(life.attempts.values())
    replay = ["qaoi", "hil", str(folder), "--target", "c", "--seed", str(seed)]
    return CVerdict(
        passed=not failures,
        plan_id=bundle.plan_id,
        seed=seed,
        compiler=shlex.join(player.compiler),
        slots=played,
        lookups=lookups,
        decisions=decisions,
        mismatches=len(failures),
        attempts=attempts,
        alarms=alarms,
        failures=tuple(failures[:_FAILURES_SHOWN]),
        replay=shlex.join(replay + ["--slots", str(slots)] * (slots is not None)),
    )


def check_table(
    player: Player, rules: Rules, is_fallback: bool, rng: np.random.Generator
) -> tuple[int, list[str]]:
    """How many lookups were compared with `rules`, and what was wrong."""
    script, expected = table_script(rules, is_fallback, rng)
    results = player.play(script)[:, 0]
    name = "the fallback's table" if is_fallback else "the plan's table"

    def failures() -> Iterator[str]:
        for wrong in np.flatnonzero(results != expected):
            verb, position, age, tokens = script[wrong]
            if verb == Verb.NEXT_ACTIVE:
                position = min(results[wrong], expected[wrong])
                yield f"{name} differs at position {position}, on whether it ever sends"
            else:
                yield f"{name} differs at position {position}, age {age}, tokens {tokens}"

    return len(script) - 1, list(failures())


def table_script(
    rules: Rules, is_fallback: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Calls and their right results: which positions send, and both sides of each switch point."""
    active = np.flatnonzero(rules.can_send)
    firsts, nexts = np.append(0, active + 1), np.append(active, rules.positions)
    searches = np.broadcast_arrays(Verb.NEXT_ACTIVE, firsts, rules.positions, 0)
    if len(active) * rules.bucket > _MOST_ROWS:
        active = rng.choice(active, _MOST_ROWS // rules.bucket, replace=False)
    positions, ages, tokens, sends = probes(rules, active)
    order = np.argsort(positions, kind="stable")  # The reader is quickest going forwards.
    lookups = np.transpose(np.broadcast_arrays(Verb.LOOK_UP, positions, ages, tokens))[order]
    script = np.vstack(([Verb.USE_TABLE, is_fallback, 0, 0], np.transpose(searches), lookups))
    return script, np.concatenate(([0], nexts, sends[order]))
