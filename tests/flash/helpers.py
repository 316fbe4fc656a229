"""Looking at a board from outside."""

import os
import select
import subprocess
import sys
import time
import zipfile

import serial

from qaoi_flash import connect, read_status
from support import ROOT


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


PRINT_FILES = """
import binascii, os
def walk(folder):
    for name, kind in [entry[:2] for entry in os.ilistdir(folder.rstrip('/') or os.getcwd())]:
        if kind & 0x4000:
            walk(folder + name + '/')
            continue
        print(folder + name, end=':')
        with open(folder + name, 'rb') as file:
            while chunk := file.read(512):
                print(binascii.hexlify(chunk).decode(), end='')
        print()
walk('')
"""


def files_on(board):
    """The content of every file, by path. mpremote, reading byte by byte, would take seconds."""
    with connect(board.port) as connection:
        connection.exec_raw_no_follow(PRINT_FILES)
        printed = b""
        while not printed.endswith(b"\x04>"):
            chunk = connection.serial.read(connection.serial.in_waiting or 1)
            assert chunk, printed[-200:]
            printed += chunk
    listing, error, _ = printed.decode().split("\x04")
    assert not error, error
    files = (line.rpartition(":") for line in listing.splitlines())
    return {path: bytes.fromhex(content) for path, _, content in files}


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
            "    try:\n"
            "        with open('sensor.log', 'ab') as log:\n"
            "            log.write(bytes(count))\n"
            "    except OSError:\n"  # Appending needs a spare block, which a new file can take.
            "        with open('%d.log' % free(), 'wb') as log:\n"
            "            log.write(bytes(4000))\n"
        )


def wait_until(condition):
    deadline_s = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def unpack(bundle_format, folder):
    """A whole bundle that an earlier release built."""
    with zipfile.ZipFile(ROOT / "tests" / "codegen" / f"format-{bundle_format}-whole.zip") as kept:
        kept.extractall(folder)
    return folder
