"""What only the MicroPython class has: its install, its arguments, and bytes of any length."""

import ast
import subprocess
import sys

import pytest

import qaoi
from c_support import micropython
from qaoi_flash import connect
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from support import REFERENCE

START_S = 1_784_851_200  # 2026-07-24
FIRST_SEND = f"""
from qaoi_node.standalone import DELIVERED, Schedule
now = {START_S}
schedule = Schedule(now)
while not schedule.is_due(now):
    now = schedule.next_wake(now)
schedule.spend(now)
saved = schedule.to_bytes()
del schedule
schedule = Schedule(now, saved)
schedule.settle(now, DELIVERED)
print((now, schedule.tokens, schedule.age_slots, schedule.status(now)))
"""


def first_send(policy):
    slot = next(slot for slot in range(10_000) if policy.sends(slot + 1, 6, slot=slot))
    return START_S + 60 * slot, 5, 0, 0


@pytest.mark.parametrize(
    "package", ["schedule.json", pytest.param("source/schedule.json", marks=pytest.mark.slow)]
)
def test_mip_installs_it_alone_and_leaves_main_py(package, bundle_of, policy_of):
    try:
        find_interpreter()
    except NoInterpreter as reason:
        pytest.skip(str(reason))
    with VirtualBoard() as board:
        with connect(board.port) as connection:
            connection.fs_writefile("main.py", b"print('mine')\n")
        mip = [sys.executable, "-m", "mpremote", "connect", board.port, "mip", "install", package]
        subprocess.run(mip, cwd=bundle_of("steady").folder, check=True, timeout=100)
        with connect(board.port) as connection:
            assert connection.fs_readfile("main.py") == b"print('mine')\n"
            assert ast.literal_eval(connection.exec(FIRST_SEND).decode()) == first_send(
                policy_of("steady")
            )
            listing = "import os; print((sorted(os.listdir()), os.listdir('lib/qaoi_node')))"
            top, modules = ast.literal_eval(connection.exec(listing).decode())
    assert top == ["lib", "main.py"]
    assert len(modules) == 5


def test_it_runs_in_a_heap_of_40_kb(bundle_of, policy_of, tmp_path):
    printed = micropython(bundle_of("steady"), tmp_path, FIRST_SEND, heap="40K")
    assert ast.literal_eval(printed) == first_send(policy_of("steady"))


def test_wrong_arguments_raise_and_change_nothing(bundle_of, tmp_path):
    program = f"""
from qaoi_node.standalone import Schedule
now = {START_S}
schedule = Schedule(now)
before, raised = schedule.to_bytes(), []
calls = [("settle", now, 4), ("settle", now, None), ("harvest", now, -1), ("harvest", now, 0.5)]
for time in (now * 1000, -1, None, "now", float("nan")):
    calls += [(verb, time) for verb in "is_due spend next_wake lose_time status".split()]
    calls += [("settle", time, 1), ("harvest", time, 1)]
    calls += [("set_time", time, now), ("set_time", now + 600, time)]
for call in calls:
    try:
        getattr(schedule, call[0])(*call[1:])
    except (TypeError, ValueError):
        raised.append(call)
is_unchanged = schedule.to_bytes() == before
print((len(calls) - len(raised), is_unchanged, schedule.next_wake(now + 0.0) > now))
"""
    assert micropython(bundle_of("steady"), tmp_path, program).strip() == "(0, True, True)"


def test_torn_bytes_give_an_empty_bucket(bundle_of, tmp_path):
    program = f"""
from qaoi_node.standalone import Schedule
whole = Schedule({START_S}).to_bytes()
kept = [whole[:length] for length in range(48)] + [whole + b"!", whole, bytearray(whole)]
print([Schedule({START_S}, each).tokens for each in kept])
"""
    assert ast.literal_eval(micropython(bundle_of("steady"), tmp_path, program)) == [0] * 49 + [
        6,
        6,
    ]


def test_a_plan_that_must_observe_its_channel_is_not_offered(tmp_path):
    values = {"policy.max_age": 40, "energy.bucket": 2}
    policy = qaoi.solve(qaoi.load(REFERENCE / "gilbert-qapa.toml", values))
    bundle = qaoi.build(policy, tmp_path / "bundle")
    assert not list(bundle.folder.rglob("schedule.json"))
    program = """
from qaoi_node.standalone import Schedule
try:
    Schedule(0)
except ValueError as error:
    print(error)
"""
    assert "must observe" in micropython(bundle, tmp_path, program)
