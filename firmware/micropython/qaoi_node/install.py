"""Builds a plan's folder from a whole update, verifies it, and puts it in use; or goes back.

Nothing in the update is run. It holds numbers and pages, and this file writes the plan's module.
"""

import os
import sys
from array import array
from binascii import crc32, hexlify
from errno import EIO

from micropython import const
from qaoi_node import folders, parts, store
from qaoi_node import update_format as form
from qaoi_node.table import INDEX_ENTRIES, Table, load_plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any, BinaryIO

    from qaoi_node.clock import Clock
    from qaoi_node.downlink import Downlink
    from qaoi_node.interfaces import PlanModule

_ENOSPC = const(28)


def at_boot(plan: "PlanModule", clock: "Clock", downlink: "Downlink", saved: store.Store) -> bool:
    """Whether another plan is now in use. After a power cut, the next boot takes up from there."""

    def save() -> None:
        saved.save({store.DOWNLINK: downlink.saved()})

    if downlink.phase == form.WAITING and downlink.is_installed:
        downlink.enter(form.ON_TRIAL, clock.now_ms() // 1000 + plan.TRIAL_S)
    if downlink.count_boot():
        downlink.enter(form.WENT_BACK if downlink.is_installed else form.UNFIT)
    save()
    try:
        if downlink.phase == form.WAITING:
            _install(plan, downlink.number, clock)
            return True
        if downlink.phase == form.WENT_BACK:
            if folders.go_back():
                folders.remove_unused()
                return True
            downlink.enter(form.IDLE)
    except Exception as error:
        print("qaoi: the update failed:", repr(error))
        if isinstance(error, _Incomplete):
            downlink.enter(form.RECEIVING)
        elif downlink.phase == form.WAITING:
            is_full = isinstance(error, OSError) and error.errno in (_ENOSPC, EIO)
            downlink.enter(form.NO_ROOM if is_full else form.UNFIT)
    if downlink.phase in (form.NO_ROOM, form.UNFIT):
        folders.remove_unused()
    if downlink.phase != form.RECEIVING:
        parts.clear()
    if downlink.phase != form.ON_TRIAL:
        save()
    return False


class _Incomplete(Exception):
    """A part was damaged while the update waited."""


class _Update:
    """The data of the parts, as one stream."""

    def __init__(self, file: "BinaryIO", number: int, clock: "Clock") -> None:
        self._file, self._places, self.at, count = file, {}, 0, -1
        for index, count, place in parts.stored(number, clock):  # noqa: B007
            self._places[index] = place
        if len(self._places) != count:
            raise _Incomplete

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            index, within = divmod(self.at, form.DATA_BYTES)
            span = min(size - len(data), form.DATA_BYTES - within)
            self._file.seek(self._places[index] + 1 + form.HEAD_BYTES + within)
            data += self._file.read(span)
            self.at += span
        return data

    def number(self) -> int:
        return store.take_number(lambda: self.read(1)[0])

    def numbers(self) -> "tuple[int, ...]":
        return tuple(self.number() for _ in range(self.number()))


def _install(plan: "PlanModule", number: int, clock: "Clock") -> None:
    values = {name: getattr(plan, name) for name in dir(plan) if not name.startswith("_")}
    with open(parts.FILE, "rb") as file:
        update = _Update(file, number, clock)
        update.read(4)  # Its start.
        if hexlify(update.read(8)).decode() != plan.PLAN_ID:
            raise ValueError("it is for another plan")
        values["PLAN_ID"], values["UPDATE"] = hexlify(update.read(8)).decode(), number
        values["TRIAL_S"] = update.number()
        for _ in range(update.number()):
            name, numbers = form.NUMBERS.split()[update.number()], update.numbers()
            values[name] = numbers if isinstance(values[name], tuple) else numbers[0]

        folder = folders.make()
        path = "%s/qaoi/%d" % (os.getcwd().rstrip("/"), folder)
        for name in ("TABLE", "FALLBACK"):
            old, shape = Table(*values[name]), update.numbers()
            with old.open() as source, open(path + "/" + old.name, "wb") as target:
                if shape:
                    values[name] = (old.name,) + shape
                    _write_table(target, shape, update, old, source)
                while not shape and (chunk := source.read(256)):
                    target.write(chunk)

    text = "".join("%s = %r\n" % item for item in sorted(values.items())) + "# Seal: "
    for name in ("qaoi_plan", "qaoi_spare"):
        with open("%s/%s.py" % (path, name), "wb") as module:
            module.write(("%s%08x\n" % (text, crc32(text.encode()))).encode())
    _verify(path, values["PLAN_ID"])
    folders.switch_to(folder)


def _verify(path: str, plan_id: str) -> None:
    """Read it back as the next boot will."""
    sys.path.insert(0, path)
    try:
        plan = load_plan()
        is_whole = Table(*plan.TABLE).is_whole() and Table(*plan.FALLBACK).is_whole()
        if plan_id != plan.PLAN_ID or not is_whole:
            raise ValueError("it does not read back")
    finally:
        sys.path.pop(0)


def _write_table(
    file: "BinaryIO", shape: "tuple[int, ...]", update: _Update, old: Table, source: "BinaryIO"
) -> None:
    """The index comes first, so one pass finds where each block will lie, and a second writes."""
    positions, span, _, _, _, width, stamp, _ = shape
    count, start = 1 - positions // -span, update.at
    offsets = array("I", range(count))
    end = count * width - count // -INDEX_ENTRIES * (width + 4)
    for entry, block in enumerate(_entries(count, update, old, source)):
        if isinstance(block, int):
            offsets[entry] = offsets[entry - block] if block else 256**width - 1
        else:
            offsets[entry], end = end, end + width + len(block) + 4

    def write(block: bytes) -> None:
        seal = crc32(block, stamp + file.tell()).to_bytes(4, "big")
        file.write(len(block).to_bytes(width, "big") + block + seal)

    for first in range(0, count, INDEX_ENTRIES):
        write(b"".join(at.to_bytes(width, "big") for at in offsets[first : first + INDEX_ENTRIES]))
    update.at = start
    for block in _entries(count, update, old, source):
        if not isinstance(block, int):
            write(block)


def _entries(count: int, update: _Update, old: Table, source: "BinaryIO") -> "Iterator[Any]":
    """For each: its block; or how many entries back an equal one lies; or 0 if it is left out."""
    while count > 0:
        run, kind = divmod(update.number(), 4)
        origin = update.number() if kind in (form.OLD_TABLE, form.NEW_TABLE) else 0
        for step in range(run):
            if kind == form.SENT:
                yield update.read(update.number())
            else:
                yield old.block(source, origin + step) if kind == form.OLD_TABLE else origin
        count -= run
