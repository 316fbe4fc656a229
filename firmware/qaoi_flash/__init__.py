"""Bundle -> board, through mpremote."""

from qaoi_flash.connection import connect
from qaoi_flash.flashing import FlashResult, flash
from qaoi_flash.status import read_status

__all__ = ["FlashResult", "connect", "flash", "read_status"]
