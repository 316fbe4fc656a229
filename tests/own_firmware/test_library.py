"""The bundle's c/ as its users take it: with a compiler, from C++, and with Arduino's builder."""

import re
import shutil
from pathlib import Path

import pytest

import qaoi
from c_support import (
    CORTEX_M0,
    STRICT,
    cortex_m0_stack_bytes,
    flash_bytes,
    require,
    run,
    write_files,
)
from support import ROOT

FIRST_TEN_ATTEMPTS = """
#include <stdio.h>
#include "qaoi.h"
#include "qaoi_plan.h"

int main(void)
{
    qaoi_state s;
    uint32_t now = QAOI_VALID_FROM_S;
    int attempts = 0;
    qaoi_start(&s, &qaoi_plan, now);
    while (attempts < 10) {
        if (qaoi_is_due(&s, &qaoi_plan, now)) {
            qaoi_spend(&s, &qaoi_plan, now);
            qaoi_settle(&s, &qaoi_plan, now, QAOI_DELIVERED);
            printf("%lu\\n", (unsigned long)now);
            attempts++;
        }
        now = qaoi_next_wake(&s, &qaoi_plan, now);
    }
    return sizeof s > 64;
}
"""
ARDUINO = Path("/usr/share/arduino/hardware")


def first_ten_attempts_s(policy):
    """By the solver's policy for the plan "steady", if none is lost."""
    start_s, times_s, age, tokens = int(policy.scenario.valid_from.timestamp()), [], 1, 6
    for slot in range(policy.model.horizon):
        if policy.sends(age, tokens, slot=slot):
            times_s.append(start_s + 60 * slot)
            age, tokens = 0, tokens - 1
        age, tokens = age + 1, min(tokens + ((slot + 1) % 180 == 0), 6)
    return times_s[:10]


@pytest.mark.parametrize("compiler, main", [("cc", "main.c"), ("c++", "main.cpp")])
def test_a_plain_program_follows_the_policy(compiler, main, bundle_of, policy_of, tmp_path):
    write_files(tmp_path, bundle_of("steady").c_files | {main: FIRST_TEN_ATTEMPTS.encode()})
    run(["cc", "-std=c99", *STRICT, "-c", *tmp_path.glob("src/*.c")], tmp_path)
    run([compiler, *STRICT, "-Isrc", main, *tmp_path.glob("*.o"), "-o", "main"], tmp_path)
    times_s = list(map(int, run([tmp_path / "main"], tmp_path).split()))
    assert times_s == first_ten_attempts_s(policy_of("steady"))


@pytest.mark.slow
def test_the_minimal_sketch_builds_with_arduino_and_runs(bundle_of, policy_of, tmp_path):
    require("arduino-builder", "simavr")
    if not (ARDUINO / "arduino" / "avr").is_dir():
        pytest.skip("needs Debian's arduino-core-avr")
    shutil.copytree(bundle_of("steady").folder / "c", tmp_path / "libraries" / "qaoi")
    # simavr runs until the chip sleeps with its interrupts off.
    sketch = (tmp_path / "libraries/qaoi/examples/Minimal/Minimal.ino").read_text()
    halt = 'void loop() { Serial.flush(); cli(); SMCR = 1; asm("sleep"); }'
    write_files(tmp_path, {"Minimal/Minimal.ino": sketch.replace("void loop() {}", halt).encode()})
    (tmp_path / "build").mkdir()
    command = ["arduino-builder", "-hardware", ARDUINO, "-hardware", "/usr/share/arduino-builder"]
    command += ["-tools", "/usr/bin", "-libraries", "libraries", "-fqbn", "arduino:avr:uno"]
    # Debian's core needs a constant that its compiler defines only for C.
    command += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]
    built = run([*command, "-build-path", tmp_path / "build", "Minimal/Minimal.ino"], tmp_path)
    assert "qaoi" not in built.lower().partition("warning")[2]
    elf = "build/Minimal.ino.elf"
    printed = run(["simavr", "-m", "atmega328p", "-f", "16000000", elf], tmp_path)
    times_s = list(map(int, re.findall(r"Unix time (\d+)", printed)))
    assert times_s == first_ten_attempts_s(policy_of("steady"))


@pytest.mark.parametrize(
    "chips, compiler", [("cortex_m", CORTEX_M0), ("avr", ["avr-gcc", "-mmcu=atmega1284p"])]
)
def test_the_flash_that_a_build_states_is_enough_and_no_tenth_more(
    chips, compiler, bundle_of, tmp_path
):
    """It links without a C library too, so it calls no heap, floats or platform."""
    bundle = bundle_of("airtime")
    stated = bundle.manifest.c_library
    used = flash_bytes(bundle.c_files, tmp_path, compiler)
    assert 0.9 * stated.flash_bytes[chips] < used <= stated.flash_bytes[chips]
    if chips == "cortex_m":
        assert used - stated.plan_bytes <= 6 * 1024


def test_the_stack_on_a_cortex_m0(bundle_of, tmp_path):
    assert 100 < cortex_m0_stack_bytes(bundle_of("airtime").c_files, tmp_path) <= 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "horizon, compiler, chip_bytes, sketch_bytes",
    [
        ("5y", CORTEX_M0, 256 * 1024, 160 * 1024),
        ("1y", ["avr-gcc", "-mmcu=atmega1284p"], 128 * 1024, 96 * 1024),
    ],
    ids=["SAMD21", "ATmega1284P"],
)
def test_years_fit_beside_a_large_sketch(horizon, compiler, chip_bytes, sketch_bytes, tmp_path):
    require(compiler[0])
    scenario = qaoi.load(ROOT / "qaoi/examples/river-gauge.toml", {"clock.horizon": horizon})
    bundle = qaoi.build(qaoi.solve(scenario), tmp_path / "bundle", target="c")
    assert flash_bytes(bundle.c_files, tmp_path, compiler) + sketch_bytes < chip_bytes
