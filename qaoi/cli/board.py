"""`qaoi board`: run a virtual board until it is stopped."""

import json
import signal
from contextlib import suppress

import click

from qaoi.cli.common import note, qaoi_command


@qaoi_command
@click.option(
    "--filesystem",
    type=click.Choice(["littlefs", "fat"]),
    default="littlefs",
    show_default=True,
    help="littlefs as on an ESP32 or Pico, or FAT as on an STM32.",
)
@click.option(
    "--chip",
    type=click.Choice(["esp32", "rp2"]),
    help="Play this chip's sleep, clocks and resets.  [default: a port with no sleep modes]",
)
@click.option("--heap-kb", default=192, show_default=True, help="The heap that programs get.")
@click.option("--flash-kb", default=1408, show_default=True, help="The size of the filesystem.")
def command(filesystem: str, chip: str | None, heap_kb: int, flash_kb: int, as_json: bool) -> None:
    """Run a virtual MicroPython board, and print its serial port.

    It starts empty, and its files last until Ctrl-C stops it.
    """
    from qaoi_hil.board import VirtualBoard

    # Set even for SIGINT, which a shell tells its background jobs to ignore.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    board = VirtualBoard(filesystem, heap_kb * 1024, flash_kb * 1024, chip=chip)
    with suppress(KeyboardInterrupt), board:
        click.echo(json.dumps({"port": board.port}) if as_json else board.port)
        note(f"Try `mpremote connect {board.port} ls`. Ctrl-C stops the board.")
        board.wait()
