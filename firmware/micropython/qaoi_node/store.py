"""What the node must remember across resets, in two files that are written in turn.

A power cut can tear only the file being written, and a checksum shows it. Each part of the node
owns one section, a list of integers, and the store does not know what they mean.
"""

from binascii import crc32
from errno import ENOENT

from micropython import const
from qaoi_node import ports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

FORMAT = const(3)
SCHEDULE, TIME, TIME_SEARCH, SENSOR, RESETS, RADIO, ENERGY, DOWNLINK = range(8)
_SECTIONS = const(8)
_FILES = ("qaoi_state0", "qaoi_state1")
_MOST_BYTES = const(256)

# What was found. REPAIRED is one intact file beside one that is damaged or missing.
OK, NEW, REPAIRED, LOST = "ok", "new", "repaired", "lost"


class Store:
    def __init__(self) -> None:
        """Take the newest intact copy. This writes nothing."""
        contents = [_read(name) for name in _FILES]
        copies = [_decode(content) for content in contents]
        self._next_file = int(copies[0] > copies[1])
        self._generation, self.sections = max(copies)
        if min(copies)[0]:
            self.condition = OK
        else:
            self.condition = REPAIRED if self._generation else LOST
            self.condition = NEW if contents == [None, None] else self.condition
        # Whether the last save reached flash; and whether it will at least outlast a deep sleep.
        self.is_on_flash = self.is_kept = True
        in_memory = _decode(ports.backup_memory())
        if in_memory[0] > self._generation:
            self._generation, self.sections = in_memory
            self.condition, self.is_on_flash = OK, False

    def save(self, changed: "dict[int, Sequence[int]]") -> None:
        """Write these sections, and the others as they were."""
        for section, values in changed.items():
            self.sections[section] = values
        self._generation += 1
        content = _encode(self._generation, self.sections)
        was_in_memory = self.is_kept and not self.is_on_flash
        self.is_on_flash = self.is_kept = _write(_FILES[self._next_file], content)
        if self.is_on_flash:
            self._next_file ^= 1  # Else the same file is tried again, and the other stays whole.
            if was_in_memory:
                ports.backup_memory(b"")  # It would pass for the state if both files were lost.
        else:
            held = ports.backup_memory()
            if held == b"" or _decode(held)[0]:  # Anything else there is the user's.
                self.is_kept = ports.backup_memory(content) == content


def _encode(generation: int, sections: "list[Sequence[int]]") -> bytes:
    """Numbers take as few bytes as they need, since littlefs on an ESP32 rewrites a file of up to
    128 bytes without erasing a block, and on a full disk too.
    """
    numbers = [generation]
    for values in sections if sections[DOWNLINK] else sections[:DOWNLINK]:
        numbers.append(len(values))
        numbers.extend(values)
    data = bytearray((FORMAT,))
    for number in numbers:
        # The lowest bit is the sign. Then seven bits a byte; the top bit says that more follow.
        number = ~number * 2 + 1 if number < 0 else number * 2
        while number > 127:
            data.append(number & 127 | 128)
            number >>= 7
        data.append(number)
    data.extend(crc32(data).to_bytes(4, "little"))
    return bytes(data)


def _decode(content: "bytes | None") -> "tuple[int, list[Sequence[int]]]":
    """The generation, which is 0 unless the content is intact, and the sections."""
    sections: "list[Sequence[int]]" = [()] * _SECTIONS
    if not content or content[-4:] != crc32(content[:-4]).to_bytes(4, "little"):
        return 0, sections
    if content[0] != FORMAT:
        from qaoi_node.old_state import upgrade

        return upgrade(content[:-4]) or (0, sections)
    # The last section may be left out, and then has the length 0.
    take_byte = list(reversed(content[1:-4] + b"\0")).pop
    generation = take_number(take_byte)
    for section in range(_SECTIONS):
        sections[section] = [take_number(take_byte) for _ in range(take_number(take_byte))]
    return generation, sections


def take_number(take_byte: "Callable[[], int]") -> int:
    number = shift = 0
    while (byte := take_byte()) > 127:
        number |= (byte & 127) << shift
        shift += 7
    number |= byte << shift
    return ~(number >> 1) if number & 1 else number >> 1


def _write(name: str, content: bytes) -> bool:
    try:
        with open(name, "wb") as file:
            file.write(content)
        return True
    except OSError as error:
        print("qaoi: cannot write", name, repr(error))
        return False


def _read(name: str) -> "bytes | None":
    """None only if there is no such file."""
    try:
        with open(name, "rb") as file:
            return bytes(file.read(_MOST_BYTES))
    except OSError as error:
        return None if error.errno == ENOENT else b""
