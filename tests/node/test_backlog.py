"""The backlog on real MicroPython, against a plain queue and the host's decoder."""

import ast
import random
import shutil
import subprocess
import textwrap
from pathlib import Path

import pytest

import qaoi
import qaoi_node
from qaoi_hil.board import NoInterpreter, find_interpreter
from support import REFERENCE

START_S, HOUR_S = 1_784_851_200, 3600
PRELUDE = f"""
import os
from qaoi_node.backlog import Backlog
START_S, HOUR_S = {START_S}, {HOUR_S}

def fill(log, hours, is_guessed=False):
    for hour in hours:
        log.add(START_S + hour * HOUR_S, b"%08d" % hour, is_guessed)

def drain(log):
    messages = []
    while log.waiting:
        messages.append(log.encode(0, 1, START_S + 500 * HOUR_S, b""))
        log.release()
    return messages
"""
# A flash chip in memory, which notes each write so that a test can replay them up to a cut.
CHIP = """
import vfs

class Chip:
    def __init__(self, system):
        self.system, self.block = system, 4096 if system is vfs.VfsLfs2 else 512
        self.data, self.writes = bytearray(b"\\xff" * 65536), []
        system.mkfs(self)
        self.mount()

    def mount(self):
        vfs.umount("/")
        vfs.mount(self.system(self), "/")
        os.chdir("/")

    def readblocks(self, block, buffer, offset=0):
        at = block * self.block + offset
        buffer[:] = self.data[at : at + len(buffer)]

    def writeblocks(self, block, buffer, offset=0):
        at = block * self.block + offset
        self.writes.append((at, bytes(buffer)))
        self.data[at : at + len(buffer)] = buffer

    def ioctl(self, operation, block):
        if operation == 6:
            self.writeblocks(block, b"\\xff" * self.block)
        return {4: len(self.data) // self.block, 5: self.block}.get(operation, 0)
"""
SYSTEMS = pytest.mark.parametrize("system", ["VfsLfs2", "VfsFat"])


@pytest.fixture
def run(tmp_path):
    """Runs a script in a folder that stands for the flash; gives what it prints last."""
    shutil.copytree(Path(qaoi_node.__file__).parent, tmp_path / "qaoi_node")

    def run_script(script, system=None):
        chip = f"{CHIP}\nchip = Chip(vfs.{system})\n" if system else ""
        (tmp_path / "script.py").write_text(PRELUDE + chip + textwrap.dedent(script))
        try:
            command = [*find_interpreter(), "-X", "heapsize=8M", "script.py"]
        except NoInterpreter as reason:
            pytest.skip(str(reason))
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stdout + done.stderr
        return ast.literal_eval(done.stdout.splitlines()[-1])

    return run_script


def readings(messages):
    return [
        (int(each.sampled_at.timestamp()), each.reading, each.time_guessed)
        for message in messages
        for each in qaoi.decode(message).backlog
    ]


def hourly(hours):
    return [(START_S + hour * HOUR_S, b"%08d" % hour, False) for hour in hours]


def test_a_message_has_the_documented_bytes(run):
    message = run("""
        log = Backlog(256, 50)
        for hour in range(3):
            log.add(START_S + (hour - 3) * HOUR_S, bytes((hour, 0xAA)))
        log.add(START_S - 5, b"\\xcc", True)
        print(log.encode(32, 258, START_S, b"\\xbe\\xef"))
    """)
    # 10800 = 0x30 + 128 * 0x54, and 3600 = 0x10 + 128 * 0x1c.
    assert message == bytes.fromhex(
        "02 20 0102 6a62ab00  02 beef  03 02 b054 901c 00aa 01aa 02aa  81 01 05 cc"
    )
    assert qaoi.decode(message).flags == ("plan_doubted",)


@pytest.mark.parametrize(
    ("seed", "capacity", "credits"), [(1, 5, 1), (2, 40, 1), (3, 150, 2), (4, 300, 7)]
)
def test_it_behaves_as_a_bounded_queue_through_resets_and_corrections(run, seed, capacity, credits):
    draw, now_s, steps = random.Random(seed), START_S, []
    allowed = min(50 * credits, 340)
    for _ in range(900):
        kind = draw.choices(["add", "send", "boot", "correct", "keep"], [40, 5, 5, 1, 1])[0]
        now_s += HOUR_S * (kind == "add") + draw.choices([0, 7, -90_000], [40, 2, 1])[0]
        data = draw.randbytes(draw.choices([4, 0, 9, 17, 18, 170], [40, 1, 3, 1, 1, 1])[0])
        steps.append((kind, now_s, data, draw.random() < 0.6, draw.randint(-(10**6), 10**8)))
    results = run(f"""
        log, results, is_lost = Backlog({capacity}, {min(50 * credits, 340)}), [], False
        for kind, now_s, data, flag, shift_s in {steps}:
            message = None
            if kind == "add":
                log.add(now_s, data, is_lost)
            elif kind == "send":
                message = log.encode(0, 1, now_s, data[:17])
                if flag:
                    log.release()
            elif kind == "boot":
                log = Backlog({capacity}, {min(50 * credits, 340)})
            else:
                log.correct(shift_s) if kind == "correct" else log.keep_guesses()
                is_lost = flag
            results.append((message, log.waiting, log.dropped))
        print(results)
    """)

    queue, dropped, is_lost, mendable = [], 0, False, []
    for (kind, now_s, data, flag, shift_s), (message, *counts) in zip(steps, results, strict=True):
        if kind == "add":
            if 2 * len(data) + 16 <= allowed:
                queue.append([now_s, data, is_lost])
                mendable += queue[-1:] * is_lost
            else:
                dropped += 1
            dropped, queue = dropped + max(len(queue) - capacity, 0), queue[-capacity:]
        elif kind == "send":
            carried = readings([message])
            assert carried == [tuple(each) for each in queue[: len(carried)]]
            assert len(message) <= allowed
            if left := queue[len(carried) :]:
                assert carried
                assert len(message) + 7 + len(left[0][1]) > allowed
            queue = left if flag else queue
        elif kind != "boot":
            for each in mendable if kind == "correct" else []:
                each[0], each[2] = each[0] + shift_s, False
            is_lost, mendable = flag, []
        assert counts == [len(queue), dropped]


def test_a_group_ends_at_127_readings(run):
    messages = run("""
        log = Backlog(300, 340)
        for hour in range(300):
            log.add(START_S + hour * HOUR_S, b"x")
        print(drain(log))
    """)
    assert len(messages) == 1
    assert readings(messages) == [(START_S + hour * HOUR_S, b"x", False) for hour in range(300)]


def test_the_newest_time_outlives_its_reading_and_old_files_go(run, tmp_path):
    assert run("""
        log = Backlog(256, 50)
        fill(log, range(200))
        drain(log)
        times = [Backlog(256, 50).newest_s]
        log.add(START_S + 200 * HOUR_S, None)
        times.append(Backlog(256, 50).newest_s)
        fill(log, [201], True)
        log.correct(50)
        print(times + [Backlog(256, 50).newest_s])
    """) == [START_S + 199 * HOUR_S, START_S + 200 * HOUR_S, START_S + 201 * HOUR_S + 50]
    assert len(list(tmp_path.glob("qaoi_backlog*"))) == 1


def test_damage_costs_only_the_readings_that_it_touches(run, tmp_path):
    run("fill(Backlog(256, 50), range(200)); print(0)")
    # A record has 34 bytes here, and a file 61 records.
    first = tmp_path / "qaoi_backlog1"
    content = bytearray(first.read_bytes())
    content[5 * 34 + 1] ^= 0x40
    first.write_bytes(content)
    (tmp_path / "qaoi_backlog2").write_bytes(random.Random(1).randbytes(2000))
    (tmp_path / "qaoi_backlog5").write_bytes(b"\x10" * 99)
    messages, dropped = run("""
        log = Backlog(256, 50)
        fill(log, [200])
        print((drain(Backlog(256, 50)), Backlog(256, 50).dropped))
    """)
    assert readings(messages) == hourly([*range(5), *range(6, 61), *range(122, 201)])
    assert dropped == 62


@SYSTEMS
@pytest.mark.parametrize(
    ("held", "action", "after"),
    [
        (30, "fill(log, [30])", range(31)),
        (61, "fill(log, [61])", range(62)),  # It begins a file.
        (130, "fill(log, [130])", range(61, 131)),  # It drops the oldest, and removes a file.
        (62, "log.pack(START_S, 510); log.release()", []),
    ],
)
def test_a_cut_at_any_write_leaves_the_old_readings_or_the_new(run, system, held, action, after):
    found = run(
        f"""
        log = Backlog(70, 50)
        fill(log, range({held}))
        image, chip.writes = bytearray(chip.data), []
        {action}
        found = []
        for at, data in chip.writes[:]:
            for part in data[: len(data) // 2], data:
                image[at : at + len(part)] = part
                chip.data = bytearray(image)
                chip.mount()
                fill(Backlog(99, 50), [999])
                found.append(tuple(drain(Backlog(99, 340))))
        print((found[-1], set(found)))
        """,
        system,
    )
    old, new = hourly([*range(held)[-70:], 999]), hourly([*after, 999])
    assert readings(found[0]) == new
    assert sorted(map(readings, found[1])) == sorted([old, new])


@SYSTEMS
def test_a_full_flash_keeps_what_it_holds_and_recovers(run, system):
    messages, dropped = run(
        """
        log = Backlog(999, 50)
        fill(log, range(20))
        try:
            for number in range(999):
                with open("ballast", "ab") as file:
                    file.write(bytes(512))
        except OSError:
            pass
        fill(log, range(20, 90))
        os.remove("ballast")
        fill(log, range(90, 95))
        log = Backlog(999, 50)
        print((drain(log), log.dropped))
        """,
        system,
    )
    arrived = readings(messages)
    assert arrived[:20] + arrived[-5:] == hourly([*range(20), *range(90, 95)])
    assert set(arrived) < set(hourly(range(95)))
    assert len(arrived) + dropped == 95


@pytest.mark.parametrize(("system", "in_all", "of_one"), [("VfsLfs2", 32, 3), ("VfsFat", 68, 33)])
def test_erases_a_day_are_as_documented(run, system, in_all, of_one):
    erases, most_worn = run(
        """
        log, chip.writes = Backlog(256, 50), []
        for day in range(10):
            for message in range(8):
                fill(log, range(24 * day + 3 * message, 24 * day + 3 * message + 3))
                log.pack(START_S + 500 * HOUR_S, 340)
                log.release()
        # FAT knows nothing of erasing, so each sector that it writes costs one.
        erased = [at for at, data in chip.writes if len(data) == chip.block]
        print((len(erased), max(erased.count(at) for at in erased)))
        """,
        system,
    )
    assert 0 < erases / 10 <= in_all
    assert most_worn / 10 <= of_one


@pytest.mark.parametrize(("size", "credits"), [(8, 1), (2, 1), (17, 1), (18, 1), (1, 7), (30, 3)])
def test_the_estimate_fits_as_many_readings_as_the_node_packs(run, size, credits):
    message = run(f"""
        log = Backlog(400, {min(50 * credits, 340)})
        for hour in range(400):
            log.add(START_S + hour * HOUR_S, bytes({size}))
        print(log.encode(0, 1, START_S + 400 * HOUR_S, bytes({size})))
    """)
    node = {"sample_every": "1h", "credits": credits, "reading_bytes": size, "backlog": 400}
    scenario = qaoi.load(REFERENCE / "geo-average.toml", {"node": node})
    sizes = scenario.settings.node.message_sizes(scenario.timeline.slot_s)
    assert sizes.readings_that_fit == len(qaoi.decode(message).backlog)
    assert 0 <= sizes.size_bytes(sizes.readings_that_fit) - len(message) <= 1


def test_failed_samples_do_not_fill_the_flash_behind_a_waiting_reading(run):
    files = run("""
        log = Backlog(4, 50)
        fill(log, [0])
        for hour in range(1, 1000):
            log.add(START_S + hour * HOUR_S, None)
        print(len([name for name in os.listdir() if name.startswith("qaoi_backlog")]))
    """)
    assert files <= 4


def test_a_wake_up_finds_every_file_and_remembers_a_failed_sample(run):
    newest_s, dropped, messages = run("""
        log = Backlog(256, 340)
        fill(log, range(200))
        log.add(START_S + 200 * HOUR_S, None)
        log = Backlog(256, 340)
        print((log.newest_s, log.dropped, drain(log)))
    """)
    assert (newest_s, dropped) == (START_S + 200 * HOUR_S, 1)
    assert sum(len(qaoi.decode(each).backlog) for each in messages) == 200
