"""The reference method: every state written out, and Howard's policy iteration on them.

It shares no numerical code with the structured solver, so each checks the other.
"""

from qaoi_offline.stationary.textbook.howard import solve_textbook

__all__ = ["solve_textbook"]
