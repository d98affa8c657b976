"""Work, counted and not timed, so that the same call makes the same choices on any machine."""

from __future__ import annotations

import math

from mdsl.runtime.clock import Stopped

# Seconds, fixed and for each column, row and coefficient of the program. Only their ratios to the other
# methods' costs matter. The benchmark `auto` refits them.
_LINEAR, _INTEGER, _NODE = (8e-4, 8e-7), (2e-3, 1e-5), (2e-4, 3e-7)


class Budget:
    """The seconds of work that one try of a method may take."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self.spent = seconds, 0.0
        self.needed = 0.0  # by the whole try, as far as is known
        self.ran_out = False

    def spend(self, seconds: float, to_come: float = 0.0) -> None:
        """Before the work is done. Raises `Stopped` if it does not fit, with what is sure to follow it."""
        self.spent += seconds
        self.needed = max(self.needed, self.spent + to_come)
        if self.needed > self.seconds:
            self.ran_out = True
            raise Stopped

    def spend_on_programs(self, count: float, size: int, integer: bool) -> None:
        fixed, each = _INTEGER if integer else _LINEAR
        self.spend(count * (fixed + each * size))

    def nodes(self, size: int) -> float:
        """How many nodes of branch and bound the rest would buy."""
        return 1 + max(0.0, self.seconds - self.spent) / (_NODE[0] + _NODE[1] * size)
