"""Updates by downlink, from the host's parts to the whole node on real MicroPython."""

import hashlib
import hmac
import itertools
import random
import shutil
import textwrap
from dataclasses import replace
from datetime import UTC, datetime

import pytest

import qaoi
from qaoi_codegen.table_file import sealed_table
from qaoi_field.downlink.keys import NodeRecord
from qaoi_field.downlink.progress import progress_of
from qaoi_field.downlink.update import Update
from qaoi_flash.survey import LOADER, on_board_source

START_S, HOUR_S, DAY_S = 1_784_851_200, 3600, 86_400
KEY = hashlib.sha256(b"a node's key").digest()
OLD = {"node__downlink": True}
NEW = OLD | {"queries__period": "4h", "energy__rate": "12/day"}

# Flash in memory, which notes each write so that a test can replay them up to a cut.
ON_A_CHIP = """
import os, vfs

class Chip:
    block = 4096 if vfs.{system} is vfs.VfsLfs2 else 512
    data, writes = bytearray(b"\\xff" * 256 * 1024), None
    def readblocks(self, block, buffer, offset=0):
        at = block * self.block + offset
        buffer[:] = memoryview(self.data)[at : at + len(buffer)]
    def writeblocks(self, block, buffer, offset=0):
        at = block * self.block + offset
        if self.writes is not None:
            self.writes.append((at, bytes(buffer), board.now_ms))
        self.data[at : at + len(buffer)] = buffer
    def ioctl(self, operation, block):
        if operation == 6:
            self.writeblocks(block, b"\\xff" * self.block)
        return {{4: len(self.data) // self.block, 5: self.block}}.get(operation, 0)

def mount():
    vfs.umount("/")
    options = {{"progsize": 256, "readsize": 256}} if chip.block == 4096 else {{}}
    vfs.mount(vfs.{system}(chip, **options), "/")
    os.chdir("/")

def files_in(folder):
    for name, kind, *_ in os.ilistdir(folder):
        path = folder + "/" + name
        if name.startswith("qaoi") or folder != ".":
            yield path[2:], None if kind == 0x4000 else open(path, "rb").read()
            yield from files_in(path) if kind == 0x4000 else ()

files, chip = list(files_in(".")), Chip()
vfs.{system}.mkfs(chip, **({{"progsize": 256, "readsize": 256}} if chip.block == 4096 else {{}}))
mount()
for path, content in files:
    if content is None:
        os.mkdir(path)
    else:
        with open(path, "wb") as file:
            file.write(content)
"""


class Node:
    """A board with a bundle laid out as `qaoi flash` leaves it."""

    def __init__(self, board):
        self.board, self.bundle, folder = board, board.bundle, board.folder
        for number in "12":
            (folder / "qaoi" / number).mkdir(parents=True)
        shutil.move(folder / "qaoi_node", folder / "qaoi" / "1")
        for path in folder.glob("qaoi_*"):
            shutil.move(path, folder / "qaoi" / "2")
        (folder / "qaoi" / "1-2.use").touch()
        (folder / LOADER).write_bytes(on_board_source(LOADER))
        (folder / "qaoi_key").write_bytes(KEY)
        self.now_s = START_S

    def run(self, script, before="", **options):
        prelude = f"from downlink_life import *\n{before}\nstart({self.now_s})\n"
        return self.board.run(prelude + textwrap.dedent(script), **options)

    def live(self, days, queue=(), then="pass", before=""):
        """The messages that arrive."""
        script = f"""
            radio = Gateway({list(queue)})
            {then}
            live({round(days * DAY_S)}, radio)
            print(radio.delivered)
        """
        delivered = self.run(script, before)
        self.now_s += round(days * DAY_S)
        self.uplinks = [
            (datetime.fromtimestamp(at, UTC), qaoi.decode(payload)) for at, payload in delivered
        ]
        return [message for _, message in self.uplinks]

    def parts_for(self, new, old=None, key=KEY, **options):
        return Update(old or self.bundle, new, self.now_s, **options).parts(key)

    @property
    def store(self):
        return sorted(path.name for path in (self.board.folder / "qaoi").iterdir())


@pytest.fixture
def node(bench):
    return Node(bench(**OLD))


@pytest.fixture
def new(bundle_of):
    return bundle_of("contacts-steady", **NEW)


def runs(message, bundle):
    return bundle.plan_id.startswith(message.update.plan)


def follows(messages, bundle):
    """Whether each was sent where that plan, with some number of tokens, sends."""
    slots = [int(message.sampled_at.timestamp() - START_S) // 60 for message in messages]
    return all(
        any(bundle.policy.sends(slot - before, tokens, slot=slot) for tokens in range(1, 7))
        for before, slot in itertools.pairwise(slots)
    )


def test_an_update_takes_over_and_keeps_the_counters(node, new):
    node.live(1.5)
    parts = node.parts_for(new)
    messages = node.live(4, parts)
    count = len(parts)
    assert [each.update.first_missing for each in messages[:count]] == [None, *range(1, count)]
    assert [runs(each, new) for each in messages] == [n >= count for n in range(len(messages))]
    assert [each.update.phase for each in messages[count:][:2]] == ["on_trial", "idle"]
    assert follows(messages[count - 1 :], new) and not follows(messages[count - 1 :], node.bundle)
    first = messages[0].sequence
    assert [each.sequence for each in messages] == list(range(first, first + len(messages)))
    assert not any(each.flags for each in messages)
    assert node.store == ["1", "1-3.use", "3"]
    assert not (node.board.folder / "qaoi_parts").exists()


def test_the_node_builds_the_very_tables_and_numbers_of_the_new_bundle(node, new):
    node.live(3, node.parts_for(new))
    for name, content in new.board_files(True).items():
        if name.endswith(".bin"):
            assert (node.board.folder / "qaoi" / "3" / name).read_bytes() == content
    plan = node.run("print(__import__('qaoi_node.table').table.load_plan().__dict__)")
    assert {name: plan[name] or 0 for name in new.plan} == {
        name: value or 0 for name, value in new.plan.items()
    }


def test_past_days_and_tables_that_the_node_has_are_left_out(node, new, bundle_of):
    whole, later = (len(Update(node.bundle, new, at).data) for at in (START_S, START_S + 5 * DAY_S))
    table = new.table("TABLE")
    assert whole - later >= sum(map(len, table.blocks()[1:6]))
    sampling = bundle_of("contacts-steady", **OLD, node__sample_every="1h")
    parts = node.parts_for(sampling)
    assert [len(part) <= 100 for part in parts] == [True]
    assert sum(len(each.backlog) for each in node.live(2, parts)) > 8


def test_a_second_update_builds_on_a_plan_that_came_by_downlink(node, bundle_of):
    sampling = bundle_of("contacts-steady", **NEW, node__sample_every="1h")
    plain = bundle_of("contacts-steady", **NEW)
    node.live(1.2)
    assert runs(node.live(2, node.parts_for(sampling))[-1], sampling)
    assert node.live(1.5, then="radio.delivers = False") == []
    messages = node.live(2, node.parts_for(plain, sampling))
    assert runs(messages[1], plain) and not messages[-1].flags
    assert sum(len(each.backlog) for each in messages[1:]) > 18  # What waited still arrives.


def test_pages_are_copied_from_the_old_table_where_they_are_the_same(node, new):
    table = node.bundle.table("TABLE")
    common, *pages = table.blocks()
    changed = sealed_table(table.shape[:6], [common, *pages[:4], b"\x96\0\0", pages[0], pages[6]])
    other = replace(node.bundle, manifest=new.manifest)
    vars(other).update(plan=other.plan | {"TABLE": changed.shape}, _files=dict(other._files))
    other._files["source/qaoi_table.bin"] = changed.content
    parts = node.parts_for(other)
    assert (len(parts), len(parts[0]) < 100) == (1, True)
    assert runs(node.live(1, parts)[-1], new)
    assert (node.board.folder / "qaoi" / "3" / "qaoi_table.bin").read_bytes() == changed.content


def test_no_message_but_the_owners_changes_anything(node, new):
    rng, parts = random.Random(0), node.parts_for(new)
    flipped = [
        part[:at] + bytes([part[at] ^ 1]) + part[at + 1 :]
        for part in parts[:1]
        for at in (0, 4, 6, 8, 10, 50, 249)
    ]
    older = Update(node.bundle, new, START_S - 1).parts(KEY)[1]
    other_software = [b"BOOT", b"\xd1", rng.randbytes(270), b"\xd1" + rng.randbytes(249)]
    bad = [*flipped, parts[0][:-1], parts[0] + b"0", *other_software]
    bad += [node.parts_for(new, key=bytes(32))[0], older, parts[-1]]
    queue = [parts[-1], *bad, *reversed(parts[:-1]), parts[0]]
    messages = node.live(6.5, queue)
    assert {each.update.held_after for each in messages[1 : len(bad) + 2]} == {(len(parts) - 1,)}
    assert (runs(messages[-1], new), messages[-1].update.ignored) == (True, len(bad) + 1)


def test_the_tag_is_the_hmac_of_rfc_2104(node):
    part = b"\xd1" + bytes(range(10)) + b"what do ya want for nothing?"
    part += hmac.new(KEY, part, hashlib.sha256).digest()[:12]
    script = f"print(__import__('qaoi_node.parts').parts.head_of({part}))"
    assert node.run(script) == (0x00010203, 0x0405, 0x0607, 0x0809)


def test_an_update_cannot_be_replayed_even_after_the_state_is_lost(node, new):
    there = node.parts_for(new)
    node.live(2, there)
    assert runs(node.live(2, node.parts_for(node.bundle, new))[-1], node.bundle)
    for path in node.board.folder.glob("qaoi_state*"):
        path.write_bytes(b"damaged")
    last = node.live(2.9, there)[-1]
    assert (runs(last, node.bundle), last.update.ignored) == (True, len(there))


@pytest.mark.parametrize(
    "trouble",
    [
        "radio.has_sky = lambda: 'qaoi/3' not in ' '.join(sys.path)",
        "radio.has_sky = lambda: 'qaoi/3' not in ' '.join(sys.path) or board.reset()",
    ],
    ids=["never delivers", "always resets"],
)
def test_a_plan_that_fails_its_trial_is_given_up(node, new, trouble):
    record = NodeRecord(name="n", key=KEY.hex())
    now = datetime.fromtimestamp(START_S, UTC)
    messages = node.live(6, progress_of(record, node.bundle, new, [], now).parts, then=trouble)
    assert all(runs(each, node.bundle) for each in messages)
    assert (messages[-1].update.phase, messages[-1].flags) == ("went_back", ())
    assert progress_of(record, node.bundle, new, node.uplinks, now).state == "went_back"
    assert node.store == ["1", "1-2.use", "2"]  # Else the next update would find less room.


def test_time_without_power_does_not_count_towards_the_trial(node, new):
    parts = node.parts_for(new)
    node.live(2, parts, then="radio.has_sky = lambda: 'qaoi/3' not in ' '.join(sys.path)")
    node.now_s += 3 * DAY_S
    last = node.live(1, then="board.rtc_ms = 946_684_800_000")[-1]
    assert (runs(last, new), last.update.phase) == (True, "idle")


def test_a_torn_part_does_not_hide_those_after_it(node, new):
    parts = node.parts_for(new)
    node.live(0.5, parts[:1])
    with (node.board.folder / "qaoi_parts").open("ab") as file:
        file.write(b"\xfa" + parts[1][:99])
    assert runs(node.live(3, parts[1:])[-1], new)


def test_a_slow_flash_does_not_age_the_networks_time(node, new):
    slow = """
import builtins
def slow_open(name, mode, real=open):
    board.wait(1500 * (name == "qaoi_parts"))
    return real(name, mode)
builtins.open = slow_open
"""
    script = f"""
        radio = Gateway({node.parts_for(new)[:-1]})
        live({DAY_S}, radio)
        print((len(radio.listened_s), board.rtc_ms - board.now_ms))
    """
    assert node.run(script, slow) == (1, 0)  # The one listen of a first boot.


def test_a_table_that_starts_anew_gets_the_pages_that_were_past(node, new):
    node.live(2.5)
    node.live(2, node.parts_for(new))
    again = replace(new, manifest=node.bundle.manifest)
    vars(again).update(plan=new.plan | {"START_UNIX_S": START_S + 4 * DAY_S})
    last = node.live(1.4, node.parts_for(again, new))[-1]
    assert (runs(last, again), last.flags) == (True, ())


def test_a_plan_that_cannot_even_start_is_given_up(node, new):
    broken = replace(new)
    vars(broken).update(plan=new.plan | {"PERIOD": 0})
    last = node.live(3, node.parts_for(broken))[-1]
    assert (runs(last, node.bundle), last.update.phase) == (True, "went_back")


def test_an_update_for_another_plan_is_declined(node, new, bundle_of):
    other = bundle_of("contacts-steady", **OLD, energy__bucket=5)
    last = node.live(3, node.parts_for(new, other))[-1]
    assert (runs(last, node.bundle), last.update.phase) == (True, "unfit")
    assert node.store == ["1", "1-2.use", "2"]


def test_a_plan_waits_for_its_start(node, bundle_of):
    later = bundle_of("contacts-steady", **NEW, clock__start="2026-07-27", clock__horizon="3d")
    messages = node.live(4, node.parts_for(later))
    assert "waiting" in {each.update.phase for each in messages}
    assert [runs(each, later) for each in messages] == [
        each.sampled_at >= later.valid_from for each in messages
    ]


def test_only_the_missing_parts_are_sent_again(node, new):
    record, now = NodeRecord(name="n", key=KEY.hex()), datetime.fromtimestamp(START_S, UTC)
    first = progress_of(record, node.bundle, new, [], now, again=False)
    assert first.next_parts() == list(range(len(first.parts))) != [0, 1]
    for index in first.next_parts():
        first.note_posted(index, now)
    assert progress_of(record, node.bundle, new, [], now).next_parts() == []
    node.live(2.5, [part for index, part in enumerate(first.parts) if index != 1])
    second = progress_of(record, node.bundle, new, node.uplinks, node.uplinks[-1][0])
    assert (second.next_parts(), second.parts) == ([1], first.parts)
    node.live(1.5, second.parts[1:2])
    assert progress_of(record, node.bundle, new, node.uplinks, now).state == "done"


@pytest.mark.parametrize("when", ["radio", "radio.queue[1:2]"], ids=["at once", "later"])
def test_an_update_that_the_disk_cannot_hold_is_declined(node, new, when):
    parts = node.parts_for(new)
    fill = """
def fill():
    try:
        with open("log", "ab") as file:
            while True:
                file.write(bytes(512))
                file.flush()
    except OSError:
        pass
"""
    then = "live(60, radio); fill()"
    if when != "radio":
        then = f"live({13 * HOUR_S}, radio); fill()"
    chip = ON_A_CHIP.format(system="VfsLfs2")
    messages = node.live(3, parts, then, before=chip + fill)
    assert (runs(messages[-1], node.bundle), messages[-1].update.phase) == (True, "no_room")
    assert len(messages) >= 12


@pytest.mark.parametrize("system", ["VfsLfs2", "VfsFat"])
@pytest.mark.parametrize(
    "writes",
    [
        "count % 47 == 0",
        *(pytest.param(f"count % 4 == {n}", marks=pytest.mark.slow) for n in range(4)),
    ],
)
def test_a_power_cut_at_any_write_leaves_the_old_plan_or_the_new(bench, bundle_of, system, writes):
    steady = OLD | {"energy__refill": "steady", "channel__loss": 0.0}
    node, new = Node(bench("geo-pq", **steady)), bundle_of("geo-pq", **steady, energy__bucket=4)
    parts = node.parts_for(new)
    at_boot, in_the_end = node.run(
        f"""
        def plan_id():
            boot()
            from qaoi_node.table import Table, load_plan
            plan = load_plan()
            assert Table(*plan.TABLE).is_whole() and Table(*plan.FALLBACK).is_whole()
            return plan.PLAN_ID
        live(60, Gateway())
        image, chip.writes = bytearray(chip.data), []
        live(1800, Gateway({parts}))
        at_boot, in_the_end = set(), set()
        for count, (at, data, now_ms) in enumerate(chip.writes[:]):
            for written in data[: len(data) // 2], data:
                image[at : at + len(written)] = written
                if {writes}:
                    chip.data, chip.writes = bytearray(image), None
                    mount()
                    board.now_ms, board.rtc_ms = now_ms, 946_684_800_000
                    board.cause = board.PWRON_RESET
                    at_boot.add(plan_id())
                    radio = Gateway({parts})
                    live(3600, radio)
                    in_the_end.add((plan_id(), radio.delivered[-1][1][11] >> 4))
        print((at_boot, in_the_end))
        """,
        ON_A_CHIP.format(system=system),
        heap="8M",
    )
    assert at_boot == {node.bundle.plan_id, new.plan_id}
    assert in_the_end == {(new.plan_id, 0)}


def test_a_node_without_the_downlink_gets_none_of_its_code(bundle_of):
    plain, linked = (
        set(bundle_of("contacts-steady", node__radio="rockblock", **more).board_files(True))
        for more in ({}, OLD)
    )
    stems = "backlog downlink folders install iridium_mailbox parts update_format"
    assert linked - plain == {f"qaoi_node/{stem}.mpy" for stem in stems.split()}


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        ([b"\x00\x05hello\x02\x14"], b"hello"),
        ([b"\x00\x06\r\nOK\r\n\x00\xc8\r\nOK\r\n"], b"\r\nOK\r\n"),
        ([b"\x01\x0e" + b"\xff" * 270 + b"\x0c\xf2"], b"\xff" * 270),
        ([b"\x00\x05hellp\x02\x14", b"\x00\x05hel", b"\x00\x05hello\x02\x14"], b"hello"),
        ([b"\x00\x00\x00\x00\r\nOK\r\n"], b""),
        ([b"\r\nERROR\r\n"], None),
    ],
    ids=["no OK", "like a reply", "longest", "read again", "empty", "refused"],
)
def test_the_modems_buffer_is_read_by_count_and_checked(bench, echo, replies, expected):
    script = f"""
        from fake_modem import *
        from qaoi_node.clock import Clock
        from qaoi_node.iridium_mailbox import RockBlockMailbox
        board.start({START_S})
        board.uart = Modem(echo={echo}, SBDRB={replies})
        radio = RockBlockMailbox(Settings, Clock())
        print((attempt(radio)[0], radio.received(), radio.received()))
    """
    assert bench(node__radio="rockblock", **OLD).run(script) == (True, expected, None)
