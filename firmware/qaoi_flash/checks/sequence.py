"""The order of the checks, and their result."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from qaoi_flash.checks import parts, radio, sleep
from qaoi_flash.checks.finding import Finding, failed
from qaoi_flash.checks.visit import Visit
from qaoi_flash.connection import BoardLost, Connection, connect, plain_failures
from qaoi_flash.survey import call


@dataclass(frozen=True)
class CheckResult:
    """Its fields are the keys of `qaoi check --json`."""

    port: str
    plan_id: str
    passed: bool
    findings: list[Finding]


def check_board(
    port: str | None = None,
    *,
    send: bool = False,
    wait_s: float = 0.0,
    on_finding: Callable[[Finding], None] | None = None,
    now_s: Callable[[], float] = time.time,
) -> CheckResult:
    """Try the parts of a flashed node, and start it again.

    With `send`, one message is sent, which costs a token and its airtime. `on_finding` gets each
    finding as it is made. `now_s` stands in for this computer's clock.
    """
    findings = []
    with connect(port, wait_s) as board:
        visit = Visit(board, now_s)
        plan_id = visit.plan("PLAN_ID")
        for finding in _until_lost(board, _findings(board, visit, send)):
            findings.append(finding)
            if on_finding:
                on_finding(finding)
    is_sound = all(finding.result != "fail" for finding in findings)
    return CheckResult(board.port, plan_id, is_sound, findings)


def _findings(board: Connection, visit: Visit, send: bool) -> Iterator[Finding]:
    yield parts.plan(call(board, "report"), visit.starts_at_boot)
    yield parts.clock(visit)
    if board.own_watchdog is not None:
        detail = "boot.py starts a watchdog, which would cut the other checks short"
        yield failed("board", detail, "remove it there, since the node runs its own")
        return
    yield parts.flash(visit)
    yield (sensor := parts.sensor(visit))
    if visit.plan("RTC"):
        yield parts.ds3231(visit)
    yield from sleep.modes(visit)
    yield from radio.findings(visit, send, reads_sensor=sensor.result == "pass")


def _until_lost(board: Connection, findings: Iterator[Finding]) -> Iterator[Finding]:
    try:
        with plain_failures(board.port):
            yield from findings
    except BoardLost as loss:
        yield failed(
            "board",
            f"{str(loss).partition(';')[0]}, so the rest was not checked",
            "check its cable and power, and press its reset; if a sleep never ends, use another "
            "MicroPython version or another node.sleep",
        )
