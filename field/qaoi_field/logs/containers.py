"""The files within folders and gzip. What they hold is for the other readers."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from qaoi_field.delivery import Skipped
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import MAX_INPUT_BYTES, InputFile

MAX_FILES = 200_000
MAX_FOLDER_DEPTH = 16
MAX_LAYERS = 4
"""Of gzip and attachments round a file."""
MAX_UNPACKED_BYTES = 4 * MAX_INPUT_BYTES

# Any other file that cannot be opened, such as a large video, was hardly meant as a log.
_LOG_SUFFIXES = {".sbd", ".bin", ".json", ".jsonl", ".csv", ".eml", ".mbox", ".gz", ".dat", ".log"}


class NotALog(InputError):
    """Refused if the user has named the file, and skipped if it was found in a folder."""


def files_in(folder: Path) -> Iterator[InputFile | Skipped]:
    """Everything under it, in order of name. All is listed before anything is read."""
    found: list[Path | Skipped] = []
    for each in _walk(folder, 1, set()):
        found.append(each)
        if len(found) > MAX_FILES:
            raise InputError(f"{folder}: over the limit of {MAX_FILES:,} files; give a part of it")
    for each in found:
        yield _opened(each) if isinstance(each, Path) else each


def _walk(folder: Path, depth: int, seen: set[str]) -> Iterator[Path | Skipped]:
    if depth > MAX_FOLDER_DEPTH:
        raise InputError(f"{folder}: over {MAX_FOLDER_DEPTH} folders deep; name one further down")
    if (real_path := os.path.realpath(folder)) in seen:
        yield Skipped(f"{folder}: a link to a folder that is read already")
        return
    seen.add(real_path)
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        yield Skipped(f"{folder}: cannot list it: {error.strerror}")
        return
    if not paths:
        yield Skipped(f"{folder}: an empty folder")
    for path in paths:
        if path.name.startswith("."):
            yield Skipped(f"{path}: hidden")
        elif os.path.isdir(path):
            yield from _walk(path, depth + 1, seen)
        else:
            yield path if os.path.isfile(path) else Skipped(f"{path}: not a plain file")


def _opened(path: Path) -> InputFile | Skipped:
    try:
        return InputFile.read(path)
    except InputError as error:
        if path.suffix.lower() in _LOG_SUFFIXES:
            raise
        return Skipped(str(error))


def is_gzip(file: InputFile) -> bool:
    return file.data.startswith(b"\x1f\x8b")


def gunzip(file: InputFile) -> InputFile | None:
    """None if it is cut short or fails its checksum."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(file.data)) as stream:
            data = stream.read(MAX_INPUT_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        return None
    if len(data) > MAX_INPUT_BYTES:
        raise InputError(
            f"{file.path}: over the limit of {MAX_INPUT_BYTES >> 20} MB when unpacked; split it"
        )
    return replace(file, data=data)
