"""Compilers, emulators and random lives, for the tests of the schedule in users' firmware."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from qaoi_hil.board import NoInterpreter, find_interpreter
from qaoi_hil.c_target.player import Verb, decode, encode, write_sources

ON_BOARD = Path(__file__).parent / "own_firmware" / "on_board"
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Werror"]
SANITIZED = [*STRICT, "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CORTEX_M0 = ["arm-none-eabi-gcc", "-mcpu=cortex-m0", "-mthumb", "-ffreestanding", "-nostdlib"]
_PACKAGES = {
    "cc": "gcc",
    "c++": "g++",
    "avr-gcc": "gcc-avr and avr-libc",
    "arm-none-eabi-gcc": "gcc-arm-none-eabi",
    "arduino-builder": "arduino-builder and arduino-core-avr",
}


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"needs {program}, from Debian's {_PACKAGES.get(program, program)}")


def run(command, folder, status=0):
    """All that the command prints."""
    require(command[0])
    done = subprocess.run(
        [*map(str, command)], cwd=folder, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == status, done.stdout[-2000:] + done.stderr
    return done.stdout + done.stderr


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def micropython(bundle, folder, program, heap="1M"):
    """What `program` prints on the real interpreter, beside the bundle's files."""
    try:
        interpreter = find_interpreter()
    except NoInterpreter as reason:
        pytest.skip(str(reason))
    write_files(folder, bundle.board_files(compiled=True))
    shutil.copy(ON_BOARD / "random_life.py", folder)
    return run([*interpreter, "-X", f"heapsize={heap}", "-c", program], folder)


def random_lives(bundle, folder, seeds, wakes):
    """The calls that MicroPython made, as a script, and what it had of each."""
    program = f"""
from random_life import Life
for seed in {list(seeds)}:
    Life(seed).live({wakes}, wakes_per_mishap=(4, 40)[seed % 2])
"""
    return as_script(micropython(bundle, folder, program))


def as_script(printed):
    rows = np.array([line.split() for line in printed.splitlines()], np.int64)
    return np.insert(rows[:, :3], 3, 0, axis=1), rows[:, 3:]


def assert_same(script, found, expected):
    assert len(found) == len(expected)
    for wrong in np.flatnonzero((found != expected).any(axis=1))[:1]:
        calls = [(Verb(verb).name, a, b) for verb, a, b, _ in script[: wrong + 1][-6:].tolist()]
        pytest.fail(f"call {wrong} gave {found[wrong]}, not {expected[wrong]}; the last: {calls}")


def _with_script(library, folder, script):
    (folder / "script.h").write_text(",".join(map(str, encode(script))))
    return ["-std=c99", "-Os", *STRICT, "-I.", *write_sources(library, folder)]


def play_on_avr(library, folder, script, chip="atmega1284p"):
    require("simavr")
    sources = _with_script(library, folder, script)
    run(["avr-gcc", f"-mmcu={chip}", *sources, ON_BOARD / "avr_main.c", "-o", "avr.elf"], folder)
    printed = run(["simavr", "-m", chip, "-f", "8000000", "avr.elf"], folder)
    return decode("".join(re.findall(r"[0-9a-f]{16}", printed)))


def play_on_cortex_m0(library, folder, script):
    sources = [*_with_script(library, folder, script), ON_BOARD / "cortex_m0_main.c"]
    run([*CORTEX_M0, *sources, "-T", ON_BOARD / "cortex_m0.ld", "-lgcc", "-o", "m0.elf"], folder)
    machine = ["-M", "microbit", "-display", "none", "-serial", "none", "-monitor", "none"]
    return decode(run(["qemu-system-arm", *machine, "-semihosting", "-kernel", "m0.elf"], folder))


def flash_bytes(library, folder, compiler):
    """Of every function of the library and its plan, with the helpers that they draw in."""
    write_files(folder, library)
    sources = sorted(name for name in library if name.startswith("src/") and name.endswith(".c"))
    options = ["-std=c99", "-Os", *STRICT, "-nostdlib", "-Wl,-e,qaoi_start"]
    run([*compiler, *options, *sources, "-lgcc", "-o", "all.elf"], folder)
    text, data = run([compiler[0].replace("gcc", "size"), "all.elf"], folder).split()[6:8]
    return int(text) + int(data)


def cortex_m0_stack_bytes(library, folder):
    """The deepest path of the compiler's own call graph, which has no cycle."""
    write_files(folder, library)
    sources = [name for name in library if name.startswith("src/") and name.endswith(".c")]
    run([*CORTEX_M0, "-std=c99", "-Os", "-fcallgraph-info=su", "-c", *sources], folder)
    graph = "".join(path.read_text() for path in folder.glob("*.ci"))
    graph = graph.replace("__indirect_call", "src/qaoi_plan.c:read_plan")
    frames = dict(re.findall(r'title: "([^"]*)".*\\n(\d+) bytes \(static\)', graph))
    calls = set(re.findall(r'sourcename: "([^"]*)" targetname: "([^"]*)"', graph))

    def depth(name):
        if name.startswith("__"):
            return 8  # libgcc's 32-bit division pushes two registers at most.
        below = [depth(callee) for caller, callee in calls if caller == name]
        return int(frames[name]) + max(below, default=0)

    return max(map(depth, frames))
