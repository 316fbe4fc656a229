"""`qaoi check`: trying a flashed node's real parts, one by one."""

from qaoi_flash.checks.finding import Finding
from qaoi_flash.checks.sequence import CheckResult, check_board

__all__ = ["CheckResult", "Finding", "check_board"]
