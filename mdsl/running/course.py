"""The paths on which policies are run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mdsl.compiler.liveness import live_slots
from mdsl.compiler.plain import PlainModel
from mdsl.core.expressions import Slot
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.running.history import History


@dataclass(frozen=True)
class Course:
    """Those of a `history`, or else drawn under the `seed`. The longest has so many `stages`."""

    plain: PlainModel
    tree: ModelTree
    stages: int
    history: History | None = None
    seed: int = 0
    fresh: bool = False
    until_faded: bool = False

    @cached_property
    def live(self) -> list[tuple[Slot, ...]]:
        return live_slots(self.tree)

    @property
    def knows_hidden(self) -> bool:
        """Whether hidden values are drawn. Otherwise a reward counts at its posterior mean."""
        return self.history is None and not self.follows_tree

    @property
    def follows_tree(self) -> bool:
        """Whether what may be drawn depends on the node's place in the tree."""
        has_own = self.tree.sampled and not self.tree.per_stage and not self.fresh
        return self.history is None and (has_own or self.tree.explicit is not None)
