"""Putting a bundle's folder in place whole, without losing a file that qaoi did not write."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from qaoi_codegen.manifest import MANIFEST, Manifest, digest
from qaoi_offline.base.errors import InputError, log
from qaoi_offline.base.files import sync_folder, write_synced

# What file managers leave in any folder that they show.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_KEPT_FOLDER = "replaced"


def bundle_to_replace(folder: Path) -> Manifest | None:
    """The manifest of the bundle at `folder`, or None if the place is free. Refuses all else."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file; name a folder for the bundle")
    if Path.cwd().is_relative_to(folder.resolve()) or folder.resolve().is_mount():
        raise InputError(
            f"{folder}: a bundle's folder is replaced whole, so it cannot be the working folder "
            f"or a mount point; name a folder inside it, such as {folder / 'bundle'}"
        )
    if all(entry.name in _LITTER for entry in folder.iterdir()):
        return None
    try:
        return Manifest.read(folder)
    except InputError:
        raise InputError(
            f"{folder}: holds files, but no bundle that this qaoi can read; "
            "move them away, or name a new or empty folder"
        ) from None


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Make `folder` hold `files`. Users' files in an earlier bundle there stay."""
    previous = bundle_to_replace(folder)
    if previous and MANIFEST in files and previous.plan_id.encode() not in files[MANIFEST]:
        files = {**files, **_copy_for_updates(folder, previous)}
    target = folder.resolve()  # a link keeps pointing at the bundle
    draft = target.with_name(f".qaoi-{secrets.token_hex(4)}.tmp")
    try:
        try:
            for name, content in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                write_synced(draft / name, content, like=target / name)
            for inner in {draft / parent for name in files for parent in Path(name).parents}:
                sync_folder(inner)
            with _uninterrupted():
                _swap(draft, target, previous)
            sync_folder(target.parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write it: {error.strerror}; choose another path"
        ) from None


def kept_folder(folder: Path, previous: Manifest) -> Path | None:
    """Where a replaced bundle stays, if a node may run it: an update is made from both plans."""
    has_downlink = previous.scenario.get("node", {}).get("downlink")
    return folder / _KEPT_FOLDER / previous.plan_id if has_downlink else None


def _copy_for_updates(folder: Path, previous: Manifest) -> dict[str, bytes]:
    """No manifest lists these, so later builds leave them as they do a user's files."""
    kept = kept_folder(folder, previous)
    if not kept or kept.exists():
        return {}
    names = [name for name in (MANIFEST, *previous.hashes) if (folder / name).is_file()]
    place = kept.relative_to(folder).as_posix()
    try:
        return {f"{place}/{name}": (folder / name).read_bytes() for name in names}
    except OSError as error:
        raise InputError(
            f"{error.filename}: cannot read it: {error.strerror}; build into another folder"
        ) from None


def _swap(draft: Path, target: Path, previous: Manifest | None) -> None:
    if not target.exists():
        draft.rename(target)
        return
    shutil.copymode(target, draft)
    old = draft.with_suffix(".old")
    target.rename(old)
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
    try:
        if previous:
            _remove_ours(old, previous)
        _move_into(old, target)
    except OSError as error:
        log.warning(f"{old}: files from the earlier bundle remain here: {error.strerror}")


def _remove_ours(old: Path, manifest: Manifest) -> None:
    """Remove the files that are as qaoi wrote them, and the folders that this empties."""
    (old / MANIFEST).unlink()
    for name, expected in manifest.hashes.items():
        path = old / name
        if path.is_file() and path.resolve() == path and digest(path.read_bytes()) == expected:
            path.unlink()
            while (path := path.parent) != old and not any(path.iterdir()):
                path.rmdir()


def _move_into(old: Path, new: Path) -> None:
    for entry in sorted(old.iterdir()):
        place = new / entry.name
        if entry.is_dir() and not entry.is_symlink() and place.is_dir():
            _move_into(entry, place)
            continue
        if os.path.lexists(place):
            taken, copies = place, 0
            while os.path.lexists(place) or os.path.lexists(old / place.name):
                copies += 1
                place = new / f"{entry.name}.kept-{copies}"
            log.warning(f"{taken} was not as qaoi wrote it; that version is now {place.name}")
        entry.rename(place)
    old.rmdir()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread runs signal handlers, or may set them
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _frame: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
