"""Reading what providers deliver. Each kind of file is recognised from its content."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from qaoi_field.delivery import Delivery, Entry
from qaoi_field.logs import payloads, tables, webhooks
from qaoi_field.message import decode
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile

MAX_FILES = 200_000
_TIME = re.compile("time|date", re.IGNORECASE)
_FOLDER_SUFFIXES = (".sbd", ".bin", ".json", ".jsonl", ".csv")


def read_logs(sources: Sequence[str | Path], day_first: bool | None = None) -> list[Entry]:
    """Each source is a file, a folder of files, or a payload in hex."""
    places = [place for source in sources for place in _expanded(source)]
    entries: list[Entry] = []
    for place in places:
        if isinstance(place, str):
            entries.append(_typed(place))
            continue
        file = InputFile.read(place)
        # Among others, an empty file is an empty session.
        if not file.data and (len(places) == 1 or not payloads.is_binary(file)):
            raise InputError(f"{place}: the file is empty; give one with a payload in it")
        entries += _entries(file, day_first)
    return entries


def _expanded(source: str | Path) -> Iterator[str | Path]:
    looks_like_hex = re.fullmatch(r"(?:0x)?[0-9a-f\s:]+", str(source), re.IGNORECASE)
    if isinstance(source, str) and looks_like_hex and not os.path.exists(source):
        yield source
    elif not os.path.isdir(source):
        yield Path(source)
    else:
        found = sorted(
            path
            for path in Path(source).iterdir()
            if path.suffix.lower() in _FOLDER_SUFFIXES and path.name[0] != "." and path.is_file()
        )
        if not 0 < len(found) <= MAX_FILES:
            raise InputError(
                f"{source}: this folder has {len(found):,} files that end in "
                f"{', '.join(_FOLDER_SUFFIXES)}; give one with 1 to {MAX_FILES:,}, or name a file"
            )
        yield from found


def _typed(text: str) -> Delivery:
    """What a person types is meant as a message, so it is refused if it is none."""
    payload = payloads.from_hex(text, text[:24])
    try:
        decode(payload)
    except InputError as error:
        raise InputError(f"{text[:24]}: {error}") from None
    return Delivery(None, "", None, payload)


def _entries(file: InputFile, day_first: bool | None) -> Sequence[Entry]:
    if payloads.is_binary(file):
        return [payloads.read_binary(file)]
    text = file.data_text().strip()
    if not text:
        raise InputError(f"{file.path}: the file is empty; give one with a payload in it")
    if text[0] in "[{" or text.startswith("//"):
        return webhooks.read_json(file)
    first_line = text.partition("\n")[0]
    if webhooks.is_form(first_line):
        return webhooks.read_forms(file)
    if payloads.is_hex(first_line):
        return payloads.read_hex_lines(file)
    if not _TIME.search(text):
        raise InputError(
            f"{file.path}: line 1: not a payload in hex, nor JSON, nor a table with a column of "
            "times; give the file as its provider or logger wrote it"
        )
    return tables.read_csv(file, day_first)
