"""Asking a board what it runs."""

import time
from datetime import UTC, datetime
from typing import Any

from mpremote.transport import TransportExecError

from qaoi_flash.connection import Connection, connect, explain
from qaoi_flash.survey import MAIN, MainScript, Survey, call, start_afresh, survey
from qaoi_offline.base.errors import CheckFailed
from qaoi_offline.base.timeline import iso_utc

_UNKNOWN_TO_OLDER_FIRMWARE = (
    "plan_doubted",
    "resets",
    "clock_rate_ppm",
    "rtc_works",
    "readings_dropped",
    "listens",
    "light_sleep_works",
    "update",
)


def read_status(port: str | None = None, wait_s: float = 0.0) -> dict[str, Any]:
    """The node's own report, with the board's facts, as `qaoi status --json` prints it.

    The node is stopped for a moment, and then starts again.
    """
    with connect(port, wait_s) as board:
        found = survey(board)
        starts_at_boot = starts_node(board, found)
        load_node(board)
        start_unix_s, slot_s, slots = board.eval("(plan.START_UNIX_S, plan.SLOT_S, plan.SLOTS)")
        asked_unix_s = time.time()
        report = call(board, "report")
    unix_s = report.pop("unix_s")
    return {
        "port": board.port,
        "platform": found.platform,
        "micropython": found.release,
        "free_bytes": found.free_bytes,
        "starts_at_boot": starts_at_boot,
        "valid_from": _iso(start_unix_s) if slots else None,
        "valid_until": _iso(start_unix_s + slots * slot_s) if slots else None,
        "slot_s": slot_s,
        "clock": _iso(unix_s),
        # The board counts whole seconds, so it is half a second further on, on average.
        "clock_error_s": round(unix_s + 0.5 - asked_unix_s),
        **dict.fromkeys(_UNKNOWN_TO_OLDER_FIRMWARE),
        **report,
    }


def load_node(board: Connection) -> None:
    """Leaves `plan` and `report` among the REPL's names."""
    start_afresh(board)
    try:
        board.exec("from qaoi_node.status import report\nfrom qaoi_node.table import load_plan")
        board.exec("plan = load_plan()")
    except TransportExecError as error:
        is_absent = "no module named 'qaoi_node'" in error.error_output
        problem = "the board holds no plan" if is_absent else f"the node fails: {explain(error)}"
        raise CheckFailed(
            f"{board.port}: {problem}; run `qaoi flash DIR --port {board.port}`"
        ) from None


def starts_node(board: Connection, found: Survey) -> bool:
    if found.main is MainScript.FOREIGN and not found.in_use:
        # A node that mip installed needs no loader.
        return bool(call(board, "contains", MAIN, b"qaoi_node"))
    return found.main is MainScript.STARTS_NODE


def _iso(unix_s: int) -> str:
    return iso_utc(datetime.fromtimestamp(unix_s, UTC))
