"""Cut the power at any block write of an update, and the board boots one plan or the other."""

import hashlib
import json
import random
import subprocess
from itertools import groupby
from pathlib import Path

import pytest

from flash.helpers import files_on, mpremote, plan_on, put
from qaoi_flash import connect, flash
from qaoi_hil.board import VirtualBoard
from qaoi_offline.base.errors import CheckFailed

BOOT_EACH_CUT = Path(__file__).parent / "on_board" / "boot_each_cut.py"
OTHER_FILES = {"qaoi_state0": b"tokens", "qaoi_sensor.py": b"def read(): return 7\n"}


@pytest.fixture
def used_board(filesystem):
    """A board whose free blocks hold old data, which FAT may show after a cut."""
    with VirtualBoard(filesystem, image=random.Random(1).randbytes(512 * 1024)) as board:
        put(board, OTHER_FILES)
        yield board


@pytest.fixture
def boots_during(interpreter, filesystem, used_board, tmp_path):
    """Run an update, and name what boots at each of its cuts, with repeats merged."""

    def boots(update, **plans):
        (tmp_path / "image").write_bytes(used_board.image())
        writes = used_board.record_writes()
        update()
        replay = [(at, data.hex()) for at, data in writes]
        (tmp_path / "writes").write_text(json.dumps(replay))
        arguments = [BOOT_EACH_CUT, filesystem, tmp_path / "image", tmp_path / "writes"]
        output = subprocess.check_output([*interpreter, "-X", "heapsize=4M", *arguments])
        reports = [json.loads(line) for line in output.splitlines()]
        assert len(reports) == 2 * len(writes) + 1
        assert all(hashes(OTHER_FILES).items() <= report["root"].items() for report in reports)
        known = {name: hashes(files) for name, files in plans.items()} | {"nothing": None}
        names = [
            next((name for name in known if known[name] == report["runs"]), "neither")
            for report in reports
        ]
        return [name for name, _ in groupby(names)]

    return boots


def hashes(files):
    return {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}


def test_a_new_plan(used_board, boots_during, old, new):
    flash(old, used_board.port)
    assert boots_during(
        lambda: flash(new, used_board.port), old=old.board_files(True), new=new.board_files(True)
    ) == ["old", "new"]


@pytest.mark.slow
def test_new_firmware_with_a_new_plan(used_board, boots_during, old, new):
    flash(old, used_board.port, source=True)
    assert boots_during(
        lambda: flash(new, used_board.port),
        old=old.board_files(False),
        new=new.board_files(True),
    ) == ["old", "new"]


def test_the_first_install(used_board, boots_during, new):
    boots = boots_during(lambda: flash(new, used_board.port), new=new.board_files(True))
    assert boots == ["nothing", "new"]


@pytest.mark.slow
def test_taking_over_from_mip(used_board, boots_during, old, new):
    package, main = old.folder / "package.json", old.folder / "main.py"
    mpremote(used_board, "mip", "install", package, "+", "cp", main, ":")
    assert boots_during(
        lambda: flash(new, used_board.port),
        old=old.board_files(True),
        new=new.board_files(True),
    ) == ["old", "new"]


@pytest.mark.slow
def test_copying_in_place_as_mpremote_does_would_not_be_safe(used_board, boots_during, old, new):
    flash(old, used_board.port)
    pages = {
        f"qaoi/2/{name}": data for name, data in new.board_files(True).items() if "/" not in name
    }
    assert "neither" in boots_during(
        lambda: put(used_board, pages), old=old.board_files(True), new=new.board_files(True)
    )


def test_renaming_on_fat_would_not_be_safe(interpreter):
    with VirtualBoard("fat") as board:
        put(board, {"plan": b"old", "draft": b"new"})
        image, writes = bytearray(board.image()), board.record_writes()
        with connect(board.port) as connection:
            connection.exec("import os; os.rename('draft', 'plan')")
    offset, data = writes[0]
    image[offset : offset + len(data)] = data
    with VirtualBoard("fat", image=bytes(image)) as board:
        assert "plan" not in files_on(board)


@pytest.mark.slow
def test_flashing_again_finishes_the_job_after_cuts_all_along_it(filesystem, used_board, old, new):
    flash(old, used_board.port, source=True)
    image, writes = bytearray(used_board.image()), used_board.record_writes()
    flash(new, used_board.port)
    expected = sorted(files_on(used_board).values())
    for index, (offset, data) in enumerate(writes):
        image[offset : offset + len(data)] = data
        if index % (len(writes) // 8) == 3:
            with VirtualBoard(filesystem, image=bytes(image)) as board:
                flash(new, board.port)
                assert sorted(files_on(board).values()) == expected, f"cut after write {index}"


def test_a_reset_during_the_upload_is_reported_and_harmless(used_board, impatient, old, new):
    flash(old, used_board.port)
    used_board.cut_power_at_write(12)
    with pytest.raises(CheckFailed, match=r"stopped answering.*keeps what it ran before"):
        flash(new, used_board.port)
    assert plan_on(used_board) == old.plan_id
    flash(new, used_board.port)
    assert plan_on(used_board) == new.plan_id
