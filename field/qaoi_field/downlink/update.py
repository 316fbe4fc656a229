"""What turns a node's plan into another, cut into signed parts. See docs/internals/downlink.md."""

import hmac
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from qaoi_codegen.bundle import Bundle
from qaoi_codegen.table_file import TableFile, sealed_table
from qaoi_node import update_format as form
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.battery import DAY_S

MOST_PARTS = 2_000

_TABLES = ("TABLE", "FALLBACK")
# A plan's trial lasts for this many attempts of the old plan or the new, whichever is slower.
_TRIAL_ATTEMPTS, _SHORTEST_TRIAL_S, _LONGEST_TRIAL_S = 16, 2 * DAY_S, 90 * DAY_S
_FEWEST_ATTEMPTS_PER_S = 1 / (30 * DAY_S)
# Beside the parts and the tables: a folder, the plan twice, and blocks that are partly filled.
_SPARE_FLASH_BYTES = 10 * 4096


@dataclass(frozen=True)
class Update:
    """The same fields always give the same parts, so any of them can be sent again."""

    old: Bundle
    new: Bundle
    number: int
    """The Unix time at which it was first made. The days before that are left out."""
    is_whole: bool = False
    """Whether it takes nothing from the node's tables, as when those are damaged."""

    def parts(self, key: bytes) -> list[bytes]:
        starts = range(0, len(self.data), form.DATA_BYTES)
        table_bytes = sum(len(table.content) for table in self._new_tables)
        flash_kb = (len(starts) * (form.PART_BYTES + 1) + table_bytes + _SPARE_FLASH_BYTES) // 1024
        if len(starts) > MOST_PARTS:
            raise InputError(
                f"{self.new.folder}: this update takes {len(starts):,} messages, and the limit is "
                f"{MOST_PARTS:,}; build for a shorter horizon, or with a policy.tolerance"
            )
        parts = []
        for index, start in enumerate(starts):
            head = form.PART_FORMAT, self.number, index, len(starts), flash_kb
            part = struct.pack(form.PART_HEAD, *head) + self.data[start : start + form.DATA_BYTES]
            parts.append(part + hmac.digest(key, part, "sha256")[: form.TAG_BYTES])
        return parts

    @cached_property
    def data(self) -> bytes:
        old, new = self.old.plan, self.new.plan
        start_s = new["START_UNIX_S"] if new["SLOTS"] else 0
        data = start_s.to_bytes(4, "big") + bytes.fromhex(self.old.plan_id + self.new.plan_id)
        changed = [
            _number(index) + _numbers(new[name])
            for index, name in enumerate(form.NUMBERS.split())
            if new[name] != old[name]
        ]
        data += _number(self.trial_s) + _number(len(changed)) + b"".join(changed)
        for name, table in zip(_TABLES, self._new_tables, strict=True):
            held = [] if self.is_whole else self._blocks(self.old, name)
            blocks = self._blocks(self.new, name)
            # An equal table with a later start needs pages that the node may never have got.
            if old[name] == new[name] and held == blocks:
                data += _numbers(())  # The node keeps the one that it has.
            else:
                data += _numbers(table.shape[1:]) + b"".join(_runs(blocks, held))
        return data

    @property
    def trial_s(self) -> int:
        slowest_per_s = min(_attempts_per_s(self.old), _attempts_per_s(self.new))
        trial_s = _TRIAL_ATTEMPTS / max(slowest_per_s, _FEWEST_ATTEMPTS_PER_S)
        return math.ceil(min(max(trial_s, _SHORTEST_TRIAL_S), _LONGEST_TRIAL_S))

    @cached_property
    def _new_tables(self) -> list[TableFile]:
        """As the node will have them."""
        return [
            sealed_table(self.new.plan[name][:6], self._blocks(self.new, name)) for name in _TABLES
        ]

    def _blocks(self, bundle: Bundle, name: str) -> list[bytes | None]:
        """A table's common lines and pages, with None for a page that is past."""
        plan, past = bundle.plan, 0
        blocks = bundle.table(name).blocks()
        if name == "TABLE" and plan["SLOTS"]:
            slots = min((self.number - plan["START_UNIX_S"]) // plan["SLOT_S"], plan["SLOTS"])
            past = max(slots, 0) // plan[name][2]
        return [None if 0 < entry <= past else block for entry, block in enumerate(blocks)]


def refuse_unless_possible(old: Bundle, new: Bundle, now: datetime) -> None:
    """Only a plan's tables and numbers can cross the air."""
    if not old.plan.get("DOWNLINK"):
        raise InputError(
            f"{old.folder}: node.downlink: this node takes no updates; build with downlink = true "
            "in [node], and flash that once over USB"
        )
    if not new.plan.get("DOWNLINK"):
        raise InputError(f"{new.folder}: node.downlink: set it to true here too, and build again")
    if old.plan_id == new.plan_id:
        raise InputError(f"{new.folder}: it holds the same plan as {old.folder}; nothing to send")
    can_change = {"PLAN_ID", "DRIVER", *_TABLES, *form.NUMBERS.split()}
    for name in old.plan.keys() & new.plan.keys() - can_change:
        if old.plan[name] != new.plan[name] and name.lower() in dict(old.scenario.settings.node):
            raise InputError(
                f"{new.folder}: node.{name.lower()}: it is {new.plan[name]!r} here and "
                f"{old.plan[name]!r} on the node, and wiring cannot change by downlink; "
                "build with the node's value, or flash over USB"
            )
    if _firmware(old) != _firmware(new):
        raise InputError(
            f"{new.folder}: its firmware differs from that of {old.folder}, and firmware cannot "
            "change by downlink; build it with the release of qaoi that built the node's bundle, "
            "or flash over USB"
        )
    if new.valid_until and new.valid_until <= now:
        raise InputError(
            f"{new.folder}: this plan ended at {iso_utc(new.valid_until)}; build a new one with "
            "--start now"
        )
    if _attempts_per_s(new) < _FEWEST_ATTEMPTS_PER_S:
        raise InputError(
            f"{new.folder}: energy.rate: this plan sends less than once a month, so no later "
            "update could reach the node; raise the rate, or flash over USB"
        )


def _firmware(bundle: Bundle) -> dict[str, bytes]:
    files = bundle.board_files(compiled=False)
    return {name: files[name] for name in files if name.startswith("qaoi_node/")}


def _attempts_per_s(bundle: Bundle) -> float:
    return bundle.manifest.predicted.tx_rate / bundle.manifest.slot_s


def _runs(blocks: Sequence[bytes | None], held: Sequence[bytes | None]) -> Iterator[bytes]:
    """Each block is sent once at most, and not at all if the node holds it."""
    in_old = {block: entry for entry, block in reversed(list(enumerate(held)))}
    in_new: dict[bytes | None, int] = {}
    runs: list[tuple[int, int, list[bytes]]] = []  # Kind, origin, and what each entry adds.
    for entry, block in enumerate(blocks):
        kind, origin, added = runs[-1] if runs else (-1, 0, [])
        if block is None:
            step, sent = (form.PAST, 0), b""
        elif block in in_new:
            goes_on = kind == form.NEW_TABLE and blocks[entry - origin] == block
            step, sent = (form.NEW_TABLE, origin if goes_on else entry - in_new[block]), b""
        elif block in in_old:
            goes_on = kind == form.OLD_TABLE and in_old[block] == origin + len(added)
            step, sent = (form.OLD_TABLE, origin if goes_on else in_old[block]), b""
            kind = kind if goes_on else -1
        else:
            step, sent = (form.SENT, 0), _number(len(block)) + block
        in_new[block] = entry
        if step == (kind, origin):
            added.append(sent)
        else:
            runs.append((*step, [sent]))
    for kind, origin, added in runs:
        has_origin = kind in (form.OLD_TABLE, form.NEW_TABLE)
        yield _number(4 * len(added) + kind) + _number(origin) * has_origin + b"".join(added)


def _numbers(value: Sequence[int] | int | None) -> bytes:
    values = value if isinstance(value, Sequence) else [int(value or 0)]
    return _number(len(values)) + b"".join(map(_number, values))


def _number(value: int) -> bytes:
    """As in the node's state: the sign in the lowest bit, and seven bits a byte from there."""
    rest, data = 2 * value if value >= 0 else -2 * value - 1, bytearray()
    while rest > 127:
        data.append(rest & 127 | 128)
        rest >>= 7
    return bytes(data) + bytes([rest])
