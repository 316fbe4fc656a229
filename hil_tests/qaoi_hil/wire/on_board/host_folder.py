"""The node's working folder, kept by the host: a test neither wears the flash nor spends tokens,
and leaves the board's own plan and key alone. It is sent ahead of proxy.py.
"""

import io
from binascii import hexlify, unhexlify
from errno import ENOENT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_IS_FILE, _IS_FOLDER = 0x8000, 0x4000
_PIECE_BYTES = 2560  # Only tables and updates are longer, and those are not read whole.


class HostFolder:
    def __init__(self, call: "Any") -> None:
        self._call = call
        self.sizes: "dict[str, int] | None" = None  # By path, with -1 for a folder.

    def mount(self, *options: object) -> None:
        pass

    umount = chdir = mount

    def getcwd(self) -> str:
        return "/"

    def statvfs(self, path: str) -> "tuple[int, ...]":
        block_bytes, free_blocks = self._call("free_blocks")
        return (block_bytes, block_bytes) + (free_blocks,) * 3 + (0,) * 5

    def stat(self, path: str) -> "tuple[int, ...]":
        size = self.listing().get(path.strip("/"))
        if size is None:
            raise OSError(ENOENT)
        return (_IS_FOLDER if size < 0 else _IS_FILE, 0, 0, 0, 0, 0, size, 0, 0, 0)

    def ilistdir(self, path: "str | bytes") -> "Any":
        folder = (path if isinstance(path, str) else path.decode()).strip("/")
        for each, size in self.listing().items():
            parent, name = ("/" + each).rsplit("/", 1)
            if parent[1:] == folder:
                kind = _IS_FOLDER if size < 0 else _IS_FILE
                yield name if isinstance(path, str) else name.encode(), kind, 0, size

    def mkdir(self, path: str) -> None:
        self.change("make_folder", path)

    def remove(self, path: str) -> None:
        self.change("remove_file", path)

    rmdir = remove

    def open(self, path: str, mode: str) -> "Any":
        if "r" not in mode:
            return _Written(self, path.strip("/"), "a" in mode)
        piece = self.piece(path, 0)
        return io.BytesIO(piece) if len(piece) < _PIECE_BYTES else _Read(self, path, piece)

    def listing(self) -> "dict[str, int]":
        if self.sizes is None:
            self.sizes = dict(self._call("list_files"))
        return self.sizes

    def piece(self, path: str, start: int) -> bytes:
        content = self._call("read_file", path.strip("/"), start, _PIECE_BYTES)
        if content is None:
            raise OSError(ENOENT)
        return unhexlify(content)

    def change(self, name: str, path: str, *arguments: object) -> "Any":
        self.sizes = None
        return self._call(name, path.strip("/"), *arguments)


class _Read:
    def __init__(self, folder: HostFolder, path: str, piece: bytes) -> None:
        self._folder, self._path, self._piece = folder, path, piece
        self._start = self._at = 0

    def __enter__(self) -> "_Read":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = 0) -> None:
        self._at = offset + self._at * whence

    def read(self, size: int = 1 << 29) -> bytes:
        data = b""
        while len(data) < size:
            if not 0 <= self._at - self._start < len(self._piece):
                self._start, self._piece = self._at, self._folder.piece(self._path, self._at)
                if not self._piece:
                    break
            more = self._piece[self._at - self._start : self._at - self._start + size - len(data)]
            data, self._at = data + more, self._at + len(more)
        return data


class _Written:
    def __init__(self, folder: HostFolder, path: str, appends: bool) -> None:
        self._folder, self._path, self._appends = folder, path, appends
        self._size: "int | None" = None

    def __enter__(self) -> "_Written":
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def close(self) -> None:
        if self._size is None:
            self.write(b"")

    def write(self, content: bytes) -> None:
        text = hexlify(content).decode()
        self._size = self._folder.change("write_file", self._path, text, self._appends)
        self._appends = True

    def tell(self) -> int:
        return self._size or 0  # As on littlefs, which goes to the end only when it appends.

    def seek(self, offset: int, whence: int) -> int:
        assert (offset, whence) == (0, 2)
        self._size = self._folder.listing().get(self._path, 0) if self._appends else 0
        return self._size
