"""Reading what providers deliver.

Containers are opened first. Each file in them is then recognised from its content, and read as that
kind alone. Every record becomes one entry, even if only to say that it is damaged or skipped.
"""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from qaoi_field.delivery import Delivery, Entry, LoggedAttempt, Skipped, damaged
from qaoi_field.logs import containers, direct_ip, mail, payloads, tables, webhooks
from qaoi_field.logs.containers import MAX_LAYERS, MAX_UNPACKED_BYTES, NotALog
from qaoi_field.logs.fields import DateOrder
from qaoi_field.message import decode
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile

_TYPED = re.compile(r"(?:0x)?[0-9a-f\s:]+", re.IGNORECASE)
_TIME = re.compile("time|date|received", re.IGNORECASE)
# Zip, which workbooks are too; an older workbook; bzip2; xz; 7-Zip; tar.
_ARCHIVE = re.compile(
    rb"PK\x03\x04|\xd0\xcf\x11\xe0|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|.{257}ustar", re.S
)
# An SD card that loses power leaves a run of these in a file.
_BLANK_BLOCK = re.compile(rb"\0{16,}|\xff{16,}")


def read_logs(
    sources: Sequence[str | Path], day_first: bool | None = None, year_first: bool = False
) -> list[Entry]:
    """Each source is a file, a folder of files, or a payload in hex."""
    reader, entries = _Reader(DateOrder(day_first, year_first)), list[Entry]()
    for source in sources:
        if isinstance(source, str) and _TYPED.fullmatch(source) and not os.path.exists(source):
            entries += reader.typed(source)
        elif os.path.isdir(source):
            entries += reader.folder(Path(source))
        elif (file := InputFile.read(source)).data.strip() or len(sources) > 1:
            entries += reader.file(file)
        else:
            raise InputError(f"{source}: the file is empty; give one with a payload in it")
    return entries


class _Reader:
    def __init__(self, order: DateOrder) -> None:
        self._order, self._files, self._unpacked_bytes = order, 0, 0

    def folder(self, folder: Path) -> list[Entry]:
        entries = [entry for each in containers.files_in(folder) for entry in self._found(each, 0)]
        skipped = [each for each in entries if isinstance(each, Skipped)]
        if len(skipped) == len(entries):
            raise InputError(f"{folder}: there is no log in this folder ({skipped[0].reason})")
        return entries

    def file(self, file: InputFile, layers: int = 0) -> list[Entry]:
        if layers > MAX_LAYERS:
            raise InputError(f"{file.path}: packed over {MAX_LAYERS} times; unpack it")
        self._unpacked_bytes += len(file.data) * bool(layers)
        if self._unpacked_bytes > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{file.path}: the logs unpack to over {MAX_UNPACKED_BYTES >> 20} MB; give fewer"
            )
        return self._numbered(self._contents(file, layers), payloads.imei_in(file.path))

    def typed(self, text: str) -> list[Entry]:
        """What a person types is meant as a message, so it is refused if it is none."""
        if not (payload := payloads.from_hex(text)):
            raise InputError(f"{text[:24]}: {payloads.NOT_HEX}")
        try:
            if not direct_ip.begins(payload):
                decode(payload)
        except InputError as error:
            raise InputError(f"{text[:24]}: {error}") from None
        return self._numbered(payloads.read_bytes(text[:24], payload), "")

    def _numbered(self, entries: Iterable[Entry], imei: str) -> list[Entry]:
        """Those from a file within this one have that file's number."""
        number = self._files = self._files + 1
        return [
            each if isinstance(each, Skipped) or each.file else _from_file(each, number, imei)
            for each in entries
        ]

    def _found(self, found: InputFile | Entry, layers: int) -> list[Entry]:
        """What the user has not named need not be a log."""
        try:
            return self.file(found, layers) if isinstance(found, InputFile) else [found]
        except NotALog as error:
            return [Skipped(str(error))]

    def _contents(self, file: InputFile, layers: int) -> Iterator[Entry]:
        is_payload = payloads.is_named_as_payload(file)
        # Another firmware may compress its payloads.
        if containers.is_gzip(file) and (file.path.suffix.lower() == ".gz" or not is_payload):
            if inner := containers.gunzip(file):
                yield from self.file(inner, layers + 1)
            else:
                yield damaged(f"{file.path}: a gzip file that is cut short or spoilt")
        elif direct_ip.begins(file.data):
            yield from direct_ip.read(str(file.path), file.data)
        elif mail.is_mail(data := file.data.removeprefix(codecs.BOM_UTF8)):
            for found in mail.read_mail(replace(file, data=data), self._order):
                yield from self._found(found, layers + 1)
        elif payloads.begins_as_binary(file) or (is_payload and not _is_log_in_text(file.data)):
            yield payloads.read_binary(file)
        elif not file.data.strip():
            yield Skipped(f"{file.path}: an empty file")
        else:
            yield from _in_text(file, self._order)


def _from_file(entry: Delivery | LoggedAttempt, number: int, imei: str) -> Entry:
    if isinstance(entry, LoggedAttempt):
        return replace(entry, logger=imei or entry.logger, file=number)
    return replace(entry, imei=entry.imei or imei, file=number)


def _is_log_in_text(data: bytes) -> bool:
    text = data.decode("latin-1")
    is_ours_in_hex = text.startswith(("01", "02", "03")) and payloads.is_hex_lines(text)
    return is_ours_in_hex or mail.is_pasted(text) or "transmit_time" in text


def _in_text(file: InputFile, order: DateOrder) -> list[Entry]:
    path = file.path
    if _ARCHIVE.match(file.data):
        raise NotALog(f"{path}: this is a workbook or an archive; save it as CSV, or unpack it")
    try:
        text = replace(file, data=_BLANK_BLOCK.sub(b"\n", file.data)).data_text()
    except InputError:
        text = file.data.decode(errors="replace")
    if tables.is_headed_as_a_log(text):
        entries = tables.read_csv(path, text, order)
    elif webhooks.is_posted(text):
        entries = webhooks.read_posted(path, text, order)
    elif mail.is_pasted(text):
        entries = mail.read_pasted(path, text, order)
    elif payloads.is_hex_lines(text):
        entries = payloads.read_hex_lines(path, text)
    elif _TIME.search(text):
        entries = tables.read_csv(path, text, order)
    else:
        line = next((n for n, each in payloads.lines(text) if not payloads.from_hex(each)), 1)
        raise NotALog(
            f"{path}: line {line}: not a payload in hex, nor JSON, nor an e-mail, nor a table with "
            "a column of times; give the file as its provider or logger wrote it"
        )
    if _ends_within_a_payload(text, entries):
        entries[-1] = damaged(f"{path}: the file ends within its last payload")
    return entries


def _ends_within_a_payload(text: str, entries: list[Entry]) -> bool:
    """Where a line ends with its payload, only the others can show that the last is cut short."""
    found = [each.payload for each in entries if isinstance(each, Delivery)]
    if len(found) < 3 or not isinstance(entries[-1], Delivery) or not (last := found.pop()):
        return False
    # The format and the flags tell whether the lengths should agree.
    sizes = {len(each) for each in found if each[:2] == last[:2]}
    return len(sizes) == 1 and len(last) < min(sizes) and text[-4000:].lower().endswith(last.hex())
