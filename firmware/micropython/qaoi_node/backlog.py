"""Readings that wait on flash for a message with room; see docs/reference/messages.md.

They are a log, in numbered files that are only appended to and then removed. Each record has a
checksum and the whole state, so a wake-up reads one file, and damage costs only what it touches.
Readings are numbered. A failure of the flash is printed and never raised.
"""

import os
import struct
from binascii import crc32

from micropython import const
from qaoi_node import message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_PREFIX = b"qaoi_backlog"
_FILE_BYTES = const(2048)
# Kind, size of the data, readings before this record, first waiting, first of the present guess,
# dropped, newest time. The data and a CRC-32 follow.
_HEAD = "<BBIIIII"
_HEAD_BYTES = const(22)
# The upper half of a kind is the format's number.
_READING = const(0x10)
_STATE = const(0x11)
_CORRECTION = const(0x12)
_GUESSED = const(128)
_ENOSPC = const(28)
_MASK = 0xFFFFFFFF


class Backlog:
    def __init__(self, capacity: int, message_bytes: int, report_bytes: int = 0) -> None:
        """Recall the state. This writes nothing."""
        self._capacity, self._message_bytes = capacity, message_bytes
        self._longest_bytes = (message_bytes - report_bytes - 16) // 2
        self._most_files = 2 + capacity * (80 + self._message_bytes // 2) // _FILE_BYTES
        self._next = self._first = self._guess = self.dropped = self.newest_s = 0
        self._packed = self._packed_end = self._size = self._low = self._high = 0
        try:
            for entry in os.ilistdir(b""):
                name: Any = entry[0]  # Bytes, as the folder's name is.
                digits = name[len(_PREFIX) :]
                if name.startswith(_PREFIX) and digits.isdigit():
                    number = int(digits)
                    self._low = min(self._low or number, number)
                    if number > self._high:
                        self._high, self._size = number, entry[3] if len(entry) > 3 else 0
        except OSError as error:
            print("qaoi: cannot list the backlog:", repr(error))
        self._low, self._high = self._low or 1, self._high or 1
        for number in range(self._high, self._low - 1, -1):
            last = None
            for last in _records(number, number):  # noqa: B007
                pass
            if last:
                self._next = last[2] + (last[0] == _READING)
                self._first, self._guess, self.dropped, self.newest_s = last[3:7]
                break

    @property
    def waiting(self) -> int:
        return self._next - self._first

    def add(self, unix_s: int, reading: "bytes | None", is_guessed: bool = False) -> None:
        """Keep a reading; when full, in place of the oldest. None is a sample that failed."""
        self.newest_s = unix_s
        # One that cannot travel beside a fresh reading of its own length would block the rest.
        if reading is None or len(reading) > self._longest_bytes:
            self.dropped += 1
            self._append(_STATE, b"")
            return
        if not is_guessed:
            self._guess = self._next + 1
        self._drop_before(self._next + 1 - self._capacity)
        self._append(_READING, reading)
        self._next += 1

    def encode(
        self, flags: int, sequence: int, unix_s: int, reading: bytes, report: bytes = b""
    ) -> bytes:
        """A message with a fresh reading of up to 255 bytes, and what else the credits allow."""
        number = message.DOWNLINK_FORMAT if report else message.BACKLOG_FORMAT
        head = struct.pack(message.HEADER, number, flags, sequence & 0xFFFF, unix_s) + report
        head += bytes((len(reading),)) + reading
        return head + self.pack(unix_s, self._message_bytes - len(head))

    def pack(self, now_s: int, room_bytes: int) -> bytes:
        """The oldest readings that fit, in groups of one size, step and kind of time."""
        packed = bytearray()
        count = group_at = step_at = step_s = last_s = 0
        group = correction = None
        self._packed, self._packed_end = 0, self._next
        wanted = self._first
        records = _records(self._low, self._high)
        for kind, size, number, _, guess, _, unix_s, reading in records:
            if kind != _READING or number < wanted:
                continue
            wanted, is_guessed = number + 1, guess <= number
            if is_guessed:
                if not correction or correction[0] <= number:
                    correction = self._correction_after(number)
                if correction[1] <= number:
                    unix_s, is_guessed = unix_s + correction[2], False
            joins = group == (size, is_guessed) and count < _GUESSED - 1
            if joins and count == 1:
                step_s = unix_s - last_s
                extra = _seconds(step_s)
            elif joins and unix_s - last_s == step_s:
                extra = b""
            else:
                count = 0
                extra = bytes((_GUESSED * is_guessed, size)) + _seconds(now_s - unix_s)
            if len(packed) + len(extra) + size > room_bytes:
                self._packed_end = number
                break
            if not count:
                group, group_at = (size, is_guessed), len(packed)
                step_at = group_at + len(extra)
            at = step_at if count else group_at
            packed = packed[:at] + extra + packed[at:] + reading
            packed[group_at] += 1
            count, last_s = count + 1, unix_s
            self._packed += 1
        records.close()
        return bytes(packed)

    def release(self) -> None:
        """Forget what the last message held, now that it is acknowledged."""
        if self._packed_end > self._first:
            # Any others before its end were lost to damage.
            self._first = min(self._first + self._packed, self._packed_end)
            self._drop_before(self._packed_end)
            self._append(_STATE, b"")

    def correct(self, shift_s: int) -> None:
        """The guessed clock was this far behind. The times that it gave now count as known."""
        if self._guess < self._next:
            self.newest_s += shift_s
            self._end_guess(_CORRECTION, struct.pack("<Iq", self._guess, shift_s))

    def keep_guesses(self) -> None:
        """The clock has stopped or been set, so no later correction applies to what it gave."""
        if self._guess < self._next:
            self._end_guess(_STATE, b"")

    def _end_guess(self, kind: int, data: bytes) -> None:
        self._guess = self._next
        self._append(kind, data)

    def _correction_after(self, number: int) -> "Any":
        """The end and the start of the readings that the next correction mends, and its shift."""
        record = self._find(self._low, lambda each: each[0] == _CORRECTION and each[2] > number)
        return (record[2],) + struct.unpack("<Iq", record[7]) if record else (_MASK, _MASK, 0)

    def _find(self, low: int, is_wanted: "Any") -> "Any":
        records = _records(low, self._high)
        for record in records:
            if is_wanted(record):
                records.close()
                return record
        return None

    def _drop_before(self, number: int) -> None:
        if number > self._first:
            self.dropped += number - self._first
            self._first = number

    def _append(self, kind: int, data: bytes) -> None:
        state = self._next, self._first, self._guess, self.dropped, self.newest_s & _MASK
        record = struct.pack(_HEAD, kind, len(data), *state) + data
        record += struct.pack("<I", crc32(record))
        for _ in range(2):
            if self._size >= _FILE_BYTES:
                self._high, self._size = self._high + 1, 0
            try:
                with open(_name(self._high), "ab") as file:
                    file.write(record)
                    self._size = file.tell()
                break
            except OSError as error:
                print("qaoi: cannot write the backlog:", repr(error))
                if error.errno == _ENOSPC or not self._size:
                    break
                self._size = _FILE_BYTES  # The file may be damaged, so try the next.
        while self._low < self._high:
            following = self._find(self._low + 1, bool)
            # Records of failed samples fill files too, so the number of files has its own bound.
            if following and self._high - self._low > self._most_files:
                self._drop_before(following[2])
            if not following or following[2] > self._first:
                break
            try:
                os.remove(_name(self._low))
            except OSError as error:
                print("qaoi: cannot trim the backlog:", repr(error))
            self._low += 1


def _name(number: int) -> str:
    return _PREFIX.decode() + str(number)


def _seconds(value: int) -> bytes:
    """Modulo 2**32, seven bits a byte from the lowest; the top bit says that more follow."""
    value &= _MASK
    return bytes((value,)) if value < 128 else bytes((value & 127 | 128,)) + _seconds(value >> 7)


def _records(low: int, high: int) -> "Any":
    """The intact records of those files, each as its head's fields and its data."""
    for number in range(low, high + 1):
        try:
            with open(_name(number), "rb") as file:
                position = 0
                while True:
                    head = file.read(_HEAD_BYTES)
                    if len(head) < _HEAD_BYTES:
                        break
                    if _READING <= head[0] <= _CORRECTION:
                        data = file.read(head[1])
                        if file.read(4) == struct.pack("<I", crc32(data, crc32(head))):
                            position = file.tell()
                            yield struct.unpack(_HEAD, head) + (data,)
                            continue
                    position += 1
                    file.seek(position)
        except OSError:
            pass  # What cannot be read counts as dropped when a message passes it.
