"""Looking at a board from outside."""

import os
import select
import subprocess
import sys
import time

import serial

from qaoi_flash import connect, read_status


def mpremote(board, *arguments, **options):
    """What the stock mpremote command prints."""
    command = [sys.executable, "-m", "mpremote", "connect", board.port, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def put(board, files):
    with connect(board.port) as connection:
        for path, content in files.items():
            connection.fs_writefile(path, content)


def files_on(board):
    """The content of every file, by path."""

    def walk(connection, folder):
        for entry in connection.fs_listdir(folder.rstrip("/")):
            if entry.st_mode & 0x4000:
                yield from walk(connection, f"{folder}{entry.name}/")
            else:
                path = folder + entry.name
                yield path, bytes(connection.fs_readfile(path, chunk_size=4096))

    with connect(board.port) as connection:
        return dict(walk(connection, ""))


def plan_on(board):
    return read_status(board.port)["plan_id"]


def hear(board, words, after=b""):
    """Send `after`, and return the board's output up to `words`, with what was waiting."""
    port = os.open(board.port, os.O_RDWR | os.O_NOCTTY)
    try:
        os.write(port, after)
        heard, deadline_s = b"", time.monotonic() + 30
        while words not in heard:
            assert time.monotonic() < deadline_s, heard
            if select.select([port], [], [], 1)[0]:
                heard += os.read(port, 4096)
        return heard
    finally:
        os.close(port)


def held(board):
    """The port, open as another program would have it."""
    return serial.Serial(board.port, exclusive=True)


def fill(board, leaving_bytes):
    """Grow a log until no more than `leaving_bytes` is free."""
    with connect(board.port) as connection:
        connection.exec(
            "import os\n"
            "def free():\n"
            "    facts = os.statvfs(os.getcwd())\n"
            "    return facts[0] * facts[4]\n"
            f"while free() > {leaving_bytes}:\n"
            f"    count = min(max((free() - {leaving_bytes}) // 2, 500), 32768)\n"
            "    with open('sensor.log', 'ab') as log:\n"
            "        log.write(bytes(count))\n"
        )
