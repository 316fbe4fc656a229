"""Bundle -> board, through mpremote."""

from qaoi_flash.checks import CheckResult, Finding, check_board
from qaoi_flash.connection import connect
from qaoi_flash.flashing import FlashResult, flash
from qaoi_flash.status import read_status

__all__ = [
    "CheckResult",
    "Finding",
    "FlashResult",
    "check_board",
    "connect",
    "flash",
    "read_status",
]
