"""What the node's table does with files that are not as they were built."""

import dataclasses

import pytest

import qaoi

TRY = """
from qaoi_node.table import Damaged, Table, load_plan
def outcome(action):
    try:
        action()
    except Damaged:
        return "damaged"
    return "ok"
"""
VERIFY_BOTH = f"""{TRY}
plan = load_plan()
print([outcome(Table(*arguments).verify) for arguments in (plan.TABLE, plan.FALLBACK)])
"""
FLIP_EACH_BYTE = f"""{TRY}
table = Table(*load_plan().TABLE)
whole = open("qaoi_t1.mpy", "rb").read()
outcomes = set()
for index in range(len(whole)):
    flipped = bytearray(whole)
    flipped[index] ^= 1 << index % 8
    for content in (flipped, whole[:index]):
        with open("qaoi_t1.mpy", "wb") as file:
            file.write(content)
        outcomes.add(outcome(table.verify))
        outcomes.add(outcome(lambda: table.sends(table.span, 1, 1)))
print((outcomes, outcome(lambda: table.sends(0, 1, 1))))
"""


@pytest.fixture(params=[".mpy", ".py"])
def suffix(request):
    return request.param


@pytest.fixture
def files(calendar_bundle, suffix):
    return calendar_bundle.board_files(compiled=suffix == ".mpy")


def test_every_flipped_byte_and_every_truncation_is_caught(calendar_bundle, micropython, tmp_path):
    files = calendar_bundle.board_files(compiled=True)
    assert micropython(tmp_path, files, FLIP_EACH_BYTE) == ({"damaged"}, "ok")


@pytest.mark.parametrize("fault", ["missing", "extended", "swapped"])
def test_a_faulty_page_leaves_the_fallback_usable(fault, files, suffix, micropython, tmp_path):
    last, first = f"qaoi_t2{suffix}", f"qaoi_t0{suffix}"
    if fault == "missing":
        del files[last]
    elif fault == "extended":
        files[last] += b"DATA = b''\n"
    else:
        files[last], files[first] = files[first], files[last]
    assert micropython(tmp_path, files, VERIFY_BOTH) == ["damaged", "ok"]


def test_a_whole_page_of_another_plan_is_caught(
    calendar_policy, files, suffix, micropython, tmp_path
):
    rules = dataclasses.replace(calendar_policy.rules, switches=calendar_policy.rules.switches + 1)
    other = qaoi.build(dataclasses.replace(calendar_policy, rules=rules), tmp_path / "other")
    files[f"qaoi_t1{suffix}"] = other.board_files(suffix == ".mpy")[f"qaoi_t1{suffix}"]
    assert micropython(tmp_path, files, VERIFY_BOTH) == ["damaged", "ok"]


def test_a_stale_source_that_shadows_a_page_is_not_run(calendar_bundle, micropython, tmp_path):
    files = {**calendar_bundle.board_files(compiled=True), "qaoi_t0.py": b"raise SystemExit(3)\n"}
    script = f"{TRY}\nprint([outcome(lambda: Table(*load_plan().TABLE).is_active(0))])"
    assert micropython(tmp_path, files, script) == ["damaged"]


def test_the_spare_stands_in_for_a_damaged_plan(files, suffix, micropython, tmp_path):
    files[f"qaoi_plan{suffix}"] = files[f"qaoi_plan{suffix}"].replace(b"BUCKET", b"BUCKER")
    assert micropython(tmp_path, files, VERIFY_BOTH) == ["ok", "ok"]
    files[f"qaoi_spare{suffix}"] = b""
    assert micropython(tmp_path, files, f"{TRY}\nprint([outcome(load_plan)])") == ["damaged"]


def test_files_are_found_anywhere_on_the_path(files, micropython, tmp_path):
    scattered = {f"{'ab'[index % 2]}/{name}": files[name] for index, name in enumerate(files)}
    scattered |= {
        f"{folder}/{name}": files[name] for name in files if "/" in name for folder in "ab"
    }
    script = f"import sys\nsys.path.extend(['absent', 'a/', 'b'])\n{VERIFY_BOTH}"
    assert micropython(tmp_path, scattered, script) == ["ok", "ok"]
