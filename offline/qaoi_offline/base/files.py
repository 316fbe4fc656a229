"""Reading users' text files, and writing ours without losing theirs."""

import codecs
import os
import re
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from qaoi_offline.base.errors import InputError, log

MAX_INPUT_BYTES = 64 * 2**20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVE_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_UNDECODED = re.compile("[\udc80-\udcff]+")
# What a copy from a web page or a word processor puts in place of plain characters.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\x1a", "")
)


@dataclass(frozen=True)
class InputFile:
    """A user's file with its content, so that it can travel to a machine without the file."""

    path: Path
    data: bytes = field(repr=False)

    @classmethod
    def read(cls, path: str | Path) -> "InputFile":
        path = Path(path)
        try:
            with open(system_name(str(path)), "rb") as stream:
                data = stream.read(MAX_INPUT_BYTES + 1)
        except FileNotFoundError:
            raise InputError(f"{path}: no such file; check the path") from None
        except IsADirectoryError:
            raise InputError(f"{path}: this is a folder; name a file") from None
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
        except ValueError:
            raise InputError(f"{str(path)!r} cannot be a file's name; check the path") from None
        if len(data) > MAX_INPUT_BYTES:
            raise InputError(f"{path}: over the limit of {MAX_INPUT_BYTES >> 20} MB; trim it")
        return cls(path, data)

    def text(self) -> str:
        """The content with its byte-order mark removed and every line ending in a newline."""
        encoding = self._encoding()
        try:
            text = self.data.decode(encoding)
        except UnicodeDecodeError as error:
            line = self.data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{self.path}: line {line}: byte 0x{error.object[error.start]:02X} is not valid "
                f"{encoding.upper()}; save the file as UTF-8 text"
            ) from None
        text = text.replace("\ufeff", "").replace("\r\r\n", "\n")
        return text.replace("\r\n", "\n").replace("\r", "\n")

    def data_text(self) -> str:
        """`text` for a file of figures, less what a spreadsheet or a web page did to it."""
        if self.data.startswith(_ARCHIVE_MARKS):
            raise InputError(
                f"{self.path}: this is a workbook or an archive; save it as CSV, or unpack it"
            )
        try:
            text = self.text()
        except InputError:
            if b"\0" in self.data:
                raise
            # Figures are the same in every code page, so only names can suffer from the guess.
            log.warning(
                f"{self.path}: not UTF-8, so read as Windows-1252; "
                "if names look wrong, save it as UTF-8"
            )
            text = InputFile(self.path, self.data.decode("cp1252", "replace").encode()).text()
        return re.sub(r"(?m)^```\w*$", "", text.translate(_PLAIN))

    def _encoding(self) -> str:
        for mark, encoding in _MARKS:
            if self.data.startswith(mark):
                return encoding
        # Unmarked UTF-16 shows in the zero half of its first character.
        if self.data[:2].count(0) == 1:
            return "utf-16-be" if self.data[0] == 0 else "utf-16-le"
        return "utf-8"


def system_name(name: str) -> str:
    """A name for the disk. Where the locale cannot spell it, it is stored in UTF-8."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="surrogateescape"))
    return name


def as_typed(text: str) -> str:
    """An argument or a file's name, with any UTF-8 that the locale could not decode."""
    return _UNDECODED.sub(
        lambda run: run[0].encode(errors="surrogateescape").decode(errors="surrogateescape"), text
    )


def write_synced(path: Path, content: bytes, like: Path) -> None:
    """A new file that is on the disk when this returns. It takes the mode of any file `like`."""
    with path.open("wb") as stream:
        # Before the content, which may be private. Some disks have no modes.
        with suppress(OSError):
            shutil.copymode(like, path)
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def sync_folder(folder: Path) -> None:
    """Make the names in it last through a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write `path` whole or not at all, making its folder if need be. A link stays a link."""
    target = Path(os.path.realpath(system_name(str(path))))
    draft = target.with_name(f".qaoi-{secrets.token_hex(4)}.tmp")
    data = as_typed(content).encode(errors="replace") if isinstance(content, str) else content
    try:
        if not target.parent.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
        try:
            write_synced(draft, data, like=target)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(target.parent)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it: {error.strerror}; choose another path"
        ) from None


def refuse_foreign(path: Path, is_ours: Callable[[bytes], bool]) -> None:
    """Stop unless `path` is absent, empty, or a file whose content `is_ours` recognises."""
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"{path}: this is a folder, a device or a pipe; name a plain file")
    if path.stat().st_size and not is_ours(path.read_bytes()):
        raise InputError(f"{path}: exists and qaoi did not write it; remove it or choose another")
