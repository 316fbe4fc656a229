"""Generated tables, read by the node's lookup on real MicroPython, against the rules."""

import dataclasses
import itertools
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qaoi
from qaoi_codegen import packing
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.check import check_table, probes
from qaoi_codegen.modules import firmware_modules
from qaoi_codegen.packing import MAX_SWITCH_AGE, pack
from qaoi_codegen.table_file import table_file
from qaoi_offline.site.scenario.node import NodeSettings
from qaoi_offline.solver.rules import Rules
from support import REFERENCE

READ_STATES = """
from qaoi_node.table import Table, load_plan
table = Table(*{arguments})
print(end='"')
for line in open("states"):
    position, age, tokens = map(int, line.split())
    print(table.sends(position, age, tokens) + 2 * table.is_active(position), end="")
print('"')
"""


def rules_of(lines):
    """From each position's rows of switch points."""
    rows = list(itertools.chain.from_iterable(lines))
    offsets = np.cumsum([0, *map(len, rows)])
    return Rules(len(lines[0]), offsets, np.array([age for row in rows for age in row], np.int64))


def table_of(rules):
    return table_file(pack(rules, packing.MAX_SPAN), "table.bin")


def firmware():
    return {f"{module.stem}.mpy": module.compiled for module in firmware_modules(NodeSettings())}


def assert_board_agrees(micropython, folder, files, arguments, rules):
    """Positions are visited backwards, since the build's own check goes forwards."""
    states, expected = [], []
    for position in reversed(range(rules.positions)):
        line = [rules.switch_points(position, tokens) for tokens in range(1, rules.bucket + 1)]
        for tokens, points in enumerate([[], *line]):
            for age in {1, 2**40, *points, *(point - 1 for point in points if point > 1)}:
                states.append(f"{position} {age} {tokens}\n")
                expected.append(rules.sends(position, age, tokens) + 2 * any(line))
    files = {**files, "states": "".join(states).encode()}
    answers = micropython(folder, files, READ_STATES.format(arguments=arguments))
    outcomes = zip(states, map(int, answers), expected, strict=True)
    assert [state for state, answer, right in outcomes if answer != right] == []


@pytest.mark.parametrize(
    "name", ["geo-qapa", "leo-qapa", "leo-random-qapa", "gilbert-qapa", "not-a-threshold-qapa"]
)
def test_stationary_bundles(name, micropython, tmp_path):
    policy = qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml"))
    files = qaoi.build(policy, tmp_path / "bundle").board_files(compiled=True)
    assert_board_agrees(micropython, tmp_path, files, "load_plan().TABLE", policy.rules)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("table", ["TABLE", "FALLBACK"])
def test_calendar_bundle(table, compiled, calendar_policy, calendar_bundle, micropython, tmp_path):
    rules = (calendar_policy if table == "TABLE" else calendar_bundle.fallback).rules
    files = calendar_bundle.board_files(compiled)
    assert_board_agrees(micropython, tmp_path, files, f"load_plan().{table}", rules)


@pytest.mark.parametrize("name", ["calendar", "stationary"])
def test_bundles_of_format_1_stay_usable(name, micropython, tmp_path):
    """The archive holds two bundles of the first release, less their firmware. Never rebuild it."""
    with zipfile.ZipFile(Path(__file__).with_name("format-1.zip")) as archive:
        archive.extractall(tmp_path)
    bundle = Bundle.open(tmp_path / name)
    assert qaoi.evaluate(bundle.policy).qaoi == pytest.approx(bundle.manifest.predicted.qaoi)
    # A bundle brings its own firmware; the other archive has that of the first release.
    with zipfile.ZipFile(Path(__file__).with_name("format-1-whole.zip")) as archive:
        archive.extractall(tmp_path / "whole")
    files = Bundle.open(tmp_path / "whole").board_files(True)
    files = {name: files[name] for name in files if "/" in name}
    for compiled, table, rules in (
        (True, "TABLE", bundle.policy.rules),
        (False, "FALLBACK", bundle.fallback.rules),
    ):
        board, arguments = files | bundle.board_files(compiled), f"load_plan().{table}"
        assert_board_agrees(micropython, tmp_path / table, board, arguments, rules)


@st.composite
def any_lines(draw):
    """Rows and lines come from small pools and in runs, so that every kind of sharing occurs."""
    oldest = draw(st.sampled_from([3, 200, 2**15 - 1, 2**15, MAX_SWITCH_AGE]))
    ages = st.integers(1, oldest) | st.just(oldest)
    rows = [[], *draw(st.lists(st.sets(ages, max_size=5).map(sorted), min_size=1, max_size=6))]
    bucket = draw(st.integers(1, 12))
    line = st.lists(st.sampled_from(rows), min_size=bucket, max_size=bucket)
    lines = [[[]] * bucket, *draw(st.lists(line, min_size=1, max_size=8))]
    runs = draw(st.lists(st.tuples(st.sampled_from(lines), st.integers(1, 40)), min_size=1))
    return [line for line, count in runs[:8] for _ in range(count)] * draw(st.integers(1, 2))


@settings(max_examples=30)
@given(lines=any_lines(), span=st.sampled_from([2, 32, 64, 2048]))
@example(lines=[[[]]], span=2048)
@example(  # the largest bucket, with ages too old for 16 bits
    lines=[[[40_000 + 7 * tokens + position] for tokens in range(1000)] for position in range(3)],
    span=2048,
)
@example(lines=[[list(range(1, 3500))], [[5]]], span=2048)  # a row over a page
def test_any_rules(lines, span, micropython, tmp_path_factory):
    rules = rules_of(lines)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "MAX_SPAN", span)
        table = table_of(rules)
    check_table(rules, table)
    files = firmware() | {table.name: table.content}
    arguments = tuple(table.arguments.values())
    folder = tmp_path_factory.mktemp("board")
    assert_board_agrees(micropython, folder, files, arguments, rules)


def test_switch_points_beyond_a_16_bit_index():
    rules = rules_of([[list(range(1 + tokens, 35 + tokens)) for tokens in range(1000)]])
    assert check_table(rules, table_of(rules)) == 1 + 1000 * (2 + 2 * 34)


def test_an_age_past_the_limit_is_refused():
    with pytest.raises(qaoi.InputError, match="over the limit"):
        pack(rules_of([[[MAX_SWITCH_AGE + 1]]]))


def test_probes_lie_at_both_sides_of_every_switch_point_and_at_the_extremes():
    rules = rules_of([[[9], [9]], [[], [4, 24, 187]]])
    found = {
        (age, tokens, sends)
        for _, age, tokens, sends in zip(*probes(rules, np.array([1])), strict=True)
    }
    oldest = MAX_SWITCH_AGE + 1
    waits = {(1, 1), (oldest, 1), (1, 2), (3, 2), (24, 2), (186, 2)}
    sends = {(4, 2), (23, 2), (187, 2), (oldest, 2)}
    assert found == {(*state, 0) for state in waits} | {(*state, 1) for state in sends}


@pytest.mark.parametrize("wrong", [[4, 25, 187], [4, 24, 186], [4, 24], [4], [], [1, 24, 187]])
def test_the_check_finds_one_wrong_row(wrong):
    rules = rules_of([[[9], [7]], [[], [4, 24, 187]]])
    table = table_of(rules_of([[[9], [7]], [[], wrong]]))
    with pytest.raises(qaoi.CheckFailed, match=r"position 1, (age \d+, tokens 2|on whether)"):
        check_table(rules, table)


def test_a_build_whose_tables_are_wrong_writes_nothing(geo_policy, tmp_path, monkeypatch):
    def pack_late(rules, cycle):
        return pack(dataclasses.replace(rules, switches=rules.switches + 1), cycle)

    monkeypatch.setattr("qaoi_codegen.build.pack", pack_late)
    with pytest.raises(qaoi.CheckFailed, match="differs from the policy"):
        qaoi.build(geo_policy, tmp_path / "bundle")
    assert not list(tmp_path.iterdir())
