"""The state files on real littlefs and FAT, with the power cut at each block write of a save."""

import ast

import pytest

from qaoi_flash import connect, flash
from qaoi_hil.board import NoInterpreter, VirtualBoard

LOAD = """
import qaoi_boot
qaoi_boot.activate()
from qaoi_node.state import State
state = State()
print((state.load(), state.tokens))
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
        load_then(board, "state.tokens = 5; state.save(); state.save()")
        image, writes = bytearray(board.image()), board.record_writes()
        load_then(board, "state.tokens = 4; state.save()")

    found = []
    for write in writes:
        for offset, data in (write.torn(), write):
            image[offset : offset + len(data)] = data
            with VirtualBoard(filesystem, image=bytes(image)) as board:
                found.append(load_then(board, "state.tokens = 3; state.save(); state.save()"))
                assert load_then(board) == ("ok", 3)
    assert set(found) <= {("ok", 5), ("repaired", 5), ("ok", 4)}
    assert found[-1] == ("ok", 4)
