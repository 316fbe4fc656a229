"""The state files on real littlefs and FAT, with the power cut at each block write of a save."""

import ast

import pytest

from qaoi_flash import connect, flash
from qaoi_hil.board import NoInterpreter, VirtualBoard

LOAD = """
import qaoi_boot
qaoi_boot.activate()
from qaoi_node.store import Store
store = Store()
print((store.condition, sum(store.sections[0])))
def save(number):
    store.save({0: [number]})
"""


def load_then(board, script=""):
    with connect(board.port) as connection:
        return ast.literal_eval(connection.exec(LOAD + script).decode())


@pytest.mark.parametrize("filesystem", ["littlefs", "fat"])
def test_a_cut_leaves_the_old_state_or_the_new(bundle_of, filesystem):
    try:
        board = VirtualBoard(filesystem, flash_bytes=256 * 1024)
    except NoInterpreter as reason:
        pytest.skip(str(reason))
    with board:
        flash(bundle_of("geo-qapa"), board.port)
        load_then(board, "save(5); save(5)")
        image, writes = bytearray(board.image()), board.record_writes()
        load_then(board, "save(4)")

    found = []
    for write in writes:
        for offset, data in (write.torn(), write):
            image[offset : offset + len(data)] = data
            with VirtualBoard(filesystem, image=bytes(image)) as board:
                found.append(load_then(board, "save(3); save(3)"))
                assert load_then(board) == ("ok", 3)
    assert set(found) <= {("ok", 5), ("repaired", 5), ("ok", 4)}
    assert found[-1] == ("ok", 4)
