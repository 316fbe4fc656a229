"""The virtual board as its users hold it."""

import os
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Self

from qaoi_hil.board.clock import NO_CHIP, BoardClock
from qaoi_hil.board.interpreter import find_interpreter
from qaoi_hil.board.peripherals import Peripherals, Wiring
from qaoi_hil.board.process import Process, ProcessGroup
from qaoi_hil.board.storage import ERASED, BlockWrite, Storage
from qaoi_hil.board.supervisor import BROWN_OUT, LOOK_AGAIN, STOP, Supervisor
from qaoi_hil.board.terminal import Terminal, UsbTerminal
from qaoi_hil.hardware.chip import CHIPS
from qaoi_offline.base.errors import CheckFailed, InputError

_BLOCK_BYTES = {"littlefs": 4096, "fat": 512}
_HEAP_RANGE_KB = (32, 2**18)
_FLASH_RANGE_KB = (64, 2**16)
_BOOT_TIMEOUT_S = 30
_OWN_HEAP_BYTES = 19 * 1024  # Taken by on_board/, which a real board has in its firmware.


class VirtualBoard:
    """A MicroPython board on the serial port `port`, powered while the `with` block lasts.

    `image` is the flash of an earlier board, and sets the size. `epoch_year` is the year that
    `time.time()` counts from: 1970 as on an RP2040, or 2000 as on an ESP32 or STM32. With `chip`,
    the board calls itself an "esp32" or "rp2", and has that chip's epoch, clocks and resets.
    With `own_usb`, its port vanishes for a moment at each sleep and reset.
    """

    port: str

    def __init__(
        self,
        filesystem: str = "littlefs",
        heap_bytes: int = 192 * 1024,
        flash_bytes: int = 1408 * 1024,
        image: bytes | None = None,
        epoch_year: int = 1970,
        chip: str | None = None,
        own_usb: bool = False,
    ) -> None:
        if chip not in (None, "esp32", "rp2"):
            raise InputError(f"chip {chip!r}: choose esp32 or rp2")
        if filesystem not in _BLOCK_BYTES:
            raise InputError(f"filesystem {filesystem!r}: choose {' or '.join(_BLOCK_BYTES)}")
        if epoch_year not in (1970, 2000):
            raise InputError(f"epoch_year {epoch_year}: choose 1970 or 2000")
        _check_size("heap", heap_bytes, *_HEAP_RANGE_KB)
        _check_size("flash", len(image) if image else flash_bytes, *_FLASH_RANGE_KB)
        self._command = [*find_interpreter(), "-X", f"heapsize={heap_bytes + _OWN_HEAP_BYTES}"]
        self._first_image = image or ERASED * flash_bytes
        self._block_bytes = _BLOCK_BYTES[filesystem]
        self._hardware = {
            "filesystem": filesystem,
            "block_bytes": self._block_bytes,
            "block_count": len(self._first_image) // self._block_bytes,
            "epoch_year": 2000 if chip == "esp32" else epoch_year,
            "platform": chip,
        }
        self.clock = BoardClock(CHIPS[chip] if chip else NO_CHIP)
        self._peripherals = Peripherals(self.clock)
        self._terminal_kind = UsbTerminal if own_usb else Terminal
        self._failure: Exception | None = None
        self._stopped = threading.Event()

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            self._group = parts.enter_context(closing(ProcessGroup()))
            self._storage = parts.enter_context(closing(Storage(self._first_image)))
            self._terminal = parts.enter_context(closing(self._terminal_kind()))
            self._power = parts.enter_context(ExitStack())
            self.port = self._terminal.path
            self._power_on()
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self.unplug()

    def unplug(self) -> None:
        """End the board. Its port vanishes, also for a program that has it open."""
        self._parts.close()

    def power_cycle(self) -> None:
        """Cut the power and restore it. The flash and the port stay; the clock is lost."""
        self._power.close()
        self._power_on()

    def brown_out(self) -> None:
        """Like `power_cycle`, but it does not wait, so the wiring may call it."""
        os.write(self._switch_fd, BROWN_OUT)

    def attach(self, wiring: Wiring) -> None:
        """Connect parts to the pins, the UART and the I2C bus."""
        self._peripherals.wiring = wiring

    @property
    def is_waiting(self) -> bool:
        """Whether it sleeps, waits, or sits at a prompt."""
        return self._supervisor.is_waiting

    def hurry(self, span_s: float) -> None:
        """For the next `span_s` of the board's time, skip what it spends waiting or asleep."""
        self.clock.hurry_until_ms = self.clock.now_ms + span_s * 1000
        os.write(self._switch_fd, LOOK_AGAIN)

    def cut_power_at_write(self, count: int) -> None:
        """Fail half way through the `count`-th block write from now, from 1, then boot again."""
        self._storage.cut_at_write = self._storage.write_count + count

    def record_writes(self) -> list[BlockWrite]:
        """A list that gains every block write from now on, erasures included."""
        self._storage.journal = []
        return self._storage.journal

    def image(self) -> bytes:
        """The flash as it stands."""
        return self._storage.image()

    def wait(self) -> None:
        """Block while the board runs, and raise what stopped it."""
        # Not by joining: Ctrl-C there would make Python take the thread for finished.
        self._stopped.wait()
        if self._failure:
            raise self._failure

    def _power_on(self) -> None:
        self._supervisor = supervisor = Supervisor(
            self._start_process, self._terminal, self._storage, self._block_bytes, self._peripherals
        )
        control_fd, self._switch_fd = os.pipe()
        self._power.callback(os.close, control_fd)
        self._power.callback(os.close, self._switch_fd)
        self._stopped.clear()
        thread = threading.Thread(target=self._run, args=(supervisor, control_fd), daemon=True)
        thread.start()
        self._power.callback(thread.join)
        self._power.callback(os.write, self._switch_fd, STOP)

        deadline_s = time.monotonic() + _BOOT_TIMEOUT_S
        while not supervisor.booted.wait(0.05):
            if self._failure:
                raise self._failure
            if time.monotonic() > deadline_s:
                raise CheckFailed(
                    f"{self._command[0]} did not boot the virtual board in {_BOOT_TIMEOUT_S} s; "
                    "check that it is MicroPython's unix port"
                )

    def _run(self, supervisor: Supervisor, control_fd: int) -> None:
        try:
            supervisor.run(control_fd)
        except Exception as failure:  # For the thread that owns the board to raise.
            self._failure = failure
        self._stopped.set()

    def _start_process(self, boot: Mapping[str, object]) -> Process:
        return Process(self._command, self._group, self._storage, {**self._hardware, **boot})


def _check_size(name: str, size_bytes: int, least_kb: int, most_kb: int) -> None:
    if not least_kb * 1024 <= size_bytes <= most_kb * 1024:
        raise InputError(f"{name} size {size_bytes / 1024:g} KB: choose {least_kb} to {most_kb} KB")
