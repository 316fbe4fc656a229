"""The reference method: every state written out, and Howard's policy iteration on them.

It takes the model and returns a policy, and shares no code with the structured solver in between:
not the states, the transitions or the linear algebra. So each checks the other.
"""

from qaoi_offline.solver.stationary.textbook.howard import solve_textbook

__all__ = ["solve_textbook"]
