"""Running probes on a board that may reset, hang or drop its port, and keeping its time true."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from mpremote.transport import TransportError

from qaoi_flash import connection
from qaoi_flash.clock import set_clock
from qaoi_flash.connection import BoardLost, Connection
from qaoi_flash.status import load_node, starts_node
from qaoi_flash.survey import LOADER, Survey, call, on_board_source, survey
from qaoi_offline.base.errors import CheckFailed

OLDEST_FORMAT = 3
IDLE_S = 20.0
"""The board restarts its node if it hears nothing from us for this long."""

_DONE = b"qaoi check: done"
_ESP32_BOOTS = b"rst:0x"  # Its ROM prints this. Other chips lose their USB port instead.
_STOP_S = 3.0
_LEAST_SLIP_S = 1.5


@dataclass(frozen=True)
class Outcome:
    seen: dict[str, Any]
    """What the probe noted; nothing after a reset."""
    took_s: float
    reset_cause: str | None
    """If the chip restarted meanwhile."""
    lost_port: bool
    was_late: bool
    slip_s: float | None
    """How far the node's clock moved against this computer's; None if it lost the time."""
    had_time: bool


class Visit:
    def __init__(self, board: Connection, now_s: Callable[[], float]) -> None:
        self._board, self._now_s = board, now_s
        self.found: Survey = survey(board)
        self.starts_at_boot = starts_node(board, self.found)
        load_node(board)
        if (bundle_format := self.plan("FORMAT")) < OLDEST_FORMAT:
            raise CheckFailed(
                f"{board.port}: the board holds a bundle of format {bundle_format}, whose firmware "
                "cannot be checked; build it again with `qaoi build DIR/scenario.toml -o NEW` and "
                "run `qaoi flash NEW`, which keeps the node's state and backlog"
            )
        self._load_probes()
        self.chip: dict[str, Any] = call(board, "chip")
        self.naps_lightly = False
        """Whether the modem's driver can use light sleep without cutting us off."""

    def plan(self, name: str) -> Any:
        return self._board.eval(f"[plan.{name}]")[0]

    def clock_error_s(self) -> float:
        """How far the node's clock is ahead of this computer's."""
        # The board reads its clock just before it answers.
        node_ms: int = self._board.eval("keeper.clock.now_ms()")
        return node_ms / 1000 - self._now_s()

    def has_time(self) -> bool:
        return not self._board.eval("keeper.clock.is_lost")

    def probe(self, name: str, limit_s: float, *arguments: object, sleeps: bool = False) -> Outcome:
        """Run one of on_board/probes.py. If it `sleeps`, a lost port is no sign of its end."""
        board, error_s, had_time = self._board, self.clock_error_s(), self.has_time()
        began_s, deadline_s = self._now_s(), time.monotonic() + limit_s
        spans_ms = round(limit_s * 1000), round(IDLE_S * 1000)
        ending = self._watch(f"run({name}, *{spans_ms + arguments!r})", deadline_s)
        lost_port, was_late = ending is None, ending == b""
        if lost_port:
            board.close()
            time.sleep(max(deadline_s - time.monotonic(), 0) * sleeps)
        elif was_late:
            ending = self._watch(None, time.monotonic() + _STOP_S)
        reset_cause = None if ending == _DONE else self._regain(name, deadline_s)
        took_s = self._now_s() - began_s

        slip_s = self.clock_error_s() - error_s if self.has_time() else None
        outcome = Outcome(
            board.eval("seen"), took_s, reset_cause, lost_port, was_late, slip_s, had_time
        )
        # Only a session may tell the node a better time.
        has_slipped = slip_s is None or abs(slip_s) > _LEAST_SLIP_S
        if had_time and has_slipped and (reset_cause or name != "send"):
            self._put_clock_back(error_s)
        return outcome

    def _watch(self, command: str | None, deadline_s: float) -> bytes | None:
        """Send the command, or else Ctrl-C. What ends the wait, or None if the port is lost."""
        board = self._board
        try:
            if command:
                board.exec_raw_no_follow(command)
            else:
                board.interrupt()
            ending = board.listen_for((_DONE, _ESP32_BOOTS), deadline_s)
            if ending == _DONE:
                board.follow(connection.ANSWER_TIMEOUT_S)
        except (OSError, TransportError):
            return None
        return ending

    def _regain(self, name: str, deadline_s: float) -> str | None:
        """Returns why the chip restarted, if it did."""
        board = self._board
        # By then the board has restarted by itself, unless it is stuck for good.
        deadline_s = max(deadline_s, time.monotonic()) + IDLE_S + connection.ANSWER_TIMEOUT_S
        if not board.regain(deadline_s):
            raise BoardLost(
                f"the board did not answer after the test of its {name.replace('_', ' ')}"
            )
        if board.eval("'restart_after' in globals()"):
            return None
        # Asked first, as the soft reset that clears the node from the heap may hide it.
        board.exec(on_board_source(LOADER) + b"\nactivate()\nfrom qaoi_node import ports")
        cause: str = call(board, "ports.reset_cause")
        load_node(board)
        self._load_probes()
        return cause

    def _load_probes(self) -> None:
        # One definition at a time, since compiling takes several times the heap that is kept.
        for definition in on_board_source("probes.py").split(b"\n\n\n"):
            self._board.exec(definition)
        call(self._board, "restart_after", round(IDLE_S * 1000))

    def _put_clock_back(self, error_s: float) -> None:
        board = self._board
        set_clock(board, self.found.platform, datetime.fromtimestamp(self._now_s() + error_s, UTC))
        board.exec("keeper.adopt_rtc(); app.hand_over(keeper, False)")
