"""The virtual board: a real MicroPython interpreter behind a serial port."""

from qaoi_hil.board.interpreter import NoInterpreter, find_interpreter
from qaoi_hil.board.virtual import VirtualBoard

__all__ = ["NoInterpreter", "VirtualBoard", "find_interpreter"]
