"""What the stages are called."""

from __future__ import annotations

import math
from typing import NamedTuple


class Calendar(NamedTuple):
    """`names` has one for each stage, from `stages Weeks`. With none, a stage goes by its number."""

    names: tuple[str, ...] = ()

    def name(self, stage: int) -> str | None:
        return self.names[stage - 1] if self.names else None

    def short(self, stage: int) -> str:
        """Under a heading that says `stage`."""
        return self.name(stage) or str(stage)

    def told(self, first: int, last: float | None = None) -> str:
        """In a sentence: `stage 3` or `stages 3 to 8`, and with names `w3` or `w3 to w8`."""
        if last == math.inf:
            return f"from stage {first:,} on"
        if last is None or last == first:
            return self.name(first) or f"stage {first:,}"
        ends = (self.name(stage) or f"{stage:,}" for stage in (first, int(last)))
        return "stages " * (not self.names) + " to ".join(ends)


NUMBERED = Calendar()
