"""The user's file for each node: its key, the plans that it was given, and its latest updates."""

import os
import re
import secrets
from datetime import datetime
from pathlib import Path
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.files import sync_folder

KEY_BYTES = 32
FOLDER_VARIABLE = "QAOI_KEYS"

_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)
_NAMES_SHOWN = _TRANSFERS_KEPT = 8


class Posting(BaseModel):
    at: AwareDatetime
    place: int
    """In the gateway's queue, from 1."""


class Transfer(BaseModel):
    old_plan_id: str
    new_plan_id: str
    number: int
    is_whole: bool = False
    posted: dict[int, Posting] = {}
    """When each part was last queued."""


class NodeRecord(BaseModel):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    name: str
    key: Annotated[str, Field(pattern=r"^([0-9a-f]{2}){16,64}$", repr=False)]
    plan_ids: list[str] = []
    """Those that it was flashed with or sent, the latest last."""
    transfers: list[Transfer] = []
    """The latest few, in order of their numbers."""

    @property
    def path(self) -> Path:
        return key_folder() / f"{self.name}.json"

    def note_plan(self, plan_id: str) -> None:
        self.plan_ids = [*(each for each in self.plan_ids if each != plan_id), plan_id]

    def begin(self, old_plan_id: str, new_plan_id: str, now: datetime, is_whole: bool) -> Transfer:
        """The number is the time, so that it also rises after this file is put back from a copy."""
        number = max([int(now.timestamp()), *(each.number + 1 for each in self.transfers)])
        transfer = Transfer(
            old_plan_id=old_plan_id, new_plan_id=new_plan_id, number=number, is_whole=is_whole
        )
        self.transfers = [*self.transfers, transfer][-_TRANSFERS_KEPT:]
        self.note_plan(new_plan_id)
        return transfer

    def save(self) -> None:
        """Whole or not at all, and at no moment readable by anyone else."""
        path = self.path
        draft = path.with_name(f".qaoi-{secrets.token_hex(4)}.tmp")
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(self.model_dump_json(indent=2).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
            sync_folder(path.parent)
        except OSError as error:
            raise InputError(
                f"{path}: cannot write the node's key: {error.strerror}; set {FOLDER_VARIABLE} "
                "to a folder of your own"
            ) from None
        finally:
            if draft.exists():
                draft.unlink()


def key_folder() -> Path:
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    return Path(os.environ.get(FOLDER_VARIABLE) or config / "qaoi" / "keys")


def record_for_board(key: bytes | None, name: str | None) -> NodeRecord:
    """The record of the board that holds `key`; a new one, not yet saved, if there is none."""
    if name is not None and not _NAME.fullmatch(name):
        raise InputError(f"--name {name}: use up to 64 letters, digits, dots and dashes")
    for record in _records():
        if key and record.key == key.hex():
            if name not in (None, record.name):
                raise InputError(
                    f"--name {name}: this board is {record.name}; leave the option out, or rename "
                    f"{record.path}"
                )
            return record
    record = NodeRecord(
        name=name or f"node-{secrets.token_hex(3)}",
        key=(key or secrets.token_bytes(KEY_BYTES)).hex(),
    )
    if record.path.exists():
        raise InputError(f"--name {name}: {record.path} is another board's; choose another name")
    return record


def find_record(name: str | None, plan_id: str) -> NodeRecord:
    """The node of that name, or else the only one that was given that plan."""
    if name is not None and _NAME.fullmatch(name) and (key_folder() / f"{name}.json").exists():
        return _read(key_folder() / f"{name}.json")
    records = _records()
    found = [record for record in records if name is None and plan_id in record.plan_ids]
    if len(found) == 1:
        return found[0]
    names = ", ".join(record.name for record in (found or records)[:_NAMES_SHOWN])
    if found:
        raise InputError(f"{len(found):,} nodes have plan {plan_id}; choose with --node: {names}")
    problem = f"no node named {name}" if name else f"no node that was flashed with plan {plan_id}"
    raise InputError(
        f"{key_folder()}: there is {problem}; "
        + f"choose with --node ({names}), or " * bool(names)
        + f"copy the node's file from the computer that flashed it, or set {FOLDER_VARIABLE}"
    )


def _records() -> list[NodeRecord]:
    records = []
    for path in sorted(key_folder().glob("*.json")):
        try:
            records.append(_read(path))
        except InputError as error:
            log.warning(str(error))
    return records


def _read(path: Path) -> NodeRecord:
    try:
        record = NodeRecord.model_validate_json(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except ValidationError as error:  # Its own text would show the key.
        field = ".".join(map(str, error.errors()[0]["loc"])) or "its content"
        raise InputError(f"{path}: {field}: not as qaoi wrote it; put back a copy") from None
    if os.name == "posix" and path.stat().st_mode & 0o077:
        log.warning(f"{path}: others can read this key; run chmod 600 on it")
    return record.model_copy(update={"name": path.stem})
