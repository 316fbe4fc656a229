"""The key of a node with a downlink, through the real mpremote."""

import json
import stat
from pathlib import Path

import pytest

from qaoi_flash import connect, flash, read_status
from qaoi_hil.board import VirtualBoard
from qaoi_offline.base.errors import InputError


@pytest.fixture
def linked(build_bundle, tmp_path, monkeypatch):
    monkeypatch.setenv("QAOI_KEYS", str(tmp_path / "keys"))
    return build_bundle("geo-average", {"node.downlink": True})


def key_on(board):
    with connect(board.port) as connection:
        return bytes(connection.fs_readfile("qaoi_key")).hex()


def test_each_node_gets_a_key_of_its_own_that_only_the_user_can_read(board, linked, tmp_path):
    path = Path(flash(linked, board.port, name="gauge").key_file)
    key = json.loads(path.read_text())["key"]
    assert (path, stat.S_IMODE(path.stat().st_mode)) == (tmp_path / "keys" / "gauge.json", 0o600)
    assert key_on(board) == key
    files = (each.read_bytes() for each in linked.folder.rglob("*") if each.is_file())
    assert not any(key.encode() in each or bytes.fromhex(key) in each for each in files)
    assert read_status(board.port)["update"] == {"phase": "idle", "ignored": 0}

    with VirtualBoard() as other:
        with pytest.raises(InputError, match="another board's"):
            flash(linked, other.port, name="gauge")
        assert json.loads(Path(flash(linked, other.port).key_file).read_text())["key"] != key

    path.unlink()  # As on another computer.
    assert json.loads(Path(flash(linked, board.port).key_file).read_text())["key"] == key


def test_no_key_is_made_without_a_downlink_or_in_a_dry_run(board, linked, old, tmp_path):
    assert flash(linked, board.port, dry_run=True).key_file is None
    assert flash(old, board.port).key_file is None
    assert not (tmp_path / "keys").exists()
