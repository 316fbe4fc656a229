"""Changes one line of the firmware at a time, and counts how many changes are caught.

    python scripts/mutate_firmware.py [--count 300] [--seed 0] [--only NAME:NUMBER ...]

Each mutant meets the harness with drift and drills on three nodes, then its unit tests.
Those that pass the harness are printed with their names, for `--only`.
A mutant takes about ten seconds.
"""

import argparse
import ast
import contextlib
import copy
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pytest

import qaoi
import qaoi_node
from qaoi import examples
from qaoi_codegen import modules
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.compiler import compile_module
from qaoi_hil.bare import run_bare
from qaoi_hil.context import Context
from qaoi_hil.judging import ages

ROOT = Path(__file__).parent.parent
FIRMWARE = Path(qaoi_node.__file__).parent
HARNESS_CPU_S, TESTS_CPU_S, LONGEST_S = 20, 60, 600  # CPU time is for each process.
OPTIONS = {"slots": 1500, "drills": True, "drift": 0.01, "wander": 0.002}
WHOLE_NODE = ["node/test_recovery.py", "node/test_resilience.py", "node/test_node.py"]
# The modules of the downlink and of the schedule alone are left out.
TESTS = {
    "app": [*WHOLE_NODE, "node/test_downlink.py"],
    "backlog": ["node/test_backlog.py", "node/test_downlink.py"],
    "clock": ["node/test_clock.py", "node/test_timekeeping.py", "node/test_recovery.py"],
    "ds3231": ["node/test_timekeeping.py"],
    "iridium": ["node/test_iridium.py"],
    "node": [*WHOLE_NODE, "node/test_timekeeping.py", "node/test_downlink.py"],
    "old_state": ["node/test_stored_state.py"],
    "page": ["codegen/test_lossless.py"],
    "ports": ["node/test_clock.py", *WHOLE_NODE],
    "radio": [*WHOLE_NODE, "node/test_downlink.py"],
    "resets": WHOLE_NODE,
    "schedule": ["node/test_schedule.py", *WHOLE_NODE],
    "sensor": WHOLE_NODE,
    "store": ["node/test_stored_state.py", *WHOLE_NODE],
    "table": ["codegen/test_damage.py", "codegen/test_lossless.py", "node/test_downlink.py"],
    "time_search": WHOLE_NODE,
    "timekeeper": ["node/test_timekeeping.py", *WHOLE_NODE],
}
GAUGE = {"clock.start": "2026-07-24", "clock.horizon": "9d", "energy.rate": "8/day"}
MODEM = {"radio": "rockblock", "modem_sleep_pin": 27, "sleep": "deep"}
TIMER = {"sample_every": "2h", "reading_bytes": 3, "rtc": "ds3231"}
NODES = [
    ("esp32", "river-gauge", GAUGE | {"node": MODEM}),
    ("stm32", "river-gauge", GAUGE | {"node": TIMER, "energy.charge": "delivery"}),
    ("rp2", "gilbert", {}),
]
SWAPS: dict[type, type] = {
    ast.Lt: ast.GtE,
    ast.GtE: ast.Lt,
    ast.Gt: ast.LtE,
    ast.LtE: ast.Gt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.FloorDiv,
    ast.FloorDiv: ast.Mult,
}


class Mutant(NamedTuple):
    module: str
    number: int
    line: int
    change: str
    source: bytes


def variants(node: ast.AST) -> Iterator[ast.AST]:
    changed: Any = copy.deepcopy(node)
    match node:
        case ast.Compare(ops=[first, *_]) if type(first) in SWAPS:
            changed.ops[0] = SWAPS[type(first)]()
            yield changed
        case ast.BinOp(op=op) | ast.BoolOp(op=op) if type(op) in SWAPS:
            changed.op = SWAPS[type(op)]()
            yield changed
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            yield operand
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Call(func=ast.Name(id="min" | "max" as name)):
            changed.func.id = "max" if name == "min" else "min"
            yield changed
        case ast.Expr(value=ast.Call(func=func)) if ast.unparse(func) != "print":
            yield ast.Pass()
        case ast.Assign() | ast.AugAssign() | ast.Raise():
            yield ast.Pass()


def mutants_of(module: str) -> Iterator[Callable[[], Mutant]]:
    """Those within functions. Each is made only when it is called for."""
    text = (FIRMWARE / f"{module}.py").read_text("utf-8")
    functions = [each for each in ast.walk(ast.parse(text)) if isinstance(each, ast.FunctionDef)]
    nodes: list[Any] = [node for each in functions for part in each.body for node in ast.walk(part)]
    changes = [(node, ast.unparse(new)) for node in nodes for new in variants(node)]

    def mutant(number: int) -> Mutant:
        node, new = changes[number]
        lines = text.encode().splitlines(keepends=True)
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = b"".join(lines[node.end_lineno - 1 :])[node.end_col_offset :]
        middle = new if isinstance(node, ast.stmt) else f"({new})"
        change = f"{ast.unparse(node)[:70]}  ->  {new[:70]}"
        return Mutant(module, number, node.lineno, change, before + middle.encode() + after)

    return (lambda number=number: mutant(number) for number in range(len(changes)))


def passes_harness(bundles: list[Bundle], mutant: modules.Module) -> bool:
    def stop(context: Context, problem: str) -> None:
        raise AssertionError(problem)

    Context.fail = stop
    changed = {f"{mutant.stem}.mpy": mutant.compiled}
    return all(
        run_bare(bundle, changed, chip=chip, **OPTIONS).passed
        for bundle, (chip, *_) in zip(bundles, NODES, strict=True)
        if changed.keys() <= bundle.board_files(compiled=True).keys()
    )


def passes_tests(module: str, mutant: modules.Module) -> bool:
    files = [str(ROOT / "tests" / name) for name in TESTS[module]]
    with tempfile.TemporaryDirectory() as package, tempfile.TemporaryDirectory() as folder:
        changed = shutil.copytree(FIRMWARE, Path(package, "qaoi_node"))
        (changed / f"{module}.py").write_bytes(mutant.source)
        qaoi_node.__file__ = str(changed / "__init__.py")  # Builds and tests find it there.
        return pytest.main(["-xq", "-p", "no:cacheprovider", f"--basetemp={folder}", *files]) == 0


def in_child(check: Callable[[], bool], most_cpu_s: int) -> bool:
    """A crash or a hang counts as a failure. The child inherits the compiled solver."""
    if (child := os.fork()) == 0:
        os.setpgid(0, 0)
        signal.alarm(LONGEST_S)
        resource.setrlimit(resource.RLIMIT_CPU, (most_cpu_s, most_cpu_s))
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        try:
            os._exit(not check())
        finally:
            os._exit(1)
    status = os.waitpid(child, 0)[1]
    with contextlib.suppress(ProcessLookupError):
        os.killpg(child, signal.SIGKILL)
    return status == 0


def fate_of(mutant: Mutant, bundles: list[Bundle]) -> str:
    stem = f"qaoi_node/{mutant.module}"
    built = modules.Module(stem, mutant.source, compile_module(mutant.source, f"{stem}.py"))
    if not in_child(lambda: passes_harness(bundles, built), HARNESS_CPU_S):
        return "caught by the harness"
    if not in_child(lambda: passes_tests(mutant.module, built), TESTS_CPU_S):
        return "caught by the tests alone"
    return "survived"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--skip", type=int, default=0, help="To share a draw among processes.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME:NUMBER")
    options = parser.parse_args()
    every = {f"{name}:{n}": make for name in TESTS for n, make in enumerate(mutants_of(name))}
    shuffled = random.Random(options.seed).sample(list(every), len(every))
    names = options.only or shuffled[options.skip :][: options.count]

    ages._FEWEST_SIMULATIONS = 20
    with tempfile.TemporaryDirectory() as folder:
        bundles = [
            qaoi.build(qaoi.solve(qaoi.load(examples.path_of(example), values)), Path(folder, chip))
            for chip, example, values in NODES
        ]
    run_bare(bundles[0], slots=1500)  # So that each child inherits what that loads.
    if (
        fate_of(Mutant("node", 0, 0, "", (FIRMWARE / "node.py").read_bytes()), bundles)
        != "survived"
    ):
        sys.exit("the firmware fails as it is")
    fates: Counter[str] = Counter()
    for name in names:
        mutant = every[name]()
        fates[fate := fate_of(mutant, bundles)] += 1
        if fate != "caught by the harness":
            print(f"{fate}: {name} (line {mutant.line}): {mutant.change}", flush=True)
        print(f"{fates.total()} of {len(names)}: {dict(fates)}", file=sys.stderr, flush=True)
    print(f"Of {len(names)} mutants, drawn from {len(every)}: {dict(fates)}")


if __name__ == "__main__":
    main()
