"""Bytes on flash, and use of the heap on real MicroPython."""

import numpy as np
import pytest

import qaoi
from qaoi_codegen.packing import PAGE_CELL_BYTES, pack
from qaoi_offline.solver.rules import Rules
from support import REFERENCE, ROOT

VALLEY = ROOT / "qaoi" / "examples" / "iridium-valley.toml"

PEAK_HEAP = """
import gc
from qaoi_node.table import Table, load_plan
table = Table(*load_plan().TABLE)
peak = 0
for position in range(0, table.positions, table.span):
    table.sends(position, 1, 1)
    gc.collect()
    peak = max(peak, gc.mem_alloc())
print(peak)
"""

SENDS_WITH_THE_HEAP_LOCKED = """
import micropython
from qaoi_node.table import Table, load_plan
def count(table):
    sends = active = 0
    table.is_active(0)
    micropython.heap_lock()
    for position in range(table.positions):
        active += table.is_active(position)
        for tokens in range(table.bucket + 1):
            for age in range(1, 300):
                sends += table.sends(position, age, tokens)
    micropython.heap_unlock()
    return sends, active
print(count(Table(*load_plan().TABLE)))
"""


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    def build(horizon):
        values = {"clock.start": "2026-07-24", "clock.horizon": horizon}
        return qaoi.build(qaoi.solve(qaoi.load(VALLEY, values)), tmp_path_factory.mktemp("valley"))

    return {days: build(f"{days}d") for days in (7, 90)}


def packed_bytes(thresholds):
    table = pack(Rules.from_thresholds(np.array(thresholds)))
    return sum(map(len, table.pages))


@pytest.mark.parametrize("name", ["geo", "leo", "leo-random", "gilbert"])
@pytest.mark.parametrize("values", [{}, {"policy.max_age": 4000}], ids=["as given", "4000"])
def test_the_papers_scenarios_take_at_most_2500_bytes(name, values, tmp_path):
    bundle = qaoi.build(qaoi.solve(qaoi.load(REFERENCE / f"{name}-qapa.toml", values)), tmp_path)
    assert bundle.manifest.table_bytes <= 2500


def test_the_demo_takes_at_most_8_kb_for_a_week_and_100_kb_for_90_days(valley):
    assert valley[7].manifest.table_bytes <= 8000
    assert valley[90].manifest.table_bytes <= 100_000


def test_the_heap_holds_one_page_whatever_the_horizon(valley, micropython, tmp_path):
    week, season = (
        micropython(tmp_path / str(days), bundle.board_files(compiled=True), PEAK_HEAP)
        for days, bundle in valley.items()
    )
    assert season < week + PAGE_CELL_BYTES


def test_the_sizes_reported_are_those_of_the_files(calendar_bundle):
    sizes = {name: len(data) for name, data in calendar_bundle.board_files(compiled=True).items()}
    pages = ["qaoi_table.bin", "qaoi_fallback.bin"]
    assert calendar_bundle.manifest.table_bytes == sum(sizes[name] for name in pages)
    assert calendar_bundle.manifest.bundle_bytes == sum(sizes.values())


def test_a_decision_allocates_nothing(micropython, tmp_path):
    policy = qaoi.solve(qaoi.load(REFERENCE / "not-a-threshold-qapa.toml"))
    files = qaoi.build(policy, tmp_path / "bundle").board_files(compiled=True)
    rules = policy.rules
    by_position = [
        sum(rules.sends(position, age, b) for age in range(1, 300) for b in range(rules.bucket + 1))
        for position in range(rules.positions)
    ]
    expected = sum(by_position), np.count_nonzero(by_position)
    assert micropython(tmp_path, files, SENDS_WITH_THE_HEAP_LOCKED) == expected


def test_silence_and_repetition_cost_a_few_bytes_however_long():
    one, other, silent = [50, 40, 30, 20], [900, 800, 700, 600], [0] * 4
    pair = packed_bytes([one, other])
    assert packed_bytes([one, *[silent] * 1400, other]) <= pair + 3
    assert packed_bytes([one, other] * 700) <= pair + 3
    assert packed_bytes([[50] * 1000]) <= packed_bytes([[50]]) + 2


def test_integers_are_as_narrow_as_they_can_be():
    widths = [packed_bytes([[age]]) - packed_bytes([[1]]) + 1 for age in (63, 64, 8191, 8192)]
    assert widths == [1, 2, 2, 3]
