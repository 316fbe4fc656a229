"""Gives a node with a downlink its key, and keeps the user's copy."""

from qaoi_field.downlink.keys import KEY_BYTES, NodeRecord, record_for_board
from qaoi_flash.connection import Connection
from qaoi_flash.install import write_file
from qaoi_flash.survey import Survey, call
from qaoi_flash.update import NewFile
from qaoi_node.update_format import KEY_FILE


def find_record(board: Connection, found: Survey, name: str | None) -> NodeRecord:
    """A board keeps the key that it has, so that flashing locks no other computer out."""
    return record_for_board(_key_on(board, found), name)


def give_key(board: Connection, found: Survey, record: NodeRecord, plan_id: str) -> None:
    record.note_plan(plan_id)
    record.save()  # First, so that no board has a key that is nowhere else.
    if not _key_on(board, found):
        write_file(board, NewFile(KEY_FILE, KEY_FILE, bytes.fromhex(record.key)))
        call(board, "sync")


def _key_on(board: Connection, found: Survey) -> bytes | None:
    key = bytes(board.fs_readfile(KEY_FILE)) if KEY_FILE in found.names else b""
    return key if len(key) == KEY_BYTES else None
