"""The C reader against the rules that were packed, and tables that are large for their chip."""

import itertools
import random

import numpy as np
import pytest

from c_support import CORTEX_M0, SANITIZED, play_on_avr, require, run, write_files
from qaoi_codegen.c_library import c_library
from qaoi_codegen.packing import MAX_SWITCH_AGE, pack
from qaoi_codegen.table_file import table_file
from qaoi_hil.c_target.judge import table_script
from qaoi_hil.c_target.player import Player, Verb
from qaoi_offline.solver.rules import Rules


def tangled_rules(bucket, positions, seed):
    """Lines from a small pool, in runs and in echoes, so that every kind of sharing occurs."""
    rng = random.Random(seed)

    def row():
        oldest = rng.choice([5, 200, 2**15, 2**16, MAX_SWITCH_AGE])
        return sorted({rng.randint(1, oldest) for _ in range(rng.choice([0, 1, 1, 1, 1, 2, 5]))})

    def line(rows):
        runs = ([rng.choice(rows)] * rng.randint(1, bucket // 3 + 1) for _ in range(bucket))
        return list(itertools.chain.from_iterable(runs))[:bucket]

    pool = [[[]] * bucket, *(line([row(), row()]) for _ in range(30))]
    lines = []
    while len(lines) < positions:
        back = rng.randint(1, 50)
        echo = lines[-back:][: rng.randint(1, 20)] * rng.randint(1, 3)
        lines += rng.choice([echo, [rng.choice(pool)] * rng.randint(1, 9), [line([row(), row()])]])
    rows = list(itertools.chain.from_iterable(lines[:positions]))
    ages = np.array([age for row in rows for age in row], np.int64)
    return Rules(bucket, np.cumsum([0, *map(len, rows)]), ages)


@pytest.fixture(scope="module")
def library_with(bundle_of):
    """The library of a bundle, with a table of other rules."""
    bundle = bundle_of("steady")

    def library(rules, span):
        table, spare = table_file(pack(rules, span), ""), bundle.fallback
        values = table, table, spare.rhythm, bundle.manifest.safeguards
        _, files = c_library(bundle.policy, bundle.plan_id, *values)
        plan = files["src/qaoi_plan.c"].replace(b"bucket = 6u", b"bucket = %du" % rules.bucket)
        return files | {"src/qaoi_plan.c": plan}, len(table.content)

    return library


@pytest.fixture(scope="module")
def large(library_with):
    """Two tables of over 32 KB each, so that the second crosses 64 KB."""
    rules = Rules.from_thresholds(np.random.default_rng(0).integers(100, 5000, (3300, 6)))
    library, table_bytes = library_with(rules, 24)
    assert 2**15 < table_bytes < 45_000
    return rules, library


@pytest.mark.parametrize(
    "bucket, positions, span",
    [
        (6, 9000, 96),
        pytest.param(1, 6000, 1440, marks=pytest.mark.slow),
        pytest.param(3, 500, 1, marks=pytest.mark.slow),
        pytest.param(1000, 40, 1440, marks=pytest.mark.slow),
    ],
)
def test_any_rules_in_any_order(bucket, positions, span, library_with, tmp_path):
    require("cc")
    rules, rng = tangled_rules(bucket, positions, seed=bucket), np.random.default_rng(0)
    player = Player(library_with(rules, span)[0], tmp_path, SANITIZED)
    script, expected = table_script(rules, False, rng)
    order = np.concatenate((np.arange(len(script)), rng.integers(1, len(script), 3000)))
    assert np.array_equal(player.play(script[order])[:, 0], expected[order])


def test_an_avr_reads_tables_past_32_and_64_kb_and_the_sketch_its_own_constants(large, tmp_path):
    rules, library = large
    script, expected = [], []
    for table in (0, 1):
        script.append((Verb.USE_TABLE, table, 0, 0))
        expected.append(0)
        for position in [*range(0, rules.positions, 97), rules.positions - 1]:
            [age] = rules.switch_points(position, 6)
            script += [(Verb.LOOK_UP, position, age - 1, 6), (Verb.LOOK_UP, position, age, 6)]
            expected += [0, 1]
    assert play_on_avr(library, tmp_path, script)[:, 0].tolist() == expected


@pytest.mark.parametrize(
    "compiler", [["avr-gcc", "-mmcu=atmega328p"], [*CORTEX_M0, "-DQAOI_FLASH_BYTES=65536"]]
)
def test_a_chip_that_cannot_hold_the_plan_gets_one_clear_error(compiler, large, tmp_path):
    write_files(tmp_path, large[1])
    printed = run([*compiler, "-c", "src/qaoi_plan.c"], tmp_path, status=1)
    assert printed.count("error:") == 1
    assert "flash cannot hold the plan's" in printed
    assert "Shorten clock.horizon" in printed
