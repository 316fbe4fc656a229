"""Bundle -> board, through mpremote."""

from qaoi_flash.connection import connect

__all__ = ["connect"]
