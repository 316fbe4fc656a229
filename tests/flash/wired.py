"""A virtual board with the harness's RockBLOCK and DS3231 wired to it, for tests to break."""

import math
from contextlib import contextmanager
from datetime import datetime
from random import Random

from flash.helpers import wait_until
from qaoi_flash import check_board, connect, read_status
from qaoi_flash.checks.visit import Visit
from qaoi_hil.board import VirtualBoard
from qaoi_hil.board.peripherals import Wiring
from qaoi_hil.hardware.ds3231 import EmulatedDS3231
from qaoi_hil.hardware.modem import Modem

SETTINGS = {
    "node.radio": "rockblock",
    "node.tx_pin": 25,
    "node.rx_pin": 26,
    "node.modem_sleep_pin": 27,
    "node.sleep": "deep",
    "node.reading_bytes": 2,
}
WITH_DS3231 = {"node.rtc": "ds3231", "node.sda_pin": 21, "node.scl_pin": 22}
START_S = 1_784_851_800  # 2026-07-24 00:10, within the earlier releases' plans.
SENSOR = b"def read(): return b'42'"


class Parts(Wiring):
    """As the guide wires them: the modem is on only while its pin is driven low."""

    def __init__(self, clock):
        self._clock = clock
        self.sees_sky, self.is_acknowledged, self.time_error_ms = True, True, 0
        self.received, self.sessions, self.complaints = [], 0, []
        self.on_level, self.is_switched = 0, True
        self.from_modem = lambda data: data
        self.before_modem = lambda data: None
        self.modem, self.ds3231 = Modem(self, Random(1), has_mailbox=False), EmulatedDS3231(clock)
        self.modem.power(False)
        clock.skip_to(clock.now_ms + 2000)

    # What the modem's antenna meets.

    @property
    def now_ms(self):
        return self._clock.now_ms

    def has_link(self):
        return self.sees_sky

    def tell_time_ms(self, is_usable):
        return self.now_ms + self.time_error_ms

    def transmit(self, payload, span_ms):
        self.sessions += 1
        is_delivered = bool(payload and self.sees_sky and self.is_acknowledged)
        self.received += [payload] * is_delivered
        return is_delivered

    def complain(self, problem):
        self.complaints.append(problem)

    # What the board meets.

    def set_pin(self, pin, level):
        if pin == "27":
            self.modem.power(
                not self.is_switched or (1 if level is None else level) == self.on_level
            )

    @property
    def next_uart_ms(self):
        return self.modem.next_output_ms if self.modem.is_on else math.inf

    def read_uart(self):
        return self.from_modem(self.modem.read())

    def write_uart(self, data):
        self.before_modem(data)
        self.modem.write(data)

    def read_i2c(self, address, register, count):
        return self.ds3231.read(address, register, count)

    def write_i2c(self, address, register, data):
        self.ds3231.write(address, register, data)


class WiredBoard(VirtualBoard):
    """What a tool runs on it takes no time, and `now_s` is the time that it has skipped to."""

    def __init__(self, **options):
        super().__init__(**options)
        self.clock.start_at(START_S)
        self.parts = Parts(self.clock)
        self.attach(self.parts)
        self.clock.hurries_tools = True

    def now_s(self):
        return self.clock.now_ms / 1000

    def clock_error_s(self):
        status = read_status(self.port)
        assert not status["time_lost"]
        return datetime.fromisoformat(status["clock"]).timestamp() + 0.5 - self.now_s()

    def run_for(self, span_s):
        """Leave the board to itself for that long."""
        end_s = self.now_s() + span_s
        self.hurry(span_s)
        wait_until(lambda: self._failure or (self.now_s() >= end_s and self.is_waiting))
        if self._failure:
            raise self._failure

    def check(self, **options):
        """The findings of the whole check, by part."""
        result = check_board(self.port, now_s=self.now_s, **options)
        return {finding.part: finding for finding in result.findings}

    @contextmanager
    def visit(self):
        """For one check at a time, which is quicker."""
        with connect(self.port) as connection:
            yield Visit(connection, self.now_s)
