"""The deletion filter (Chinneck, Feasibility and Infeasibility in Optimization, 2008).

Drop items for as long as the rest suffices, in runs whose length halves down to 1. What is kept suffices at
every step, so the search may stop at any time. After the pass of single items it is irreducible.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mdsl.ir.arrays import Bools


def deletion_filter(kept: Bools, suffices: Callable[[Bools], bool | None]) -> tuple[Bools, bool]:
    """What is left of `kept`, and whether it is irreducible. `suffices` returns None once time is up."""
    size = int(kept.sum())
    while size > 1 or (size == 1 and kept.sum() == 1):
        size = -(-size // 2)
        members = np.flatnonzero(kept)
        for start in range(0, len(members), size):
            trial = kept.copy()
            trial[members[start : start + size]] = False
            if (verdict := suffices(trial)) is None:
                return kept, False
            kept = trial if verdict else kept
        if size == 1:
            break
    return kept, True
